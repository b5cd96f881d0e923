"""The binned table, turned from rows to columns through files, so that no more than a run is ever in memory.

It takes two steps, each of which writes to few enough places for the processor's cache. A *run* of rows is sorted into
*tiles* of neighbouring columns, and written to a file: each tile's start (int32), then the entries. An entry is a value
and its place in the tile. A *band* of tiles is then read from all runs, and sorted into columns.
The channels of images/peaks follow the bins as further columns.
"""

import os
import uuid
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from io import BufferedReader
from pathlib import Path
from typing import cast

import numpy as np

from msifs.base.budget import Results, once
from msifs.base.errors import OutputError
from msifs.base.kernel import kernel
from msifs.base.ragged import from_slabs, offsets_of, partition
from msifs.base.windows import Window
from msifs.engine import Engine, window_bounds
from msifs.spectra.binning import Binned
from msifs.spectra.clean import ends

_RUN_VALUES = 4_000_000
_BAND_VALUES = 3_000_000
_SLAB_BYTES = 24 * 2**20
_PLACE_BITS = 16


@dataclass(frozen=True)
class RunResult:
    counts: np.ndarray  # of each column
    tic: np.ndarray
    ends: tuple[float, float]
    dropped: int


def is_dense(engine: Engine) -> bool:
    return engine.bins.values_per_point * engine.points > 0.5 * len(engine.pixels) * len(engine.axis)


def has_columns(engine: Engine) -> bool:
    """Whether the source is as good as columns already: dense, on one axis, and quick to take slices of."""
    return is_dense(engine) and engine.slices_well()


