"""A sample sheet: a row for each sample, which is a dataset or one region of it."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from msifs.base.errors import SourceError, reading
from msifs.base.facts import some
from msifs.base.text import folded, from_cell, number, readable
from msifs.documents.cell_tables import NUMBER, Stripped, read_cells

OPTIONS = "roi", "regions", "optical"
_DATASET = "dataset", "datasets", "datasetname", "file", "filename"
_MISSING = "", "NA", "N/A", "#N/A", "NaN"


@dataclass(frozen=True)
class Sample:
    dataset: str  # as it is written
    region: str = ""
    line: int = 0
    options: dict[str, str] = field(default_factory=dict)
    texts: dict[str, str | None] = field(default_factory=dict)  # by column
    values: dict[str, Any] = field(default_factory=dict)  # of the user's own columns, which may be numbers


class Sheet:
    def __init__(self, path: Path) -> None:
        self.path, self.warnings = path, list[str]()
        table = read_cells(path, lambda cell: _plain(cell) in _DATASET, self.warnings.append)
        found = [at for at, (_, cells) in enumerate(table) if any(_plain(cell) in _DATASET for cell in cells)]
        if not found or found[0] == len(table) - 1:
            raise SourceError(f"{path}: needs a header with the column 'dataset', and below it a row for each sample")
        header, rows = list(table[found[0]][1]), table[found[0] + 1 :]
        keys = [_plain(name) for name in header]
        own = keys.index(next(name for name in _DATASET if name in keys))
        roles = {key: keys.index(key) for key in ("region", *OPTIONS) if key in keys}
        others = {name: at for at, name in enumerate(header) if name and at not in (own, *roles.values())}
        if twice := [name for name in header if name and header.count(name) > 1]:
            raise SourceError(f"{path}: has two columns {twice[0]!r}")
        for line, cells in rows:
            if any(cells[len(header) :]):
                raise SourceError(f"{path}: line {line}: has {len(cells)} cells under {len(header)} headers")
            cells += [""] * len(header)
        texts = {
            name: [None if cells[at] in _MISSING else cells[at] for _, cells in rows] for name, at in others.items()
        }
        for name, column in texts.items():
            self._note_spellings(name, column)
        texts = {name: [each and from_cell(str(each)) for each in column] for name, column in texts.items()}
        values, self.columns, self.samples = (
            {name: _typed(each) for name, each in texts.items()},
            list(others),
            list[Sample](),
        )
        self._by_key: dict[str, list[Sample]] = {}
        for at, (line, cells) in enumerate(rows):
            options = {
                key: self._file(cells[roles[key]])
                for key in OPTIONS
                if key in roles and cells[roles[key]] not in _MISSING
            }
            region = str(cells[roles["region"]]) if "region" in roles else ""
            rest = [{name: column[at] for name, column in each.items()} for each in (texts, values)]
            rest[0] |= {"dataset": str(cells[own])} | ({"region": region or None} if "region" in roles else {})
            if not cells[own] and region:
                raise SourceError(f"{path}: line {line}: names no dataset; where cells were merged, fill in each")
            self.samples.append(Sample(str(cells[own]), "" if region in _MISSING else region, line, options, *rest))
            self._by_key.setdefault(_key(cells[own]), []).append(self.samples[-1])

    def rows_of(self, dataset: Path) -> list[Sample]:
        """Those that have its name or its file's, with or without the folders above it. Repeats are among them."""
        parts = [readable(each) for each in dataset.parts]
        names = {
            joint.join([*parts[-count:-1], last])
            for count in range(1, len(parts) + 1)
            for joint in "/_"
            for last in (parts[-1], Path(parts[-1]).stem)
        }
        keys = {_key(name) for name in (*names, f"{Path(parts[-1]).stem}.ibd")}
        return sorted((row for key in keys for row in self._by_key.get(key, ())), key=lambda row: row.line)

    def samples_of(self, dataset: Path, warn: Callable[[str], None] = lambda _: None) -> list[Sample]:
        kept: dict[str, Sample] = {}
        for row in self.rows_of(dataset):
            first, same = next(iter(kept.values()), row), kept.setdefault(folded(row.region), row)
            lines = f"{self.path}: lines {same.line} and {row.line} are both for {row.dataset} {row.region}".rstrip()
            if any(same.texts[name] != row.texts[name] for name in self.columns):
                raise SourceError(f"{lines}, but differ; a dataset with several samples needs the column 'region'")
            if row.options and first.options != row.options:
                raise SourceError(f"{self.path}: lines {first.line} and {row.line} give {row.dataset} different files")
            if same is not row:
                warn(f"{lines}, which counts once")
        if "" in kept and len(kept) > 1:
            raise SourceError(
                f"{self.path}: line {kept[''].line} is for all of {dataset.name}, and others for its regions"
            )
        return list(kept.values())

    def _file(self, cell: str) -> str:
        return str(self.path.parent / Path(cell.replace("\\", "/")).expanduser())

    def _note_spellings(self, name: str, column: Sequence[str | None]) -> None:
        alike: dict[str, set[str]] = {}
        for cell in filter(None, column):
            alike.setdefault(spelling(cell), set()).add(cell)
        for each in alike.values():
            if len(each) > 1:
                listed = " and ".join(map(repr, sorted(each)))
                self.warnings.append(
                    f"{self.path.name}: under {name!r}, {listed} differ only in case or spaces, and count as different"
                )
        bare = {cell for cell in column if not isinstance(cell, Stripped)}
        if padded := sorted({cell for cell in column if isinstance(cell, Stripped) and cell in bare and cell}):
            self.warnings.append(
                f"{self.path.name}: under {name!r}, the spaces around {some(list(map(repr, padded)))} are ignored"
            )


def read_sheet(path: str) -> Sheet:
    """Each dataset of a study asks for it."""
    with reading(path):
        status = Path(path).stat()
    return _read(path, status.st_mtime_ns, status.st_size)


def spelling(text: str) -> str:
    return "".join(unicodedata.normalize("NFKC", folded(text)).split()).rstrip(".,;")


@lru_cache(4)
def _read(path: str, *_: int) -> Sheet:
    return Sheet(Path(path))


def _plain(header: str) -> str:
    return re.sub(r"[\W_]", "", folded(header))


def _key(name: str) -> str:
    """A spreadsheet makes 7 of 007."""
    return re.sub(r"^0+(?=\d+$)", "", folded(name).replace("\\", "/").removeprefix("./").strip("/"))


def _typed(column: list[str | None]) -> list[Any]:
    """Codes such as 007, and 1.1 beside 1.10, stay text."""
    known = set(filter(None, column))
    if not known or not all(NUMBER.fullmatch(each) and not re.match(r"0\d|\d{15}", each) for each in known):
        return column
    if len({number(each) for each in known}) < len(known):
        return column
    is_whole = None not in column and all(each.lstrip("+-").isdecimal() for each in known)
    return [np.nan if each is None else int(each) if is_whole else number(each) for each in column]
