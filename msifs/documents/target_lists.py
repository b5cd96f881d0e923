"""A list of m/z values as people save it. Where a cell could mean two things, the error says which."""

import csv
import io
import math
import re
from collections.abc import Callable
from itertools import dropwhile
from pathlib import Path

from msifs.base import limits
from msifs.base.errors import SourceError, reading
from msifs.base.text import from_cell, read_text
from msifs.base.windows import Window

Table = list[tuple[int, list[str]]]  # line number and cells

# Matched against headers reduced to letters and digits. Within a role, an earlier pattern wins.
_MZ = r"(target|exact|theoretical|theo|ion|peak|precursor|calc|calculated|observed|measured)?mz(value)?s?(da|th)?"
_WIDTH = r"(tol|tolerance|window|intervalwidth|halfwidth)"
_ROLES = {
    "mz": ("mz", _MZ, r"masstocharge(ratio)?|moverz", r"(exact|target)?mass(es)?(da)?|centroid"),
    "mz_low": (r"mz(lo|low|lower|min|from|start)",),
    "mz_high": (r"mz(hi|high|upper|max|to|end)",),
    "name": (
        r"names?",
        r"(molecule|compound|metabolite|lipid|target|feature|analyte)s?(names?)?|label|annotation",
        r"(sum)?formula|id",
    ),
    "ppm": (rf"(mz|mass)?{_WIDTH}?(in)?ppm{_WIDTH}?",),
    "mda": (rf"(mz|mass)?{_WIDTH}?(in)?mda{_WIDTH}?",),
    "da": (rf"(mz|mass)?{_WIDTH}?(in)?(da|dalton|th){_WIDTH}?",),
    "tolerance": (rf"(mz|mass)?{_WIDTH}",),
    "unit": (r"(tol|tolerance)?units?",),
    "low": (r"(1k0|k0|mobility|ionmobility|im)(lo|low|lower|min|from|start)|(lo|low|min)(1k0|mobility)",),
    "high": (r"(1k0|k0|mobility|ionmobility|im)(hi|high|upper|max|to|end)|(hi|high|max)(1k0|mobility)",),
    "mobility": (r"1k0|(ion)?mobility",),
    "mobility_width": (r"(1k0|mobility)(tol|tolerance|intervalwidth|halfwidth)",),
}
_MASS_ERROR = re.compile(r"[Δ∆δ]|delta|err|diff|dev|accuracy", re.I)
_PER_DA = {"mda": 1e-3, "da": 1.0, "th": 1.0}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")


def read_targets(
    path: Path, ppm: Callable[[float], float], note: Callable[[str], None], warn: Callable[[str], None] | None = None
) -> list[Window]:
    """The windows in the file's order. `ppm(mz)` is for those that have no tolerance. `note` is told what was used."""

    def guessed(code_page: str) -> None:
        (warn or note)(
            f"{path.name} is not in UTF-8, and was read as {code_page}; if names look wrong, save it as 'CSV UTF-8'"
        )

    with reading(path):
        if not path.is_file():
            raise SourceError(f"{path}: no such file")
        with path.open("rb") as file:
            start = file.read(4)
    if start == b"\xd0\xcf\x11\xe0":
        raise SourceError(f"{path}: is an old .xls workbook; save it as .xlsx or CSV")
    table = _workbook(path) if start == b"PK\3\4" else _text(path, guessed)
    header = _header(table)
    if header is not None:
        columns, width, rows = _named_columns(path, table[header][1]), len(table[header][1]), table[header + 1 :]
    else:
        rows = _below_title(table)
        columns, width = _guessed_columns(path, rows), max(len(cells) for _, cells in rows)
    if not 0 < len(rows) <= limits.CHANNELS:
        raise SourceError(f"{path}: lists {len(rows):,} targets; it needs 1 to {limits.CHANNELS:,}")
    windows = []
    points = any("." in cell and _NUMBER.fullmatch(cell) for _, cells in rows for cell in cells[columns["mz"] :][:1])
    for line, cells in rows:
        try:
            if any(cells[width:]):
                raise ValueError("it has more cells than the header; is a comma both separator and decimal mark?")
            row = {role: cells[at] for role, at in columns.items() if at < len(cells) and cells[at]}
            if points and "," in row.get("mz", ""):
                raise ValueError(f"{row['mz']!r} has a comma, where other m/z values have a decimal point")
            if re.fullmatch(r"[1-9],\d{3}", row.get("mz", "")):
                raise ValueError(f"the comma in {row['mz']!r} may mark decimals or thousands")
            windows.append(_window(row, ppm))
        except ValueError as error:
            raise SourceError(f"{path}: line {line}: {error}") from None
    used = [repr(table[header][1][at]) if header is not None else str(at + 1) for at in columns.values()]
    note(f"{len(windows):,} targets were read from {path.name}, from the columns {', '.join(used)}")
    return windows


