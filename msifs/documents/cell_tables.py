"""The cells of a list, from text with any separator or from a workbook. What they mean is for others to say."""

import csv
import io
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from itertools import dropwhile, islice
from pathlib import Path
from typing import IO

from msifs.base import limits
from msifs.base.errors import SourceError, reading
from msifs.base.text import read_text

Table = list[tuple[int, list[str]]]  # line number and cells
Heads = Callable[[str], bool]  # whether a cell makes its row the header

NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_FORMULA = re.compile(r"\[?C\d+ ?H\d")
_TITLE_ROWS = 100


class Stripped(str):
    """A cell that had spaces around it."""


def read_cells(path: Path, heads: Heads, warn: Callable[[str], None]) -> Table:
    """Without empty rows and comments."""

    def guessed(code_page: str) -> None:
        warn(f"{path.name} is not in UTF-8, and was read as {code_page}; if names look wrong, save it as 'CSV UTF-8'")

    with reading(path):
        if not path.is_file():
            raise SourceError(f"{path}: no such file")
        with path.open("rb") as file:
            start = file.read(4)
            if start == b"\xd0\xcf\x11\xe0":
                raise SourceError(f"{path}: is an old .xls workbook; save it as .xlsx or CSV")
            if start == b"PK\3\4":
                return _workbook(path, file, heads, warn)
        _refuse_long_text(path, "utf-16" if start[:2] in (b"\xff\xfe", b"\xfe\xff") else "latin-1")
    return _text(path, re.sub(r'\A"?sep=."?', "", read_text(path, guessed)), heads)


def too_long(path: Path, count: str = f"more than {limits.CHANNELS:,} targets") -> SourceError:
    return SourceError(f"{path}: lists {count}; it needs 1 to {limits.CHANNELS:,}, so keep those that you look for")


def header_row(table: Table, heads: Heads) -> int | None:
    """The last row above the values that could be the header."""

    def is_head(row: int, column: int, cell: str) -> bool:
        """M+H is a header above numbers, and otherwise some row's adduct."""
        below = (each for _, cells in table[row + 1 : _TITLE_ROWS + 1] for each in cells[column : column + 1])
        return heads(cell) and (not re.search("M ?[^\\w/]|MH", cell) or any(map(NUMBER.fullmatch, below)))

    found = None
    for at, (_, cells) in enumerate(table[:_TITLE_ROWS]):
        if not any(map(_is_value, cells)):
            found = at if any(is_head(at, *each) for each in enumerate(cells)) else found
        elif found is not None:
            break
    return found


def below_title(table: Table) -> Table:
    """A row that may hold a number is never taken for a title."""
    return list(dropwhile(lambda row: not any(re.search(r"\d[.,]\d|^\d+$", cell) for cell in row[1]), table))


def _is_value(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or _FORMULA.match(cell))


def _refuse_long_text(path: Path, encoding: str) -> None:
    """Before a whole database is decoded. The margins are for titles, and for cells of several lines."""
    lines = rows = quotes = 0
    with path.open(encoding=encoding, errors="replace") as file:
        for line in iter(lambda: file.readline(1 << 24), ""):
            quotes += line.count('"')
            if re.match(r"[^#0-9A-Za-z]*+[0-9A-Za-z]", line):
                lines, rows = lines + 1, rows + (quotes % 2 == 0)
            if rows > limits.CHANNELS + _TITLE_ROWS or lines > 20 * limits.CHANNELS:
                raise too_long(path)


def _text(path: Path, text: str, heads: Heads) -> Table:
    lines = io.StringIO(text).readlines()

    def split(separator: str) -> Iterator[tuple[int, list[str]]]:
        # Each word of a comment would be a cell, and a number among them a target.
        source = (re.sub("^#.*", "", line.strip()) + "\n" for line in lines) if separator == " " else lines
        reader, line = csv.reader(source, delimiter=separator, skipinitialspace=True), 1
        try:
            for cells in reader:
                yield line, cells
                line = reader.line_num + 1
        except csv.Error:
            raise SourceError(f"{path}: is no table, or line {line} opens a quotation that is never closed") from None

    separator = _separator(lambda each, most: list(islice(_filled(split(each), heads), most)), heads)
    table = list(_filled(split(separator), heads))
    for line, cells in table:
        for inner in (inner for cell in cells if "\n" in cell for inner in cell.split("\n")[1:]):
            pieces = [each.strip(' "') for each in inner.split(separator)]
            values = any(_is_value(each) and not re.fullmatch(r"\d", each) for each in pieces)
            if values and (len(pieces) > 1 or len(cells) == 1 or "." in inner):
                raise SourceError(f'{path}: line {line}: a quotation mark (") takes in the rows below it; remove it')
    if (at := header_row(table, heads)) is None:
        return table
    header, rows = table[at][1], table[at + 1 :]
    # R's write.table gives the names of its rows no header.
    numbered = all(cells[0] == str(number) for number, (_, cells) in enumerate(rows, 1))
    quoted = separator != "," and all(lines[line - 1].startswith('"') for line, _ in table[at:])
    longest = max((len(cells) for _, cells in rows if cells[-1]), default=0)
    if named := longest == len(header) + 1 and (numbered or quoted):
        header.insert(0, "")
    for line, cells in rows if separator == " " else []:
        if len(cells) > len(header) or 1 + named < len(cells) < len(header):
            raise SourceError(
                f"{path}: line {line}: it has {len(cells)} cells under {len(header)} headers; where spaces part the "
                "cells, put names in quotation marks and write NA for an empty cell, or save the list as CSV"
            )
    return table


