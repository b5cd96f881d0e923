"""A database of molecules as it is downloaded: a table with names and formulas, an SDF, or HMDB's XML."""

import csv
import gzip
import io
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import IO, Any, NamedTuple

from msifs.base.errors import OptionError, SourceError, reading
from msifs.base.text import decode, from_cell
from msifs.documents import formulas

Atoms = dict[str, int]
_NAMES = "name", "commonname", "genericname", "moleculenames", "compoundname", "compound", "metabolite", "lipid"
_NAMES += "abbreviation", "systematicname", "id", "lmid", "lipidid", "accession"  # type: ignore[assignment]
_FORMULA = r"(sum|molecular|mol|chemical|neutral|empirical)?formula(ph73)?|sf|mf"
_LINES_ABOVE = 50


class Molecule(NamedTuple):
    formula: str  # in Hill's order
    atoms: Atoms
    names: list[str]
    is_matrix: bool = False


def in_hills_order(atoms: Atoms) -> str:
    order = sorted(atoms, key=lambda each: (each != "C", each != "H", each) if "C" in atoms else each)
    return "".join(each + (str(atoms[each]) if atoms[each] > 1 else "") for each in order if atoms[each])


def atoms_of(formula: str) -> Atoms:
    """Of a plain formula."""
    atoms: Atoms = {}
    for symbol, count in re.findall(r"([A-Z][a-z]?)(\d*)", formula):
        atoms[symbol] = atoms.get(symbol, 0) + int(count or 1)
    return atoms


def by_formula(entries: Iterator[tuple[str, Atoms]], is_matrix: bool = False) -> list[Molecule]:
    """Isomers share one."""
    found: dict[str, Molecule] = {}
    for name, atoms in entries:
        formula = in_hills_order(atoms)
        found.setdefault(formula, Molecule(formula, atoms, [], is_matrix)).names.append(name or formula)
    return [each._replace(names=list(dict.fromkeys(each.names))) for each in found.values()]


def read_database(path: Path, warn: Callable[[str], None]) -> list[Molecule]:
    """Neutral molecules. It may be in a .gz or a .zip."""
    from molmass import ELEMENTS

    symbols, skipped, count = {each.symbol for each in ELEMENTS if each.number < 93}, [], 0

    def entries(records: Iterator[dict[str, str]]) -> Iterator[tuple[str, Atoms]]:
        nonlocal count
        known: dict[tuple[str, str], Atoms | None] = {}
        for record in records:
            key, count = (record.get("formula", "").strip(), record.get("chargeph73", "")), count + 1
            if (atoms := known[key] if key in known else known.setdefault(key, _neutral(*key, symbols))) is None:
                skipped.append(key[0])
            else:
                yield from_cell(next(filter(None, map(record.get, _NAMES)), "").strip()), atoms

    with reading(path), ExitStack() as stack:
        try:
            found = by_formula(entries(_records(path, _opened(path, stack))))
        except (csv.Error, zipfile.BadZipFile, EOFError, SyntaxError) as error:
            raise SourceError(f"{path}: is damaged, or no database: {error}") from None
    if not found:
        raise SourceError(f"{path}: has no formula that can be read")
    if skipped:
        example = next((f", such as {each[:40]!r}" for each in skipped if each), "")
        warn(f"{path.name}: {len(skipped):,} of {count:,} rows have no usable formula{example}, and are left out")
    return found


def _neutral(formula: str, charge: str, symbols: set[str]) -> Atoms | None:
    """SwissLipids gives the charged form. A charge is taken to be in protons, so choline's [M+H]+ is its cation."""
    if found := re.fullmatch(r"(.*[^+-])([+-])", formula):
        formula, charge = found[1], f"{found[2]}1"
    try:
        if re.fullmatch(r"([A-Z][a-z]?\d{0,4})+", formula):
            atoms = atoms_of(formula)
        elif (read := formulas.formula_and_adduct(formula, declared=True)) and not read[1]:
            atoms = dict(read[0].atoms)
        else:
            return None
        atoms["H"] = atoms.get("H", 0) - int(float(charge or 0))
    except (OptionError, ValueError):
        return None
    atoms = {symbol: count for symbol, count in atoms.items() if count}
    return atoms if atoms and atoms.keys() <= symbols and min(atoms.values()) > 0 else None


def _opened(path: Path, stack: ExitStack) -> Any:
    file = stack.enter_context(path.open("rb"))
    if file.peek(2)[:2] == b"\x1f\x8b":
        return stack.enter_context(gzip.open(file))
    if file.peek(4)[:4] != b"PK\3\4" or "xl/workbook.xml" in (archive := zipfile.ZipFile(file)).namelist():
        file.seek(0)
        return file
    return stack.enter_context(archive.open(max(archive.infolist(), key=lambda each: each.file_size)))


def _records(path: Path, file: Any) -> Iterator[dict[str, str]]:
    """Their keys are in plain letters, and the formula's is "formula"."""
    start = file.read(1 << 16)
    file.seek(0)
    if start.startswith(b"PK\3\4"):
        import openpyxl

        sheet = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets[0]
        return _of_rows(path, (["" if cell is None else str(cell) for cell in row] for row in sheet.values))
    if decode(start[:200]).lstrip().startswith("<"):
        return _of_xml(file)
    is_utf16 = start[:2] in (b"\xff\xfe", b"\xfe\xff")
    is_utf8 = "\ufffd" not in start.decode(errors="replace")[:-3]
    lines = io.TextIOWrapper(file, "utf-16" if is_utf16 else "utf-8-sig" if is_utf8 else "cp1252", "replace", "")
    if b"M  END" in start:
        return _of_sdf(lines)
    top = [line for _, line in zip(range(_LINES_ABOVE), lines, strict=False)]
    heads = [each for line in top for each in "\t;," if each in line and "formula" in map(_key, line.split(each))]
    separator = heads[0] if heads else ","
    # A name in a TSV may start with a quotation mark that is never closed.
    return _of_rows(
        path,
        (next(csv.reader([line], delimiter=separator)) for line in chain(top, lines))
        if separator == "\t"
        else csv.reader(chain(top, lines), delimiter=separator),
    )


def _of_rows(path: Path, rows: Iterator[list[str]]) -> Iterator[dict[str, str]]:
    for _, row in zip(range(_LINES_ABOVE), rows, strict=False):
        if "formula" in (keys := list(map(_key, row))):
            used = [(key, keys.index(key)) for key in ("formula", "chargeph73", *_NAMES) if key in keys]
            return ({key: row[at] for key, at in used if at < len(row)} for row in rows if any(row))
    raise SourceError(f"{path}: needs a header with the columns 'name' and 'formula'")


def _of_sdf(lines: IO[str]) -> Iterator[dict[str, str]]:
    record: dict[str, str] = {}
    for line in lines:
        if line.startswith("$$$$"):
            yield record
            record = {}
        elif line.startswith(">") and (field := re.search("<(.*)>", line)):
            record.setdefault(_key(field[1]), next(lines, "").strip())


def _of_xml(file: IO[bytes]) -> Iterator[dict[str, str]]:
    from xml.etree.ElementTree import iterparse

    depth = 0
    for event, element in iterparse(file, ("start", "end")):
        depth += 1 if event == "start" else -1
        if event == "end" and depth == 1:
            yield {_key(each.tag.rpartition("}")[2]): each.text or "" for each in element}
            element.clear()


def _key(header: str) -> str:
    key = re.sub("[^a-z0-9]", "", header.lower())
    return "formula" if re.fullmatch(_FORMULA, key) else key