class Spill:
    """`write_run` for every run, in any process; then `finish`; then it has the layout's `Values`."""

    def __init__(self, engine: Engine, peaks: Sequence[Window], folder: Path, direct: bool) -> None:
        """`direct` takes the bins from the engine, as `has_columns` allows."""
        self._engine, self._folder, self.dense, self._direct = engine, folder, is_dense(engine), direct
        self._bins, self._peaks = 0 if self._direct else len(engine.axis), peaks
        self._columns, rows = self._bins + len(peaks), len(engine.pixels)
        self._weights = engine.bins.row_weights + len(peaks)
        self.runs = partition(self._weights, min(_RUN_VALUES, engine.budget.capacity // 32))
        self._band_values = min(_BAND_VALUES, engine.budget.capacity // 64)
        # A tile's places fit their bits, and even a full one fits a band.
        width = min(2**_PLACE_BITS // max(run.stop - run.start for run in self.runs), self._band_values // rows)
        self._column_bits = max(1, width).bit_length() - 1
        self._tiles = np.append(np.arange(0, self._columns, 1 << self._column_bits), self._columns)  # their edges
        self._entry = np.dtype([("value", engine.dtype), ("place", np.uint16)])
        self._slab_bins = max(1, min(_SLAB_BYTES, engine.budget.capacity // 8) // (rows * engine.dtype.itemsize))
        # A shard of the table reaches over three bands, which are needed for its values and again for their rows.
        kept = (1 + 3 * engine.budget.threads) * _BAND_VALUES * (4 + engine.dtype.itemsize)
        self._latest = Results(min(engine.budget.capacity, kept))
        self._sums: dict[int, np.ndarray] = {}  # by the first bin of a band or a slab

    def write_run(self, number: int) -> RunResult:
        engine, run, windows = self._engine, self.runs[number], self._peaks
        pieces, tic, found, dropped = [], [], [], 0
        peaks = np.empty((len(windows), run.stop - run.start), engine.dtype)
        bounds = window_bounds(windows)
        for block in engine.feed.whole(run, self._weights):
            rows = cast(slice, block.rows)
            if not self._direct:
                pieces.append((rows.start - run.start, engine.choice.binning(engine.feed.served(block))))
            peaks[:, rows.start - run.start : rows.stop - run.start] = engine.sums.of_block(bounds, block)
            tic.append(block.cleaned.totals.sum)
            found.append(ends(block.cleaned.batch))
            dropped += block.cleaned.dropped
        channels = np.tile(np.arange(self._bins, self._columns, dtype=np.int32), peaks.shape[1])
        pieces.append((0, Binned(np.arange(peaks.shape[1] + 1) * len(windows), channels, peaks.T.ravel())))

        counts = np.zeros(self._columns, np.int32)
        for _, piece in pieces:
            _count(piece.bins, counts)
        starts = offsets_of(counts)[self._tiles].astype(np.int32)
        cursor, entries = starts.astype(np.uint32), np.empty(starts[-1], self._entry)
        for first_row, piece in pieces:
            _to_tiles(*piece, first_row, self._column_bits, cursor, entries)
        self.publish(self._folder / f"{number}.run", [starts.data, entries.view(np.uint8).data])
        limits = min(low for low, _ in found), max(high for _, high in found)
        return RunResult(counts, np.concatenate(tic), limits, dropped)

    def finish(self, counts: np.ndarray, tic: np.ndarray) -> None:
        self.publish(self._folder / "totals", [offsets_of(counts).data, tic.data])

    def publish(self, path: Path, pieces: Iterable[bytes | memoryview]) -> None:
        """By renaming, as a task may run twice when a worker is lost."""
        partial = self._folder / f"{uuid.uuid4().hex}.partial"
        with partial.open("wb") as file:
            file.writelines(pieces)
        os.replace(partial, path)

    def offsets(self) -> np.ndarray:
        """Where each bin's column starts."""
        return self._offsets[: self._bins + 1]

    def part_with(self, column: int) -> int:
        """The number of what is made in one piece: a band, or a slab if the bins come from the engine."""
        return column // self._slab_bins if self._direct else int(np.searchsorted(self._bands, column, "right")) - 1

    def data(self, start: int, stop: int) -> np.ndarray:
        return np.concatenate([band.values[part] for band, part in self._stretch(start, stop)])

    def indices(self, start: int, stop: int) -> np.ndarray:
        return np.concatenate([band.bins[part] for band, part in self._stretch(start, stop)])

    def bins(self, first: int, last: int) -> np.ndarray:
        return from_slabs(self._slab, self._slab_bins, first, last) if self._direct else self._dense(first, last)

    def peaks(self, first: int, last: int) -> np.ndarray:
        return self._dense(self._bins + first, self._bins + last)

    def tic(self) -> np.ndarray:
        with open(self._folder / "totals", "rb") as file:
            totals = _read(file, np.float64, 8 * (self._columns + 1), len(self._engine.pixels))
        return totals.astype(self._engine.dtype)

    def mean(self) -> np.ndarray:
        """Cheap once the table was written by this process."""
        count = len(self._engine.axis)
        starts = range(0, count, self._slab_bins) if self._direct else self._bands[self._bands < count].tolist()
        for number, start in enumerate(starts):
            if start not in self._sums:
                self._slab(start) if self._direct else self._band(number)
        return np.concatenate([self._sums[start] for start in starts])[:count] / len(self._engine.pixels)

    @once
    def _offsets(self) -> np.ndarray:
        with open(self._folder / "totals", "rb") as file:
            return _read(file, np.int64, 0, self._columns + 1)

    @once
    def _bands(self) -> np.ndarray:
        """Their edges, in columns."""
        bands = partition(np.diff(self._offsets[self._tiles]), self._band_values)
        return self._tiles[[0, *(band.stop for band in bands)]]

    def _slab(self, start: int) -> np.ndarray:
        def make() -> np.ndarray:
            slab = self._engine.bins.images(start, min(start + self._slab_bins, len(self._engine.axis)))
            self._sums[start] = _column_sums(np.arange(len(slab) + 1) * slab.shape[1], slab.ravel())
            return slab

        return self._latest.cached(("slab", start), make, lambda slab: slab.nbytes)

    def _dense(self, first: int, last: int) -> np.ndarray:
        out, done = np.zeros((last - first, len(self._engine.pixels)), self._engine.dtype), 0
        for band, part in self._across(self._bands, first, last):
            band._replace(offsets=band.offsets[part.start : part.stop + 1]).fill(out[done:])
            done += part.stop - part.start
        return out

    def _stretch(self, start: int, stop: int) -> Iterator[tuple[Binned, slice]]:
        return self._across(self._offsets[self._bands], start, stop)

    def _across(self, edges: np.ndarray, start: int, stop: int) -> Iterator[tuple[Binned, slice]]:
        """The bands that have some of `start:stop`, each with its own part of that."""
        for number in range(int(edges.searchsorted(start, "right")) - 1, edges.searchsorted(stop)):
            low, high = edges[number : number + 2].tolist()
            yield self._band(number), slice(max(start, low) - low, min(stop, high) - low)

    def _band(self, number: int) -> Binned:
        """Transposed: its `bins` are rows. The table, the cube and the mean, written side by side, share it."""
        return self._latest.cached(number, lambda: self._joined(number), lambda band: sum(a.nbytes for a in band))

    def _joined(self, band: int) -> Binned:
        first, last = self._bands[band : band + 2].tolist()
        tile, end = self._tiles.searchsorted([first, last]).tolist()
        offsets = self._offsets[first : last + 1] - self._offsets[first]
        cursor, rows = offsets[:-1].astype(np.uint32), np.empty(offsets[-1], np.int32)
        values = np.empty(offsets[-1], self._engine.dtype)
        for number, run in enumerate(self.runs):
            with open(self._folder / f"{number}.run", "rb") as file:
                starts = _read(file, np.int32, 4 * tile, end - tile + 1)
                offset = 4 * len(self._tiles) + int(starts[0]) * self._entry.itemsize
                entries = _read(file, self._entry, offset, int(starts[-1] - starts[0]))
            if not _to_columns(starts, entries, run.start, run.stop, self._column_bits, cursor, rows, values):
                raise OutputError(f"{file.name}: was changed while the store was being written")
        if not np.array_equal(cursor, offsets[1:]):
            raise OutputError(f"{self._folder}: was changed while the store was being written")
        if not self._direct:
            self._sums[first] = _column_sums(offsets, values)
        return Binned(offsets, rows, values)


def _read(file: BufferedReader, dtype: np.typing.DTypeLike, offset: int, count: int) -> np.ndarray:
    out = np.empty(count, dtype)
    file.seek(offset)
    if file.readinto(out.view(np.uint8).data) != out.nbytes:
        raise OutputError(f"{file.name}: was cut short while the store was being written")
    return out


@kernel
def _count(columns: np.ndarray, counts: np.ndarray) -> None:
    for column in columns:
        counts[np.uint32(column)] += 1


@kernel
def _to_tiles(
    offsets: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    first_row: int,
    bits: int,
    cursor: np.ndarray,
    entries: np.ndarray,
) -> None:
    """A place is the row within the run, followed by `bits` of the column."""
    mask = (1 << bits) - 1
    for row in range(len(offsets) - 1):
        for i in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):  # unsigned places are quicker
            tile = np.uint32(columns[i] >> bits)
            entry = entries[cursor[tile]]
            entry["value"], entry["place"] = values[i], (first_row + row) << bits | columns[i] & mask
            cursor[tile] += 1


@kernel
def _to_columns(
    starts: np.ndarray,
    entries: np.ndarray,
    first_row: int,
    last_row: int,
    bits: int,
    cursor: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
) -> bool:
    """Put each entry at its column's cursor. False if one does not fit."""
    mask = (1 << bits) - 1
    for tile in range(len(starts) - 1):
        for i in range(np.uint32(starts[tile] - starts[0]), np.uint32(starts[tile + 1] - starts[0])):
            entry = entries[i]
            column, row = np.uint32(tile << bits | entry["place"] & mask), first_row + (entry["place"] >> bits)
            if column >= len(cursor) or row >= last_row or cursor[column] >= len(rows):
                return False
            at = cursor[column]
            rows[at], values[at] = row, entry["value"]
            cursor[column] = at + 1
    return True


@kernel
def _column_sums(offsets: np.ndarray, values: np.ndarray) -> np.ndarray:
    """In the order of rows, as the engine adds them."""
    totals = np.empty(len(offsets) - 1)
    for column in range(len(totals)):
        total = 0.0
        for value in values[offsets[column] : offsets[column + 1]]:
            total += value
        totals[column] = total
    return totals
