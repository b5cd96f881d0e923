"""Single files: a picture, detector events, a table of attributes."""

import json
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from msifs.base.errors import OptionError
from msifs.base.options import flag
from msifs.base.text import as_cell
from msifs.base.windows import Window
from msifs.engine import Engine
from msifs.ions.catalogue import Catalogue
from msifs.outlets.copy import destination
from msifs.places.attributes import obs_columns
from msifs.tree import encoders
from msifs.tree.query import window_name


def picture(ions: Catalogue, asked: Window, path: Path, overwrite: bool) -> Window:
    """Returns the window that was summed."""
    encode = encoders.ENCODERS[kind_of(path, "png", "tif", "tiff")]
    if asked.unmeasured:
        raise OptionError(f"{ions.engine.description.path}: {ions.finder.why_unmeasured(asked)}")
    with new_file(ions.engine.sources, path, overwrite) as partial:
        (window,), (values,) = ions.measure([asked])
        partial.write_bytes(encode(ions.engine, values, window_name(asked)))
    return window


def figure(sources: Sequence[Path], draw: Callable[[], Any], path: Path, overwrite: bool) -> None:
    kind = kind_of(path, "png", "tif", "tiff", "svg", "pdf")
    with new_file(sources, path, overwrite) as partial:
        how = {"pil_kwargs": {"compression": "tiff_lzw"}} if kind.startswith("tif") else {}
        draw().savefig(partial, format=kind, dpi=300, **how)


def events(engine: Engine, parts: Iterable[dict[str, np.ndarray]], path: Path, overwrite: bool) -> int:
    """Returns the number of rows."""
    import pyarrow
    from pyarrow import csv, parquet

    kind = csv.CSVWriter if kind_of(path, "csv", "parquet") == "csv" else parquet.ParquetWriter
    writer: Any = None
    count, made = 0, {"msifs": json.dumps(engine.provenance())}
    with new_file(engine.sources, path, overwrite) as partial, partial.open("wb") as file, ExitStack() as closing:
        for part in parts:
            table = pyarrow.table({name: pyarrow.array(column, from_pandas=True) for name, column in part.items()})
            writer = writer or closing.enter_context(kind(file, table.schema.with_metadata(made)))
            writer.write_table(table)
            count += len(table)
    return count


def attributes(engine: Engine, path: Path, overwrite: bool) -> None:
    import pandas

    kind_of(path, "csv")
    with new_file(engine.sources, path, overwrite) as partial:
        write_table(pandas.DataFrame(obs_columns(engine)), partial)


def text(sources: Sequence[Path], make: Callable[[], str], path: Path, overwrite: bool) -> None:
    with new_file(sources, path, overwrite) as partial:
        partial.write_text(make(), "utf-8")


def peaks(sources: Sequence[Path], make: Callable[[], Any], path: Path, overwrite: bool) -> int:
    """Returns the number of rows."""
    kind_of(path, "csv")
    with new_file(sources, path, overwrite) as partial:
        write_table(table := make(), partial)
    return len(table)


def write_table(table: Any, path: Path) -> None:
    as_cells(table).to_csv(path, index=False, errors="replace")


def note_unused(engine: Engine, suffix: str, *options: str) -> None:
    for name in engine.options.given().keys() & set(options):
        engine.notes.alert(f"{flag(name)} has no effect on a {suffix} file, which holds the measured values")


def as_cells(table: Any) -> Any:
    """A DataFrame whose text and headers no spreadsheet would run."""
    texts = [name for name in table if table[name].dtype.kind not in "biuf"]
    safe = {
        name: table[name].astype(object).map(lambda cell: as_cell(cell) if isinstance(cell, str) else cell)
        for name in texts
    }
    return table.assign(**safe).rename(columns=as_cell)


def kind_of(path: Path, *known: str) -> str:
    if (kind := path.suffix.lower()[1:]) not in known:
        raise OptionError(f"{path}: the name must end in {' or '.join(f'.{each}' for each in known)}")
    return kind


@contextmanager
def new_file(sources: Sequence[Path], path: Path, overwrite: bool) -> Iterator[Path]:
    """Gives a hidden path to write to, which gets the name only if all goes well."""
    with new_files(sources, [path], overwrite) as (partial,):
        yield partial


@contextmanager
def new_files(sources: Sequence[Path], paths: list[Path], overwrite: bool) -> Iterator[list[Path]]:
    """As `new_file`, for a file and those with other suffixes that it needs."""
    paths = [Path(os.path.expanduser(path)) for path in paths]
    for path in paths:
        for source in sources:
            destination.check_outside(path, source)
        destination.check_file(path, overwrite)
    with destination.workspace(paths[0]) as folder:
        files = {path: folder / f"{number}.partial" for number, path in enumerate(paths)}
        yield list(files.values())
        destination.publish_files(files, overwrite)
