"""What the first pass learns about a source, whatever it was started for."""

from dataclasses import dataclass

import numpy as np

from msifs.base import cache
from msifs.engine.source import Source
from msifs.readers.protocol import Batch
from msifs.resample.clean import Cleaned, ranks

_POINTS_PER_CELL = 6


@dataclass(frozen=True)
class Survey:
    totals: np.ndarray  # as `Cleaned` has them, for every row
    ends: np.ndarray  # the lowest and highest m/z
    dropped: np.ndarray  # the number of points that are no numbers
    bounds: np.ndarray  # m/z values; empty where the stored spectra cannot be bisected
    ranks: np.ndarray  # [bound, row]: the number of stored points below the bound

    @classmethod
    def load(cls, entry: cache.Entry) -> "Survey | None":
        arrays = entry.load("survey")
        return cls(**arrays) if arrays else None


class Surveyor:
    """Visit every block with it, then `finish`."""

    def __init__(self, source: Source) -> None:
        self._source = source
        description, pixels = source.description, source.pixels
        self._totals = np.zeros((len(pixels), 4))
        self._blocks: list[tuple[float, float, int]] = []
        self._sorted = description.sliceable and len(pixels.spectra) == len(pixels) and shared_axis(source) is None
        dtype = np.dtype(np.uint16 if pixels.points.max() < 2**16 else np.uint32)
        cells = min(source.points // _POINTS_PER_CELL, source.budget.capacity // 4 // dtype.itemsize) // len(pixels)
        self._bounds = source.quantiles(max(1, min(cells, 4096))) if self._sorted else np.empty(0)
        self._ranks = np.empty((len(self._bounds), len(pixels)), dtype)

    def __call__(self, rows: slice, stored: Batch, cleaned: Cleaned) -> None:
        batch = cleaned.batch
        self._totals[rows] = cleaned.totals
        self._blocks.append((*ends(batch), cleaned.dropped))
        if self._sorted and (batch.mz is stored.mz or _ascending(stored)):
            self._ranks[:, rows] = ranks(stored, self._bounds).T
        else:
            self._sorted = False

    def finish(self) -> Survey:
        low, high, dropped = np.array(self._blocks).T
        cells = slice(None if self._sorted else 0)
        return Survey(
            self._totals,
            np.array([low.min(), high.max()]),
            np.array(int(dropped.sum())),
            self._bounds[cells],
            self._ranks[cells],
        )


def ends(batch: Batch) -> tuple[float, float]:
    """The lowest and highest m/z of clean spectra; infinities if they are empty."""
    filled = np.diff(batch.offsets) > 0
    first, last = batch.mz[batch.offsets[:-1][filled]], batch.mz[batch.offsets[1:][filled] - 1]
    return float(first.min(initial=np.inf)), float(last.max(initial=-np.inf))


def shared_axis(source: Source) -> np.ndarray | None:
    """The axis of all spectra, where a bisection of it says which of their bytes to read."""
    mz = source.description.shared_mz
    return mz if mz is not None and source.description.sliceable and (mz[1:] >= mz[:-1]).all() else None


def _ascending(batch: Batch) -> bool:
    falls = np.flatnonzero(~(batch.mz[1:] >= batch.mz[:-1])) + 1
    return bool(np.isin(falls, batch.offsets).all() and not np.isnan(batch.mz).any())
