"""The m/z-ordered index: a copy of the clean points in the cache folder, in which a window is a few short reads.

The file is a row of runs. A run holds the points of one block of rows, grouped into cells by m/z. Within a cell they
keep their order, so a window's points come back exactly as a pass would meet them. Each cell has a checksum.
"""

import logging
import os
import shutil
import zlib
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise

import numpy as np

from msifs.base import activity, cache
from msifs.base.errors import SourceError
from msifs.base.files import PositionalFile
from msifs.base.kernel import kernel
from msifs.engine.pixels import blocks
from msifs.engine.source import BLOCK_POINTS, Source
from msifs.engine.survey import Survey
from msifs.readers.protocol import Batch, offsets_of
from msifs.resample.clean import ranks

_RUN_POINTS = 1_500_000
_CELLS = 2048
_FILE = "index.bin"

log = logging.getLogger("msifs")


class BrokenIndex(Exception):
    pass


class Index:
    def __init__(self, entry: cache.Entry, table: cache.Arrays) -> None:
        self._entry = entry
        self._bounds, self._rows, self._checksums = table["bounds"], table["rows"], table["checksums"]
        self._places = table["places"]  # [run, cell]: where it starts, in records
        self._record = _record(bool(table["single"]))
        self._file = PositionalFile(entry.path / _FILE)

    @classmethod
    def load(cls, entry: cache.Entry) -> "Index | None":
        with suppress(SourceError):
            if (entry.path / _FILE).exists() and (table := entry.load("index")):
                return cls(entry, table)
        return None

    def discard(self) -> None:
        with suppress(OSError):
            os.unlink(self._entry.path / _FILE)

    def parts(self, low: float, high: float) -> list[Callable[[], tuple[slice, Batch]]] | None:
        """Calls that together give a range's points for all rows. None where a pass would be faster."""
        first, last = cell_range(self._bounds, low, high)
        counts = self._places[:, last] - self._places[:, first]
        if counts.sum() > max(self._places[-1, -1] // 4, _RUN_POINTS):
            return None
        return [lambda runs=runs: self._read(runs, first, last, low, high) for runs in blocks(counts, BLOCK_POINTS)]  # type: ignore[misc]

    def _read(self, runs: slice, first: int, last: int, low: float, high: float) -> tuple[slice, Batch]:
        places, width = self._places[runs, first : last + 1], self._record.itemsize
        counts = places[:, -1] - places[:, 0]
        try:
            data = self._file.gather(places[:, 0] * width, counts * width)
        except SourceError as error:
            raise BrokenIndex(error) from None
        if (
            _checksums(data, offsets_of(np.diff(places).ravel()) * width)
            != self._checksums[runs, first:last].ravel().tolist()
        ):
            raise BrokenIndex(f"{self._file.path}: a checksum is wrong")
        records = data.view(self._record)
        rows = slice(int(self._rows[runs.start]), int(self._rows[runs.stop]))
        kept = np.flatnonzero((records["mz"] >= low) & (records["mz"] <= high))
        owners = np.repeat((self._rows[runs] - rows.start).astype(np.int32), counts)[kept] + records["row"][kept]
        offsets, order = _group(owners, rows.stop - rows.start)
        kept = kept[order]
        return rows, Batch(offsets, records["mz"][kept], records["intensity"][kept].astype(np.float64))


def build(source: Source, survey: Survey, go_on: Callable[[], bool]) -> str:
    """Write the index, and say what came of it. `go_on` is asked between reads, and may take its time."""
    from filelock import FileLock, Timeout

    single = bool(survey.totals[:, 3].all())
    entry, record = source.cache, _record(single)
    size = int(survey.totals[:, 2].sum()) * record.itemsize
    partial = entry.path / "index.partial"
    try:
        entry.reserve(0)
        with FileLock(entry.path / "index.lock", timeout=0, mode=0o600):
            if Index.load(entry):
                return "ready"
            try:
                partial.unlink(missing_ok=True)
                (entry.path / _FILE).unlink(missing_ok=True)
                if not entry.reserve(size):
                    return "no room in the cache folder"
                with open(os.open(partial, os.O_WRONLY | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o600), "wb") as file:
                    file.truncate(size)  # so that others count it against the limit
                    table = _write(source, record, file.write, go_on)
                if table is None:
                    return "stopped"
                if not entry.save("index", table | {"single": np.array(single)}):
                    return "no room in the cache folder"
                os.replace(partial, entry.path / _FILE)
                return "ready"
            finally:
                partial.unlink(missing_ok=True)
    except Timeout:
        return "being built by another process"
    except OSError as error:
        return f"not built: {error.strerror or error}"


def _write(
    source: Source, record: np.dtype, write: Callable[[memoryview], int], go_on: Callable[[], bool]
) -> cache.Arrays | None:
    bounds, runs = source.quantiles(_CELLS), blocks(source.pixels.points, _RUN_POINTS)
    places, checksums, written = [], [], 0
    with activity.task(f"Indexing {source.description.path.name}", len(runs)) as task:
        for rows in runs:
            if not go_on():
                return None
            if shutil.disk_usage(source.cache.path).free < cache.FREE_BYTES:
                raise OSError("the disk is nearly full")
            batch = source.read(rows).batch
            if len(batch) * len(bounds) < 4 * _RUN_POINTS:  # much faster than a search for each point
                counts = np.diff(ranks(batch, bounds)).ravel()
                cells = np.repeat(np.tile(np.arange(len(bounds) - 1, dtype=np.int32), len(batch)), counts)
            else:
                cells = (np.searchsorted(bounds, batch.mz, "right") - 1).astype(np.int32)
            offsets, order = _group(cells, len(bounds) - 1)
            records = np.empty(len(order), record)
            for name, column in (("mz", batch.mz), ("intensity", batch.intensity), ("row", batch.owners())):
                records[name] = column.take(order)
            data = records.view(np.uint8)
            write(data.data)
            places.append(written + offsets)
            checksums.append(np.array(_checksums(data, offsets * record.itemsize), np.uint32))
            written += len(records)
            task.advance()
    starts = np.array([0, *(rows.stop for rows in runs)])
    return {"bounds": bounds, "rows": starts, "places": np.array(places), "checksums": np.array(checksums)}


def cell_range(bounds: np.ndarray, low: float, high: float) -> tuple[int, int]:
    """The cells `first:last` hold all from `low` to `high`, where cell i starts at `bounds[i]`."""
    first, last = (np.searchsorted(bounds, [low, high], "right") - 1).clip(0, len(bounds) - 2).tolist()
    return first, last + 1


def _record(single: bool) -> np.dtype:
    return np.dtype([("mz", "<f8"), ("intensity", "<f4" if single else "<f8"), ("row", "<u2")])


def _checksums(data: np.ndarray, offsets: np.ndarray) -> list[int]:
    view = data.data
    return [zlib.crc32(view[start:stop]) for start, stop in pairwise(offsets.tolist())]


@kernel
def _group(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A stable counting sort: where each key starts, and the order."""
    starts = np.zeros(count + 2, np.int64)
    for key in keys:
        starts[key + 2] += 1
    for key in range(count):
        starts[key + 2] += starts[key + 1]
    order = np.empty(len(keys), np.int64)
    for i in range(len(keys)):
        order[starts[keys[i] + 1]] = i
        starts[keys[i] + 1] += 1
    return starts[:-1], order