def _separator(rows: Callable[[str, int | None], Table], heads: Heads) -> str:
    first = {}
    for separator in "\t;, ":
        top = rows(separator, _TITLE_ROWS + 1)
        at = header_row(top, heads)
        header, below = (top[at][1], top[at + 1 :]) if at is not None else ([], [])
        if len(header) > 1 and separator != " ":
            return separator
        first[separator] = below[0][1] if below else []
    for separator in "\t;":
        if (table := rows(separator, None)) and len(table[-1][1]) > 1:
            return separator
    # One column, unless commas part names from numbers. 885,5499 alone is a decimal comma.
    values = [cells[0] for _, cells in below_title(rows("\t", None))]
    one_formula = any(map(_FORMULA.match, first["\t"])) and not (
        len(header) == len(first[" "]) > 1 and heads(header[0])
    )
    if (values and all(map(NUMBER.fullmatch, values))) or one_formula:
        return "\t"
    spaced = first[" "]
    if len(header) > 1 and len(spaced) > 1 and any(map(_is_value, spaced)) and not any(c[-1:] == "," for c in spaced):
        return " "
    pairs = [cells for _, cells in below_title(rows(" ", None))]
    plain = all(len(cells) == 2 and any(NUMBER.fullmatch(cell) and "." in cell for cell in cells) for cells in pairs)
    return " " if pairs and plain and not any(cells[0].endswith(",") for cells in pairs) else ","


def _workbook(path: Path, file: IO[bytes], heads: Heads, warn: Callable[[str], None]) -> Table:
    try:
        if _only_long_sheets(file):
            raise too_long(path)
        import openpyxl

        sheets = {}
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # some programs state too few rows
            cells = ([("" if cell is None else str(cell)) for cell in row] for row in sheet.iter_rows(values_only=True))
            sheets[sheet.title] = list(islice(_filled(enumerate(cells, 1), heads), 2 * limits.CHANNELS))
    except SourceError:
        raise
    except Exception as error:  # a damaged workbook fails in many ways
        raise SourceError(f"{path}: is no xlsx workbook that can be read: {error}") from None
    found = [name for name, table in sheets.items() if header_row(table, heads) is not None]
    found = found or [name for name, table in sheets.items() if table]
    if len(found) > 1:
        raise SourceError(f"{path}: the sheets {found[0]!r} and {found[1]!r} could each be the list; keep one")
    for name, table in sheets.items():
        if name not in found and any(_is_value(cell) for _, cells in table for cell in cells):
            warn(f"{path.name}: only the sheet {found[0]!r} was read, and not {name!r}")
    return sheets[found[0]] if found else []


def _only_long_sheets(file: IO[bytes]) -> bool:
    """Whether a sheet is too long, and no other has a number. openpyxl takes many seconds to open such a workbook."""
    long, most = False, limits.CHANNELS + _TITLE_ROWS
    with zipfile.ZipFile(file) as archive:
        for name in filter(re.compile(r"xl/worksheets/[^/]+\.xml").fullmatch, archive.namelist()):
            rows, numbers, rest = 0, False, b""
            with archive.open(name) as sheet:
                while rows <= most and (chunk := sheet.read(1 << 20)):
                    *whole, rest = (rest + chunk).split(b"row>")
                    rows += sum(b"v>" in row or b"is>" in row for row in whole)
                    numbers = numbers or bool(re.search(rb'[<:]c\b(?![^>]* t="[^n])[^>/]*><(\w+:)?[vf]\b', chunk))
            if rows <= most and numbers:
                return False
            long |= rows > most
    return long


def _filled(rows: Iterable[tuple[int, list[str]]], heads: Heads) -> Iterator[tuple[int, list[str]]]:
    """A header may be written as a comment, a name may start with #, and so does a spreadsheet's #N/A."""
    for line, row in rows:
        cells = [cell if cell == (bare := cell.replace("\0", "").strip()) else Stripped(bare) for cell in row]
        remark = re.match(r"#(?!N/A|[A-Z/0]+[!?])", "".join(cells))
        if any(cells) and (not remark or any(heads(cell) or _is_value(cell) for cell in cells)):
            yield line, cells
