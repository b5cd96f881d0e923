"""A list of m/z values, formulas or neutral masses. Where a cell could mean two things, the error says which."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import dropwhile
from pathlib import Path

from msifs.base import limits
from msifs.base.errors import OptionError, SourceError
from msifs.base.text import from_cell
from msifs.base.windows import Window
from msifs.documents import formulas, list_headers
from msifs.documents.cell_tables import NUMBER, Table, below_title, header_row, read_cells, too_long
from msifs.documents.formulas import Adduct, Molecule
from msifs.documents.list_headers import MISSING, Columns, heads, holds_adducts, holds_formulas

Row = dict[str, str]  # the filled cells, by role

_PER_DA = {"mda": 1e-3, "mmu": 1e-3, "da": 1.0, "th": 1.0}
_USUAL_ADDUCTS = "+H", "+Na", "+K", "+NH4", "+H-H2O", "-H", "+Cl", "+HCOO", "+OAc"
_SAY_WHICH = "give the column the header 'mz' or 'neutral mass'"
_CHOOSE = 'choose with --adduct, like --adduct "[M+H]+"'


@dataclass(frozen=True)
class Target:
    mz: float
    name: str = ""
    window: Window | None = None  # only where the row states a width or ends
    mobility: tuple[float, float] | None = None
    formula: str = ""
    adduct: str = ""
    polarity: str = ""
    fdr: float | None = None
    precursor: float | None = None  # of a saved list's transition


def read_targets(
    path: Path, adducts: Sequence[str], note: Callable[[str], None], warn: Callable[[str], None]
) -> list[Target]:
    """In the file's order. `adducts` are for formulas and neutral masses that name none. `note` hears what was used."""
    given = formulas.distinct_adducts(adducts)
    table = read_cells(path, heads, warn)
    header = header_row(table, heads)
    if len(table) >= 2 * limits.CHANNELS:  # no more were read
        raise too_long(path)
    try:
        columns, lines = _layout(table, header, lambda text: warn(f"{path.name}: {text}"))
    except ValueError as error:
        raise SourceError(f"{path}: {error}") from None
    if not 0 < (count := len(lines)) <= limits.CHANNELS:
        raise too_long(path, f"{count:,} targets")
    width = len(table[header][1]) if header is not None else math.inf
    rows = [_row(cells, columns) for _, cells in lines]
    reader = _Reader(columns, rows, given)
    found: list[tuple[Target, bool]] = []
    for (line, cells), row in zip(lines, rows, strict=True):
        try:
            if any(cell for at, cell in enumerate(cells) if at >= width):
                raise ValueError("it has more cells than the header; is a comma both separator and decimal mark?")
            found += reader.targets(line, row)
        except ValueError as error:
            raise SourceError(f"{path}: line {line}: {error}") from None
        if len(found) > limits.CHANNELS:
            raise too_long(path, f"{count:,} rows, which with {len(given)} adducts are too many targets")
    for (line, text), *others in reader.doubts.values():
        warn(f"{path.name}: line {line}{f' and {len(others):,} more' if others else ''}: {text}")
    if unused := [each.name for each in given if each.name not in reader.used]:
        warn(
            f"--adduct {', '.join(unused)} has no effect on {path.name}: it is for rows with a formula or a "
            "'neutral mass', and without an m/z, an adduct or another polarity"
        )
    used = dict.fromkeys(
        repr(columns.titles[role]) if columns.titles else str(at + 1) for role, at in columns.at.items()
    )
    note(f"{len(found):,} targets were read from {path.name}, from the columns {', '.join(used)}")
    return _told_apart(found)


