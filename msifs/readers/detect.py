"""From a path that a user gives to the datasets that it means. Only folders are opened, and a text that is named."""

import os
from dataclasses import dataclass
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path

from msifs.base.errors import SourceError, reading
from msifs.base.options import Options
from msifs.base.remote import local_path
from msifs.base.text import folded
from msifs.readers import analyze, foreign
from msifs.readers.bruker import flex, rapiflex, solarix, timstof
from msifs.readers.imzml import reader as imzml
from msifs.readers.lines import Placed
from msifs.readers.mzml import line_scans
from msifs.readers.protocol import Format, Reader
from msifs.readers.tables import table_files
from msifs.readers.waters import hdi_text, raw_folder

_BUILT_IN = [imzml.FORMAT, timstof.FORMAT, solarix.FORMAT, rapiflex.FORMAT, flex.FORMAT]
_BUILT_IN += [raw_folder.FORMAT, analyze.FORMAT, line_scans.FORMAT, hdi_text.FORMAT, table_files.FORMAT]
_KNOWN = (
    "an .imzML file, a timsTOF or solariX .d folder, a rapifleX .dat file, flex fid and acqu files, a folder of mzML "
    "lines, Waters DESI in reaction monitoring, Analyze 7.5, or a table that is named itself and has the columns x, y "
    "and one for each m/z"
)
_DEEPEST_FILE = 6  # <run>/<spot>/1/1SLin/pdata/1/proc


@dataclass(frozen=True)
class DatasetPath:
    format: Format
    path: Path

    @property
    def name(self) -> str:
        suffix = ".raw" if self.format is raw_folder.FORMAT else ".d"
        return self.path.stem if self.path.is_file() or self.path.suffix.lower() == suffix else self.path.name

    def open(self, options: Options) -> Reader:
        with reading(self.path):
            reader = self.format.open(self.path, options)
        if (options.meander or options.by_time) and not isinstance(reader, Placed):
            reader.description.warnings.append(
                "--meander and --by-time are for mzML lines, and for imzML with --by-time"
            )
        return reader


@cache
def formats() -> list[Format]:
    return _BUILT_IN + [point.load() for point in entry_points(group="msifs.readers")]


def find_all(source: str | os.PathLike[str]) -> list[DatasetPath]:
    """The datasets that `source` is, holds, or is part of: at least one."""
    path = Path(os.path.abspath(local_path(source).expanduser()))
    with reading(path):
        if not path.exists():
            raise SourceError(f"{path}: no such file or folder")
        usual, others = ([each for each in formats() if each.is_last_resort == which] for which in (False, True))
        if path.is_dir():
            found = _below(path, set(), usual) or _below(path, set(), others)
        else:
            claimed = [DatasetPath(each, path) for each in formats() if each.claims and each.claims(path)][:1]
            found = claimed or _around(path, usual) or _around(path, others)
        if path.is_dir() and not found:
            os.listdir(path)  # a folder that may not be read is not one without a dataset
    if not found and os.path.isfile(path / "zarr.json"):
        raise SourceError(f"{path}: is a Zarr store; name the raw dataset that it was made from")
    if not found and (explained := foreign.explain(path) or next(iter(foreign.below(path).values()), None)):
        raise SourceError(explained)
    if not found and (stores := [name for name in foreign.entries(path) if name.endswith(".zarr")]):
        raise SourceError(f"{path}: no dataset found, only stores such as {stores[0]}")
    if not found and path.suffix.lower() in (".csv", ".tsv"):
        raise SourceError(
            f"{path}: no dataset found; a table needs a row for each pixel, the columns x and y, and a column for each "
            "ion with its m/z as the header"
        )
    if not found and (zipped := [name for name in foreign.entries(path) if name.lower().endswith(".mzml.gz")]):
        raise SourceError(foreign.explain(path / zipped[0]))
    if not found:
        raise SourceError(f"{path}: no dataset found; msifs reads {_KNOWN}")
    return found


def unreadable_beside(folder: str | os.PathLike[str], found: list[DatasetPath]) -> dict[str, str]:
    """By name, why vendors' data in a study's folder is left out, unless it was converted to a dataset there."""
    names = {folded(each.name) for each in found}
    others = foreign.below(Path(os.path.abspath(Path(folder).expanduser())))
    own = {each.path for each in found}
    return {
        path.stem: text
        for path, text in others.items()
        if folded(path.stem) not in names and not own & {path, path.parent}
    }


def find_one(source: str | os.PathLike[str]) -> DatasetPath:
    found = find_all(source)
    if len(found) > 1:
        names = ", ".join(str(each.path) for each in found[:5]) + (", ..." if len(found) > 5 else "")
        raise SourceError(f"{source}: holds {len(found)} datasets, so name one of them: {names}")
    return found[0]


def _in(folder: Path, names: list[str], sought: list[Format]) -> list[DatasetPath]:
    return [DatasetPath(format, path) for format in sought for path in format.find(folder, names)]


def _below(folder: Path, seen: set[Path], sought: list[Format]) -> list[DatasetPath]:
    names = foreign.entries(folder)
    if folder.resolve() in seen or "zarr.json" in names or ".zgroup" in names:
        return []
    seen.add(folder.resolve())
    found = _in(folder, names, sought)
    if any(each.path == folder for each in found):
        return found
    for name in names:
        if not name.endswith(".zarr") and os.path.isdir(folder / name):
            found += _below(folder / name, seen, sought)
    if len(found) > 1 and all(each.format is flex.FORMAT for each in found):
        return [DatasetPath(flex.FORMAT, folder)]
    return found


def _around(file: Path, sought: list[Format]) -> list[DatasetPath]:
    beside = _in(file.parent, foreign.entries(file.parent), sought)
    if exact := [each for each in beside if each.path == file]:
        return exact
    if file.suffix.lower() == ".ibd":
        return [DatasetPath(imzml.FORMAT, imzml.xml_of(file))]
    for folder in reversed(file.parents[:_DEEPEST_FILE]):
        if around := [
            each
            for each in _in(folder, foreign.entries(folder), sought)
            if each.path == folder and each.format is not line_scans.FORMAT
        ]:
            return around
    # run.mis, run_info.txt or run_0000.tif belongs to the run whose name it starts with.
    for name in foreign.entries(file.parent):
        if name.lower().endswith(".d"):
            beside += _in(file.parent / name, foreign.entries(file.parent / name), sought)
    stem = folded(file.stem)
    owners = [each for each in beside if f"{stem}_".startswith(f"{folded(each.name)}_")]
    return [each for each in owners if len(each.name) == max(len(owner.name) for owner in owners)]
