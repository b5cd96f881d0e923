"""The binned table, turned from rows to columns through files, so that no more than a run is ever in memory.

A run is one block of rows. Its file holds compressed sparse columns: each column's start (int32), then the values,
then their rows within the run (uint16). The channels of images/peaks follow the bins as further columns.
"""

import os
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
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
_SLAB_BYTES = 24 * 2**20
_ROW = np.dtype(np.uint16)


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
        self._columns = self._bins + len(peaks)
        self._weights = engine.bins.row_weights + len(peaks)
        self.runs = partition(self._weights, min(_RUN_VALUES, engine.budget.capacity // 32))
        slab_bytes = min(_SLAB_BYTES, engine.budget.capacity // 8)
        self._slab_bins = max(1, slab_bytes // (len(engine.pixels) * engine.dtype.itemsize))
        self._slabs = Results(min(engine.budget.capacity, (3 + engine.budget.threads) * slab_bytes))
        self._slab_sums: dict[int, np.ndarray] = {}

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
        starts = offsets_of(counts).astype(np.int32)
        cursor, values, owners = starts.copy(), np.empty(starts[-1], engine.dtype), np.empty(starts[-1], _ROW)
        for first_row, piece in pieces:
            _scatter(*piece, first_row, cursor, values, owners)
        self._publish(f"{number}.run", starts, values, owners)
        limits = min(low for low, _ in found), max(high for _, high in found)
        return RunResult(counts, np.concatenate(tic), limits, dropped)

    def finish(self, counts: np.ndarray, tic: np.ndarray) -> None:
        self._publish("totals", offsets_of(counts), tic)

    def offsets(self) -> np.ndarray:
        """Where each bin's column starts."""
        return self._offsets[: self._bins + 1]

    def data(self, start: int, stop: int) -> np.ndarray:
        return self._stretch(start, stop, rows=False)

    def indices(self, start: int, stop: int) -> np.ndarray:
        return self._stretch(start, stop, rows=True)

    def bins(self, first: int, last: int) -> np.ndarray:
        if not self.dense:
            return self._dense(first, last)
        return from_slabs(self._slab, self._slab_bins, first, last)

    def peaks(self, first: int, last: int) -> np.ndarray:
        return self._dense(self._bins + first, self._bins + last)

    def tic(self) -> np.ndarray:
        return self._read("totals", np.float64, 8 * (self._columns + 1), len(self._engine.pixels)).astype(
            self._engine.dtype
        )

    def mean(self) -> np.ndarray:
        total = np.zeros(len(self._engine.axis))
        if self.dense:
            for start in range(0, len(total), self._slab_bins):
                if start not in self._slab_sums:
                    self._slab(start)
                total[start : start + self._slab_bins] = self._slab_sums[start]
        else:
            for part in partition(np.diff(self.offsets()), _RUN_VALUES):
                bounds = self._offsets[part.start : part.stop + 1]
                total[part] = _column_sums(bounds - bounds[0], self._joined(part.start, part.stop, rows=False))
        return total / len(self._engine.pixels)

    def _slab(self, start: int) -> np.ndarray:
        """Dense columns are made once for the table, the cube and the mean, which are written side by side."""

        def make() -> np.ndarray:
            stop = min(start + self._slab_bins, len(self._engine.axis))
            slab = self._engine.bins.images(start, stop) if self._direct else self._dense(start, stop)
            self._slab_sums[start] = _column_sums(np.arange(len(slab) + 1) * slab.shape[1], slab.ravel())
            return slab

        return self._slabs.cached(start, make, lambda slab: slab.nbytes)

    @once
    def _offsets(self) -> np.ndarray:
        return self._read("totals", np.int64, 0, self._columns + 1)

    def _stretch(self, start: int, stop: int, rows: bool) -> np.ndarray:
        first, last = np.searchsorted(self._offsets, start, "right") - 1, np.searchsorted(self._offsets, stop)
        return self._joined(int(first), int(last), rows)[start - self._offsets[first] : stop - self._offsets[first]]

    def _dense(self, first: int, last: int) -> np.ndarray:
        out = np.zeros((last - first, len(self._engine.pixels)), self._engine.dtype)
        bounds = self._offsets[first : last + 1] - self._offsets[first]
        Binned(bounds, self._joined(first, last, rows=True), self._joined(first, last, rows=False)).fill(out)
        return out

    def _joined(self, first: int, last: int, rows: bool) -> np.ndarray:
        """The rows or the values of these columns, from all runs."""
        dtype, table = self._engine.dtype, 4 * (self._columns + 1)
        cursor = self._offsets[first:last] - self._offsets[first]
        out = np.empty(self._offsets[last] - self._offsets[first], np.int32 if rows else dtype)
        for number, run in enumerate(self.runs):
            name = f"{number}.run"
            starts = self._read(name, np.int32, 4 * first, last - first + 1)
            start, count = int(starts[0]), int(starts[-1] - starts[0])
            if rows:
                values = int(self._read(name, np.int32, table - 4, 1)[0]) * dtype.itemsize
                part = self._read(name, _ROW, table + values + 2 * start, count) + np.int32(run.start)
            else:
                part = self._read(name, dtype, table + start * dtype.itemsize, count)
            if not _append(starts, part, cursor, out):
                raise OutputError(f"{self._folder / name}: was changed while the store was being written")
        return out

    def _read(self, name: str, dtype: np.typing.DTypeLike, offset: int, count: int) -> np.ndarray:
        out = np.empty(count, dtype)
        with open(self._folder / name, "rb") as file:
            file.seek(offset)
            if file.readinto(out.view(np.uint8).data) != out.nbytes:
                raise OutputError(f"{self._folder / name}: was cut short while the store was being written")
        return out

    def _publish(self, name: str, *arrays: np.ndarray) -> None:
        """By renaming, as a task may run twice when a worker is lost."""
        partial = self._folder / f"{uuid.uuid4().hex}.partial"
        with partial.open("wb") as file:
            for array in arrays:
                file.write(array.data)
        os.replace(partial, self._folder / name)


@kernel
def _count(columns: np.ndarray, counts: np.ndarray) -> None:
    for column in columns:
        counts[column] += 1


@kernel
def _scatter(
    offsets: np.ndarray,
    columns: np.ndarray,
    data: np.ndarray,
    first_row: int,
    cursor: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray,
) -> None:
    for row in range(len(offsets) - 1):
        for i in range(offsets[row], offsets[row + 1]):
            at = cursor[columns[i]]
            values[at], rows[at] = data[i], first_row + row
            cursor[columns[i]] = at + 1


@kernel
def _append(starts: np.ndarray, part: np.ndarray, cursor: np.ndarray, out: np.ndarray) -> bool:
    """Copy each column of `part` to its cursor. False if that does not fit."""
    for column in range(len(cursor)):
        source = part[starts[column] - starts[0] : starts[column + 1] - starts[0]]
        target = out[cursor[column] : cursor[column] + len(source)]
        if len(target) != starts[column + 1] - starts[column]:
            return False
        for i in range(len(target)):
            target[i] = source[i]
        cursor[column] += len(target)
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