def _layout(table: Table, header: int | None, warn: Callable[[str], None]) -> tuple[Columns, Table]:
    """The columns, and the rows of targets."""
    if header is not None:
        for line, cells in table[:header]:
            if any(re.fullmatch(r"\d{2,}[.,]\d+", cell) for cell in cells) or holds_formulas(cells[:1]):
                warn(f"line {line} lies above the header, and was not read")
        rows = table[header + 1 :]
        return list_headers.named_columns(table[header][1], [cells for _, cells in rows], warn), rows

    def column(at: int) -> list[str]:
        return [cells[at] if at < len(cells) else "" for _, cells in rows]

    def filled() -> list[int]:
        return [at for at in range(max((len(cells) for _, cells in rows), default=0)) if any(column(at))]

    # Without a header, there must be one column of numbers or of formulas, and at most one of names.
    rows = below_title(table)
    roles = {"mz": [at for at in filled() if all(map(NUMBER.fullmatch, column(at)))]}
    if not roles["mz"] and (listed := list(dropwhile(lambda row: not any(holds_formulas([c]) for c in row[1]), table))):
        rows = listed
        roles = {"formula": [at for at in filled() if holds_formulas(column(at)[:1])]}
        roles |= {"adduct": found} if (found := [at for at in filled() if holds_adducts(column(at)[:1])]) else {}
    if not rows:
        raise ValueError("holds no m/z values or formulas")
    others = [at for at in filled() if [at] not in roles.values()]
    measures = any(re.fullmatch(r"±? ?([\d.,]+ ?(ppm|m?da)|da)", each, re.I) for at in others for each in column(at))
    numbers = "formula" in roles and any(all(map(NUMBER.fullmatch, column(at))) for at in others)
    if any(len(found) != 1 for found in roles.values()) or len(others) > 1 or measures or numbers:
        raise ValueError("it is not clear which column holds the m/z values; give it the header 'mz'")
    columns = {role: found[0] for role, found in roles.items()} | dict(zip(["name"], others, strict=False))
    if "mz" in roles and others and holds_formulas(column(others[0])):
        columns["formula"] = others[0]
    for line, cells in table[: len(table) - len(rows)]:
        if "mz" in roles and re.search(r"neutral|mass|масс|weight|[质質]量", " ".join(cells), re.I):
            warn(f"the numbers under line {line} were taken for m/z values, but may be neutral masses; {_SAY_WHICH}")
        elif "formula" in roles and not any(map(list_headers.is_known, cells)):
            warn(f"line {line} holds no formula, and was taken for a title")
    return Columns(columns, [], {}), rows


def _row(cells: list[str], columns: Columns) -> Row:
    row = {role: from_cell(cells[at]) for role, at in columns.at.items() if at < len(cells) and cells[at]}
    return {
        role: cell
        for role, cell in row.items()
        if role in ("name", "mz")
        or (role, cell) == ("adduct", "Na")
        or (cell.lower() not in MISSING and (cell != "-" or role == "polarity"))
    }