def _window(row: dict[str, str], ppm: Callable[[float], float]) -> Window:
    mz = _number(row.get("mz", ""), "m/z")
    if mz == 0:
        raise ValueError("an m/z must be above 0")
    given = [role for role in ("ppm", "mda", "da", "tolerance") if role in row]
    if len(given) > 1:
        raise ValueError("it has two tolerances")
    bounds, unit = None, "ppm"
    if "mz_low" in row or "mz_high" in row:
        bounds = _number(row.get("mz_low", ""), "lowest m/z"), _number(row.get("mz_high", ""), "highest m/z")
        if given or not bounds[0] <= mz <= bounds[1]:
            raise ValueError("it has both a tolerance and a range" if given else "its m/z lies outside its own range")
    tolerance = max(bounds[1] - bounds[0], 1e-12) / 2 if bounds else 0.0 if given else mz * ppm(mz) * 1e-6
    for role in given:
        text = row[role].lower().removeprefix("+/-").removeprefix("+-").lstrip("± ")
        written = next((unit for unit in ("ppm", *_PER_DA) if text.endswith(unit)), "")
        unit = written or (row.get("unit", "").lower() if role == "tolerance" else role)
        if unit != "ppm" and unit not in _PER_DA:
            raise ValueError(f"the tolerance {row[role]} may be in ppm or in Da; name the unit in the header")
        value = _number(text.removesuffix(written).strip(), "tolerance")
        tolerance = mz * value * 1e-6 if unit == "ppm" else value * _PER_DA[unit]
    if not 0 < tolerance < mz / 2:
        raise ValueError(f"± {tolerance:g} Da is no tolerance for m/z {mz:g}")
    if row.get("name", "").lower() in ("total", "sum"):
        raise ValueError("it looks like a total, not a target")
    mobility = None
    if "low" in row or "high" in row:
        mobility = _number(row.get("low", ""), "lower 1/K0"), _number(row.get("high", ""), "upper 1/K0")
    elif "mobility" in row:
        if "mobility_width" not in row:
            raise ValueError("a 1/K0 needs a range: add a column '1/K0 tolerance', or '1/K0 low' and '1/K0 high'")
        centre, width = _number(row["mobility"], "1/K0"), _number(row["mobility_width"], "1/K0 tolerance")
        mobility = centre - width, centre + width
    if mobility and mobility[0] > mobility[1]:
        raise ValueError("its 1/K0 range is reversed")
    return Window(
        mz, tolerance, " ".join(from_cell(row.get("name", "")).split()), mobility, bounds, in_da=unit != "ppm"
    )


def _number(text: str, what: str) -> float:
    if re.fullmatch(r"\d{1,3}(,\d{3}\.|\.\d{3},|[ '\xa0\u202f]\d{3}[.,])\d+", text):  # with both marks, it is plain
        text = re.sub(r"\D", "", text, count=1)
    if not _NUMBER.fullmatch(text) or not 0 <= (value := float(text.replace(",", "."))) < math.inf:
        raise ValueError(f"{text!r} is no {what}" if text else f"it has no {what}")
    return value


def _role(cell: str) -> tuple[str, int] | None:
    if _MASS_ERROR.search(cell):
        return None
    key = re.sub(r"[^a-z0-9]", "", cell.lower().replace("₀", "0"))
    for role, patterns in _ROLES.items():
        for rank, pattern in enumerate(patterns):
            if re.fullmatch(pattern, key):
                return role, rank
    return None


def _header(table: Table) -> int | None:
    """The last row above the numbers that names an m/z column."""
    found = None
    for at, (_, cells) in enumerate(table[:100]):
        if not any(map(_NUMBER.fullmatch, cells)):
            found = at if any((role := _role(cell)) and role[0] == "mz" for cell in cells) else found
        elif found is not None:
            break
    return found


