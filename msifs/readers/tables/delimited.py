"""CSV and TSV as people save them, in batches of columns."""

import csv
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from msifs.base.errors import SourceError, reading
from msifs.base.text import decode, encoding_of
from msifs.readers.tables.headers import positions_of

_FIRST_LINES, _BLOCK_BYTES = 100, 1 << 24
_THOUSANDS = {",": r"^-?[1-9]\d{0,2}(,\d{3})+(\.\d*)?$", ".": r"^-?[1-9]\d{0,2}(\.\d{3})+(,\d*)?$"}


@dataclass(frozen=True)
class Delimited:
    path: Path
    encoding: str
    separator: str
    lines_before: int
    headers: list[str]
    first_rows: list[list[str]]

    def batches(self, numbers: Collection[int]) -> Iterator[list[Any]]:
        """Arrow's arrays: of floats for the columns `numbers`, and of text for the rest."""
        import pyarrow
        from pyarrow import csv as arrow

        keys, has_commas = list(map(str, range(len(self.headers)))), self._has_decimal_commas(numbers)
        with self.path.open("rb") as file:
            for batch in arrow.open_csv(
                file,
                arrow.ReadOptions(
                    block_size=_BLOCK_BYTES, skip_rows=self.lines_before, column_names=keys, encoding=self.encoding
                ),
                arrow.ParseOptions(delimiter=self.separator, invalid_row_handler=_skip_if_blank),
                arrow.ConvertOptions(column_types=dict.fromkeys(keys, pyarrow.binary()), strings_can_be_null=True),
            ):
                yield [
                    self._as_numbers(at, each, has_commas) if at in numbers else each
                    for at, each in enumerate(map(_as_text, batch.columns))
                ]

    def _has_decimal_commas(self, numbers: Collection[int]) -> bool:
        if any(re.search(r"\d,\d", self.headers[at]) for at in numbers):
            return True
        marked = [row[at].strip() for row in self.first_rows for at in numbers if at < len(row) and "," in row[at]]
        if marked and all(re.match(_THOUSANDS[","], each) for each in marked):
            raise self._thousands(marked[0])
        return bool(marked)

    def _as_numbers(self, column: int, texts: Any, has_commas: bool) -> Any:
        import pyarrow
        from pyarrow import compute

        texts = compute.utf8_trim_whitespace(texts)
        if has_commas:
            if len(grouped := texts.filter(compute.match_substring_regex(texts, _THOUSANDS["."]))):
                raise self._thousands(grouped[0].as_py())
            texts = compute.replace_substring(texts, ",", ".")
        try:
            return compute.if_else(compute.equal(texts, ""), None, texts).cast(pyarrow.float64())
        except pyarrow.ArrowInvalid as error:
            cell = re.search("'.*'", str(error))
            raise SourceError(
                f"{self.path}: {cell[0] if cell else 'a cell'} under {self.headers[column]!r} is no number"
            ) from None

    def _thousands(self, cell: str) -> SourceError:
        return SourceError(f"{self.path}: the mark in {cell!r} may part thousands; save the numbers without separators")


def as_delimited(path: Path) -> Delimited | None:
    """If one of its first lines is a header with x and y."""
    with reading(path):
        with path.open("rb") as file:
            encoding = encoding_of(file.read(1 << 16))
        with path.open(encoding=encoding, errors="replace") as text:
            lines = list(islice(iter(lambda: text.readline(_BLOCK_BYTES), ""), _FIRST_LINES))
    lines = [line.rstrip("\n").lstrip("\ufeff").replace("\0", "") for line in lines]
    for at, line in enumerate(lines):
        for separator in "\t;,| ":
            headers = [each.strip() for each in _cells(line.lstrip("#"), separator)] if separator in line else []
            if not positions_of(headers):
                continue
            rows = [_cells(each, separator) for each in lines[at + 1 :] if each.strip()]
            if rows and len(rows[0]) == len(headers) + 1:  # R's row names have no header; a row may end in a separator
                headers = ["", *headers] if rows[0][-1] else [*headers, ""]
            return Delimited(path, encoding, separator, at + 1, headers, rows)
    return None


def _cells(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator), [])
    except csv.Error:
        return []


def _as_text(cells: Any) -> Any:
    import pyarrow

    try:
        return cells.cast(pyarrow.string())
    except pyarrow.ArrowInvalid:  # the file's start did not give its code page away
        return pyarrow.array([each and decode(each) for each in cells.to_pylist()], pyarrow.string())


def _skip_if_blank(row: Any) -> str:
    return "error" if row.text.strip(" \t\x1a\0,;") else "skip"