class _Reader:
    """Rows to targets. Its errors are ValueErrors, to which the caller adds the line."""

    def __init__(self, columns: Columns, rows: list[Row], given: list[Adduct]) -> None:
        self._columns, self._given, self._line = columns, given, 0
        masses = ("mz", "mass", "neutral", "average", *(each.name for each in columns.ions))
        self._points = {
            role for role in masses if any("." in row.get(role, "") and NUMBER.fullmatch(row[role]) for row in rows)
        }
        self._percent = bool(re.search("%|percent", columns.titles.get("fdr", ""), re.I)) or any(
            NUMBER.fullmatch(fdr := row.get("fdr", "")) and float(fdr.replace(",", ".")) > 1 for row in rows
        )
        self.doubts: dict[str, list[tuple[int, str]]] = defaultdict(list)  # by kind, so that each is said once
        self.used: set[str] = set()

    def targets(self, line: int, row: Row) -> list[tuple[Target, bool]]:
        """Each with whether its name may be extended by its adduct."""
        self._line = line
        name = " ".join(row.get("name", "").split())
        if name.lower() in ("total", "sum"):
            raise ValueError("it looks like a total, not a target")
        # A charge without a sign is used for anions too.
        signs = [
            sign for sign in "+-" if sign in row.get("charge", "") and re.fullmatch(r"[+-]?\d[+-]?", row["charge"])
        ]
        polarity = list_headers.polarity(row.get("polarity") or "".join(signs[:1]))
        if polarity is None:
            raise ValueError(f"{row['polarity']!r} is no polarity; write 'positive' or 'negative', or leave it empty")
        molecule, own, fault = self._chemistry(row)
        stated = "mz" if row.get("mz", "").lower() not in MISSING else ""
        neutral: Molecule | float | None = molecule
        if not molecule and "neutral" in row:
            try:
                neutral = self._mass(row, "neutral")
            except ValueError:
                if not stated and "mass" not in row:  # otherwise it only serves as a check
                    raise
        if not stated and "mass" in row:
            if self._is_mz(row, neutral, own):
                stated = "mass"
            else:
                neutral = neutral or self._mass(row, "mass")
        ions = self._columns.ions
        if fault and not (stated or ions):
            raise ValueError(fault)
        if fault:
            self._doubt("adduct", f"{fault}; the stated m/z was used")
        adducts: Sequence[Adduct | None] = [own] if stated or own else self._chosen(row, neutral, polarity)
        mobility, fdr, found = _mobility(row), self._fdr(row), []
        precursor = _number(row["precursor"], "precursor") if NUMBER.fullmatch(row.get("precursor", "")) else None
        for adduct in adducts:
            if adduct and polarity and adduct.polarity != polarity:
                raise ValueError(f"its polarity is {polarity}, but {adduct.name} is {adduct.polarity}")
            label = name
            if role := stated or (adduct.name if adduct and adduct.name in row else ""):
                mz = self._mass(row, role)
                self._check(row[role], neutral, adduct)
            else:
                assert adduct
                mz = self._calculated(row, neutral, adduct)
                if not name or name == row.get("formula"):
                    mass = next((row[each] for each in ("neutral", "mass", "average") if each in row), "")
                    label = f"{molecule.formula if molecule else mass} {adduct.name}"
            if not mz > 0:
                raise ValueError("an m/z must be above 0")
            if adduct and len(adducts) > 1 and label == name:
                label = f"{name} {adduct.name}".strip()
            target = Target(
                mz,
                label,
                _window(row, mz, label, mobility, saved="measured" in self._columns.at),
                mobility,
                molecule.formula if molecule else row.get("formula", ""),
                adduct.name if adduct else row.get("adduct", ""),
                adduct.polarity if adduct else polarity,
                fdr,
                precursor,
            )
            found.append((target, not role and label == name))
        return found

    def _chemistry(self, row: Row) -> tuple[Molecule | None, Adduct | None, str]:
        """The row's molecule and adduct, and what is wrong with the adduct, which a stated m/z outlives."""
        molecule = own = None
        try:
            molecule, own = formulas.formula_and_adduct(row.get("formula", ""), declared=True) or (None, None)
            if "adduct" in row:
                adduct = formulas.adduct(row["adduct"])
                if own and own.name != adduct.name:
                    return molecule, None, f"it has two adducts, {own.name} and {adduct.name}"
                own = adduct
        except OptionError as error:
            return molecule, None, str(error)
        return molecule, own, ""

    def _is_mz(self, row: Row, neutral: Molecule | float | None, own: Adduct | None) -> bool:
        """Whether a "mass" is the ion's m/z. People use the word for the neutral mass too."""
        text, title = row["mass"], self._columns.titles["mass"]
        self._mass(row, "mass")
        if neutral:
            whole = _neutral_mass(neutral)
            if own and _agrees(text, own.mz(neutral)):
                return True
            if _agrees(text, whole):
                if not isinstance(neutral, Molecule) or neutral.paired or self._given or own:
                    return False
                self._doubt("ion", f"{neutral.formula} was taken for the ion's own formula, and {text} for its m/z")
                return True
            if not own and any(_agrees(text, formulas.adduct(each).mz(whole)) for each in _USUAL_ADDUCTS):
                return True
            if isinstance(neutral, Molecule) and _agrees(text, neutral.average, ppm=100):
                return False
        exact = re.search("exact|mono", title, re.I)
        # Released lists have ions under "exact mass" too, so without any adduct that only gets the warning below.
        if (exact and (own or "mono" in title.lower())) or (self._given and not own):
            if own or not exact:
                self._doubt("mass", f"{title!r} was taken for the neutral mass; to be sure, {_SAY_WHICH}")
            return False
        self._doubt("mass", f"{title!r} was taken for the ion's m/z, but may be the neutral mass; {_SAY_WHICH}")
        return True

    def _chosen(self, row: Row, neutral: Molecule | float | None, polarity: str) -> list[Adduct]:
        """For a row without an m/z or an adduct: that of the only column like "[M+H]+", or those of --adduct."""
        if len(self._columns.ions) == 1:
            return self._columns.ions
        if self._columns.ions and not self._given:
            raise ValueError(f"it has an m/z for each of {', '.join(e.name for e in self._columns.ions)}; {_CHOOSE}")
        if not (neutral or self._columns.ions or "average" in row):
            raise self._no_mass(row)
        if not self._given:
            what = "a formula" if isinstance(neutral, Molecule) else "a neutral mass"
            hint = f"; if {self._columns.titles['mass']!r} is the ion's m/z, name it 'mz'" if "mass" in row else ""
            raise ValueError(f"{what} needs an adduct to have an m/z; add a column 'adduct', or {_CHOOSE}{hint}")
        chosen = [each for each in self._given if polarity in ("", each.polarity)] or self._given
        self.used.update(each.name for each in chosen)
        return chosen

    def _calculated(self, row: Row, neutral: Molecule | float | None, adduct: Adduct) -> float:
        if not neutral and "average" in row:
            neutral = self._mass(row, "average")
            self._doubt(
                "average",
                f"{self._columns.titles['average']!r} was taken for the monoisotopic mass; an average over "
                "the isotopes would miss the peak, so give a formula or a 'neutral mass'",
            )
        if not neutral:
            raise self._no_mass(row)
        if isinstance(neutral, Molecule):
            for text in (row[role] for role in ("neutral", "mass") if NUMBER.fullmatch(row.get(role, ""))):
                if not _agrees(text, neutral.mass):
                    self._doubt("neutral", f"{neutral.formula} weighs {neutral.mass:.4f}, which was used, not {text}")
        if (charge := row.get("charge", "").strip("+-")).isdigit() and int(charge) not in (0, abs(adduct.charge)):
            raise ValueError(f"its charge is {row['charge']}, which {adduct.name} has not")
        return adduct.mz(neutral)

    def _check(self, text: str, neutral: Molecule | float | None, adduct: Adduct | None) -> None:
        """A stated m/z is used as it is, but not in silence where the row contradicts it."""
        if not neutral:
            return
        what = neutral.formula if isinstance(neutral, Molecule) else f"the neutral mass {neutral}"
        try:
            if adduct and not _agrees(text, mz := adduct.mz(neutral)):
                self._doubt("mz", f"the m/z {text} was used, but {what} as {adduct.name} has {mz:.4f}")
        except OptionError as error:
            self._doubt("mz", f"the m/z {text} was used, but {error}")
        if not adduct and isinstance(neutral, Molecule) and neutral.paired and _agrees(text, neutral.mass):
            self._doubt("whole", f"the m/z {text} was used, but is the neutral mass of {what}, without an adduct")

    def _no_mass(self, row: Row) -> ValueError:
        if "formula" in row:
            return ValueError(f"{row['formula']!r} is no sum formula like C42H82NO8P, and the row has no m/z")
        return ValueError(f"{row['mz']!r} is no m/z" if "mz" in row else "it has no m/z, formula or neutral mass")

    def _mass(self, row: Row, role: str) -> float:
        text = row[role]
        if role in self._points and "," in text and "." not in text:
            raise ValueError(f"{text!r} has a comma, where other m/z values have a decimal point")
        if re.fullmatch(r"[1-9],\d{3}", text):
            raise ValueError(f"the comma in {text!r} may mark decimals or thousands")
        return _number(text, "mass" if role in ("neutral", "average") else "m/z")

    def _fdr(self, row: Row) -> float | None:
        if not (text := row.get("fdr")):
            return None
        if NUMBER.fullmatch(bare := text.removesuffix("%").strip()):
            value = float(bare.replace(",", ".")) / (100 if self._percent or bare != text else 1)
            if 0 <= value <= 1:
                return value
        self._doubt("fdr", f"{text!r} is no FDR like 0.05 or 5%, and was left out")
        return None

    def _doubt(self, kind: str, text: str) -> None:
        if not self.doubts[kind] or self.doubts[kind][-1][0] != self._line:
            self.doubts[kind].append((self._line, text))


