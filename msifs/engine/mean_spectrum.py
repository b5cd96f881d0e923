"""Many pixels' binned spectra as one: their mean and their maximum."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from msifs.base import cache
from msifs.base.kernel import kernel
from msifs.base.ragged import joined, offsets_of, partition
from msifs.engine.reading.blocks import Block
from msifs.engine.reading.source import BLOCK_POINTS
from msifs.readers.protocol import Batch
from msifs.spectra.binning import Binned, Binning, Dense
from msifs.spectra.clean import adjust

_SUM, _MAXIMUM, _COUNT = range(3)
_STRETCH_BINS, _STRETCH_COLUMNS = 8192, 512


@dataclass(frozen=True)
class MeanAndMax:
    mean: np.ndarray
    maximum: np.ndarray
    offsets: np.ndarray  # where each row of the sparse table starts


class _Rows(NamedTuple):
    dense: Dense
    filled: np.ndarray  # how many bins of each are not 0


class MeanCollector:
    """Adds in the order of rows, as a copy does. `chosen` is a mask of the rows that count, or None."""

    def __init__(
        self, served: Callable[[Block], Batch], binning: Binning, weights: np.ndarray, chosen: Any, divisors: Any
    ) -> None:
        self._served, self._binning, self._weights = served, binning, weights
        self._chosen, self._divisors = chosen, divisors
        self._bins = np.tile([0.0, -np.inf, 0.0], (len(self._binning.axis), 1))  # one cache line serves all three
        self._counts: list[np.ndarray] = []

    def visit(self, block: Block) -> Iterable[Binned | _Rows]:
        batch, weights = self._served(block), self._weights[block.rows]
        if self._divisors is not None:
            batch = adjust(batch, None, self._divisors[block.rows])
        if self._chosen is not None:
            kept = np.flatnonzero(self._chosen[block.rows])
            batch, weights = batch.spectra(kept), weights[kept]
        if dense := self._binning.columns(batch):
            with np.errstate(over="ignore"):
                rounded = dense._replace(values=np.ascontiguousarray(dense.values, self._binning.dtype))
            return [_Rows(rounded, np.array([np.count_nonzero(row) for row in dense.values != 0], np.int64))]
        parts = partition(weights, 4 * BLOCK_POINTS)
        binned = (self._binning(batch.spectra(part)) for part in parts)
        # Coarse profiles on a fine axis swell, and are then binned only as they are collected.
        return binned if len(parts) > 1 else list(binned)

    def collect(self, result: Iterable[Binned | _Rows]) -> None:
        for each in result:
            if isinstance(each, Binned):
                _add(*each, self._bins)
                self._counts.append(np.diff(each.offsets))
            else:
                _add_rows(each.dense.values, self._bins[each.dense.first :])
                self._counts.append(each.filled)

    def finish(self) -> cache.Arrays:
        counts, (total, maximum, filled) = joined(self._counts, np.int64), self._bins.T
        return {
            "mean": total / len(counts),
            "maximum": np.where(filled < len(counts), np.maximum(maximum, 0), maximum),
            "offsets": offsets_of(counts),
        }


@kernel
def _add(offsets: np.ndarray, bins: np.ndarray, values: np.ndarray, table: np.ndarray) -> None:
    """A stretch of the table at a time, so that it is in the processor's cache for all spectra."""
    cursors = offsets[:-1].copy()
    for end in range(_STRETCH_BINS, len(table) + _STRETCH_BINS, _STRETCH_BINS):
        for spectrum in range(len(cursors)):
            i, stop = np.uint64(cursors[spectrum]), np.uint64(offsets[spectrum + 1])
            while i < stop and bins[i] < end:
                at, value = np.uint64(bins[i]), np.float64(values[i])
                table[at, _SUM] += value
                table[at, _MAXIMUM] = value if value > table[at, _MAXIMUM] else table[at, _MAXIMUM]
                table[at, _COUNT] += 1
                i += np.uint64(1)
            cursors[spectrum] = i


@kernel
def _add_rows(values: np.ndarray, table: np.ndarray) -> None:
    """A stretch of the table is copied to plain arrays, on which the loop is vectorized."""
    totals, maxima = np.empty(_STRETCH_COLUMNS), np.empty(_STRETCH_COLUMNS)
    for first in range(0, values.shape[1], _STRETCH_COLUMNS):
        part = table[first : min(first + _STRETCH_COLUMNS, values.shape[1])]
        for i in range(len(part)):
            totals[i], maxima[i] = part[i, _SUM], part[i, _MAXIMUM]
        for row in range(len(values)):
            own = values[row][first:]
            for i in range(len(part)):
                value = own[i] + 0.0
                totals[i] += value
                maxima[i] = value if value > maxima[i] else maxima[i]
        for i in range(len(part)):
            part[i, _SUM], part[i, _MAXIMUM], part[i, _COUNT] = totals[i], maxima[i], part[i, _COUNT] + len(values)