def _named_columns(path: Path, header: list[str]) -> dict[str, int]:
    columns, roles = {}, [_role(cell) for cell in header]
    for role in _ROLES:
        best = min((each for each in roles if each and each[0] == role), default=None)
        found = [at for at, each in enumerate(roles) if best and each == best]
        if len(found) > 1 and role != "name":
            raise SourceError(f"{path}: the columns {header[found[0]]!r} and {header[found[1]]!r} could each be meant")
        if found:
            columns[role] = found[0]
    # A plain "mass" may be the neutral one, so it must not win over a column that may be the ion's.
    doubtful = r"toleran|\btol\b|width|ppm|1/k0|mobility|m/?z.?(min|max|lo|hi)"
    doubtful += r"|m/?z|\[M" if "mass" in header[columns["mz"]].lower() else ""
    for cell, each in zip(header, roles, strict=True):
        if each is None and re.search(doubtful, cell, re.I) and not _MASS_ERROR.search(cell):
            raise SourceError(
                f"{path}: the column {cell!r} is not understood, and may matter; remove it, or give it one of the "
                "headers 'mz', 'tolerance (ppm)', 'tolerance (Da)', '1/K0 low' and '1/K0 high'"
            )
    return columns


def _below_title(table: Table) -> Table:
    """A row that may hold a value is never taken for a title."""
    return list(dropwhile(lambda row: not any(re.search(r"\d[.,]\d|^\d+$", cell) for cell in row[1]), table))


def _guessed_columns(path: Path, table: Table) -> dict[str, int]:
    """Without a header, there must be one column of numbers, and at most one other."""
    rows = [cells for _, cells in table]
    if not rows:
        raise SourceError(f"{path}: holds no m/z values")
    used = [at for at in range(max(map(len, rows))) if any(cells[at : at + 1] not in ([], [""]) for cells in rows)]
    numeric = [at for at in used if all(at < len(cells) and _NUMBER.fullmatch(cells[at]) for cells in rows)]
    if len(numeric) != 1 or len(used) > 2:
        raise SourceError(f"{path}: it is not clear which column holds the m/z values; give it the header 'mz'")
    return dict(zip(("mz", "name"), numeric + [at for at in used if at not in numeric], strict=False))


def _text(path: Path, guessed: Callable[[str], None]) -> Table:
    text = re.sub(r'\A"?sep=."?', "", read_text(path, guessed))
    tables = []
    for separator in "\t;,":
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            tables.append(_filled([(reader.line_num, cells) for cells in reader]))
        except csv.Error as error:
            raise SourceError(f"{path}: is no table: {error}") from None
    for table in tables:
        if (header := _header(table)) is not None and len(table[header][1]) > 1:
            return table
    for table in tables[:2]:
        if table and len(table[-1][1]) > 1:
            return table
    # One column, unless commas part names from numbers. 885,5499 alone is a decimal comma.
    values = [cells[0] for _, cells in _below_title(tables[0])]
    return tables[0] if values and all(map(_NUMBER.fullmatch, values)) else tables[2]


def _workbook(path: Path) -> Table:
    import openpyxl

    try:
        with path.open("rb") as file:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = {}
            for sheet in book.worksheets:
                rows = sheet.iter_rows(max_row=10 * limits.CHANNELS, max_col=100, values_only=True)
                cells = ([("" if cell is None else str(cell)) for cell in row] for row in rows)
                sheets[sheet.title] = _filled(list(enumerate(cells, 1)))
    except Exception as error:  # a damaged workbook fails in many ways
        raise SourceError(f"{path}: is no xlsx workbook that can be read: {error}") from None
    found = [name for name, table in sheets.items() if _header(table) is not None]
    found = found or [name for name, table in sheets.items() if table]
    if len(found) > 1:
        raise SourceError(f"{path}: the sheets {found[0]!r} and {found[1]!r} could each be the list; keep one")
    return sheets[found[0]] if found else []


def _filled(table: Table) -> Table:
    """Without empty rows and comments. A header may be written as a comment, and a name may start with #."""
    kept = []
    for line, row in table:
        cells = [cell.replace("\0", "").strip() for cell in row]
        remark = "".join(cells).startswith("#") and not any(_role(cell) or _NUMBER.fullmatch(cell) for cell in cells)
        if any(cells) and not remark:
            kept.append((line, cells))
    return kept