def _neutral_mass(neutral: Molecule | float) -> float:
    return neutral.mass if isinstance(neutral, Molecule) else neutral


def _agrees(text: str, mz: float, ppm: float = 10) -> bool:
    """As far as its digits tell. Lists hold measured values too, and many leave out the electron."""
    decimals = re.search(r"[.,](\d+)$", text)
    last_digit = 10.0 ** -len(decimals[1]) if decimals else 0.9
    return abs(_number(text, "m/z") - mz) <= last_digit + 0.0006 + mz * ppm * 1e-6


def _told_apart(found: list[tuple[Target, bool]]) -> list[Target]:
    """One molecule in several rows, each with its adduct, gets the adduct in its name."""
    adducts = Counter(name for name, _ in {(each.name, each.adduct) for each, _ in found})
    targets = []
    for target, free in found:
        if free and adducts[target.name] > 1:
            name = f"{target.name} {target.adduct}"
            target = replace(target, name=name, window=target.window and replace(target.window, name=name))
        targets.append(target)
    return targets


def _window(row: Row, mz: float, name: str, mobility: tuple[float, float] | None, saved: bool) -> Window | None:
    given = [role for role in ("ppm", "mda", "da", "tolerance") if role in row]
    if len(given) > 1:
        raise ValueError("it has two tolerances")
    bounds, unit = None, "ppm"
    if "mz_low" in row or "mz_high" in row:
        bounds = _number(row.get("mz_low", ""), "lowest m/z"), _number(row.get("mz_high", ""), "highest m/z")
        # A saved target has the window of the peak that was found for it, which may lie beside its m/z.
        slack = 0.1 + mz * 2e-3 if saved and bounds[0] <= bounds[1] else 0
        if given or not bounds[0] - slack <= mz <= bounds[1] + slack:
            raise ValueError("it has both a tolerance and a range" if given else "its m/z lies outside its own range")
        tolerance = max(bounds[1] - bounds[0], 1e-12) / 2
    elif given:
        role = given[0]
        text = row[role].lower().removeprefix("+/-").removeprefix("+-").lstrip("± ")
        written = next((unit for unit in ("ppm", *_PER_DA) if text.endswith(unit)), "")
        unit = written or (row.get("unit", "").lower() if role == "tolerance" else role)
        if unit != "ppm" and unit not in _PER_DA:
            raise ValueError(f"the tolerance {row[role]} may be in ppm or in Da; name the unit in the header")
        value = _number(text.removesuffix(written).strip(), "tolerance")
        tolerance = mz * value * 1e-6 if unit == "ppm" else value * _PER_DA[unit]
    else:
        return None
    if not 0 < tolerance < mz / 2:
        raise ValueError(f"± {tolerance:g} Da is no tolerance for m/z {mz:g}")
    return Window(mz, tolerance, name, mobility, bounds, in_da=unit != "ppm")


def _mobility(row: Row) -> tuple[float, float] | None:
    if "low" in row or "high" in row:
        low, high = _number(row.get("low", ""), "lower 1/K0"), _number(row.get("high", ""), "upper 1/K0")
        if low > high:
            raise ValueError("its 1/K0 range is reversed")
        return low, high
    if "mobility" not in row:
        return None
    if "mobility_width" not in row:
        raise ValueError("a 1/K0 needs a range: add a column '1/K0 tolerance', or '1/K0 low' and '1/K0 high'")
    centre, width = _number(row["mobility"], "1/K0"), _number(row["mobility_width"], "1/K0 tolerance")
    return centre - width, centre + width


def _number(text: str, what: str) -> float:
    if re.fullmatch(r"\d{1,3}(,\d{3}\.|\.\d{3},|[ '\xa0\u202f]\d{3}[.,])\d+", text):  # with both marks, it is plain
        text = re.sub(r"\D", "", text, count=1)
    if not NUMBER.fullmatch(text) or not 0 <= (value := float(text.replace(",", "."))) < math.inf:
        raise ValueError(f"{text!r} is no {what}" if text else f"it has no {what}")
    return value
