"""Many spectra pooled on a grid that is as fine as their peaks: all that the picker needs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from msifs.base.budget import once
from msifs.base.kernel import kernel
from msifs.peaks.shape import PeakShape
from msifs.readers.protocol import Batch, Matrix
from msifs.spectra.axis import Axis
from msifs.spectra.binning import Binned, Binning

COUNT, STRONG, SUM, MOMENT = range(4)  # of the centroids in a cell; the moment is about the cell's start
PROFILE_CELLS_PER_SIGMA = 2
_KNOTS, _MOST_CELLS, _STRETCH_CELLS = 4096, 4_000_000, 16_384
_STRONGER_APEX = 1.5  # all apexes that are pooled are strong; noise hardly ever makes one that is so much stronger
_MARGIN = 12  # cells beyond the range, so that a peak at its end is whole


@dataclass(frozen=True)
class Grid:
    """`places` has the place, in cells, of each of the ascending m/z values `knots`."""

    knots: np.ndarray
    places: np.ndarray

    @classmethod
    def fitting(cls, shape: PeakShape, low: float, high: float) -> "Grid":
        """A cell is a centroid's sigma wide, or half that of a profile."""
        margin = np.minimum(_MARGIN * shape.spread(np.array([low, high])) * 1e-6, 0.5)
        knots = np.geomspace(low * (1 - margin[0]), high * (1 + margin[1]), _KNOTS)
        if shape.is_narrowed:
            knots = np.union1d(knots, shape.sigma.mz.clip(knots[0], knots[-1]))
        spread = shape.spread(knots)
        spread = np.minimum(spread[1:], spread[:-1]) if shape.is_narrowed else spread[1:]
        widths = spread * knots[1:] * 1e-6 / (PROFILE_CELLS_PER_SIGMA if shape.step else 1)
        places = np.append(0, np.cumsum(np.diff(knots) / widths))
        return cls(knots, places * np.clip(np.ceil(places[-1]), 1, _MOST_CELLS) / places[-1])

    @classmethod
    def of_channels(cls, mz: np.ndarray, reach: np.ndarray) -> "Grid":
        """A cell for each of these ascending values."""
        edges = np.concatenate([mz[:1] - reach[:1], Axis.native(mz).edges[1:-1], mz[-1:] + reach[-1:]])
        return cls(edges, np.arange(len(edges), dtype=np.float64))

    def __len__(self) -> int:
        return round(self.places[-1])

    def mz(self, places: np.ndarray) -> np.ndarray:
        return np.interp(places, self.places, self.knots)

    def place(self, mz: np.ndarray) -> np.ndarray:
        return np.interp(mz, self.knots, self.places)

    @once
    def axis(self) -> Axis:
        edges = self.mz(np.arange(len(self) + 1))
        return Axis(edges, (edges[:-1] + edges[1:]) / 2)


@dataclass(frozen=True)
class Evidence:
    cells: np.ndarray  # those that have a centroid, or an apex of a profile: a strong one, unless they are sparse
    table: np.ndarray  # [such a cell, column]
    profile: np.ndarray  # the sum of all profiles, in every cell; empty for centroids
    contrast: np.ndarray  # the even rows' profiles less the odd ones': the noise of that sum, without its peaks
    spectra: np.ndarray  # their number

    def column(self, column: int, grid: Grid) -> np.ndarray:
        out = np.zeros(len(grid), np.float32)
        out[self.cells] = self.table[:, column]
        return out


class EvidencePool:
    """`prepare` clean spectra in any thread, and `add` the results one after another."""

    def __init__(
        self, shape: PeakShape, grid: Grid, shared_mz: np.ndarray | None = None, dtype: Any = np.float32
    ) -> None:
        """With `shared_mz`, which all spectra then have, they are added before they are binned."""
        self._shape, self._grid, self._spectra = shape, grid, 0
        self._table = np.zeros((len(grid), 4), dtype)
        self._shared = shared_mz if shape.step else None
        self._halves = np.zeros((2, 0 if not shape.step else len(grid) if shared_mz is None else len(shared_mz)))
        self._strong = shape.strong(grid.knots) * (_STRONGER_APEX if shape.step else 1)

    def prepare(self, batch: Batch, rows: slice | np.ndarray) -> tuple[Any, ...]:
        is_odd = np.r_[rows] % 2 == 1
        centroids = self._shape.centroids(batch, only_strong=not self._shape.is_sparse)
        places, strong = np.empty(len(centroids.mz)), np.empty(len(centroids.mz), bool)
        grid = self._grid.knots, self._grid.places, self._strong
        _locate(centroids.mz, centroids.intensity, *grid, *self._lookup, places, strong)
        halves = [self._summed(batch.spectra(np.flatnonzero(each))) for each in (~is_odd, is_odd) if self._shape.step]
        return centroids.offsets, places, centroids.intensity, strong, halves

    def add(self, prepared: tuple[Any, ...]) -> None:
        offsets, *centroids, halves = prepared
        _add(offsets, *centroids, self._table)
        self._spectra += len(offsets) - 1
        for half, total in zip(halves, self._halves, strict=False):
            if isinstance(half, Binned):
                half.add_to(total)
            else:
                total += half

    def finish(self) -> dict[str, np.ndarray]:
        halves, cells = self._halves, np.flatnonzero(self._table[:, COUNT]).astype(np.int32)
        if self._shared is not None:
            halves = np.zeros((2, len(self._grid)))
            self._binning.fill(Matrix(self._shared, self._halves), halves)
        sums = {"profile": halves[0] + halves[1], "contrast": halves[0] - halves[1]}
        return {"cells": cells, "table": self._table[cells], **sums, "spectra": np.array(self._spectra)}

    def _summed(self, profiles: Batch) -> Binned | np.ndarray:
        if self._shared is None:
            return self._binning(profiles)
        if len(profiles.intensity) == len(profiles) * len(self._shared):
            return profiles.intensity.reshape(len(profiles), len(self._shared)).sum(axis=0)
        # Odd points were dropped.
        return np.bincount(np.searchsorted(self._shared, profiles.mz), profiles.intensity, len(self._shared))

    @once
    def _lookup(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The slope after each knot; a knot at or below each even step of m/z; and those steps per unit."""
        knots = self._grid.knots
        scale = 2 * len(knots) / (knots[-1] - knots[0])
        guide = np.searchsorted(knots, knots[0] + np.arange(2 * len(knots) + 1) / scale, "right").astype(np.int32) - 2
        return np.diff(self._grid.places) / np.diff(knots), guide, scale

    @once
    def _binning(self) -> Binning:
        step = self._shape.step
        assert step is not None
        sizes = step.values * step.mz * 1e-6
        power = float(np.clip(np.polyfit(np.log(step.mz), np.log(sizes), 1)[0], 0, 2)) if np.ptp(step.mz) > 1 else 0.0
        return Binning(self._grid.axis, np.float64, (1.01 * float((sizes / step.mz**power).max()), power))


@kernel
def _locate(
    mz: np.ndarray,
    intensity: np.ndarray,
    knots: np.ndarray,
    places: np.ndarray,
    limits: np.ndarray,
    slopes: np.ndarray,
    guide: np.ndarray,
    scale: float,
    out: np.ndarray,
    strong: np.ndarray,
) -> None:
    """Each point's place on the grid, or -1 outside it."""
    first = knots[0]
    for i in range(len(mz)):
        out[i] = -1.0
        if first <= mz[i] < knots[-1] and intensity[i] > 0:
            knot = np.uint64(max(guide[np.uint64((mz[i] - first) * scale)], 0))
            for _ in range(2):  # mostly enough, and without a branch
                knot += np.uint64(knots[knot + np.uint64(1)] <= mz[i])
            while knots[knot + np.uint64(1)] <= mz[i]:
                knot += np.uint64(1)
            out[i], strong[i] = places[knot] + (mz[i] - knots[knot]) * slopes[knot], intensity[i] > limits[knot]


@kernel
def _add(offsets: np.ndarray, places: np.ndarray, intensity: np.ndarray, strong: np.ndarray, table: np.ndarray) -> None:
    """A stretch of the table at a time, so that it is in the processor's cache for all spectra."""
    cursors = offsets[:-1].copy()
    for end in range(_STRETCH_CELLS, len(table) + 2 * _STRETCH_CELLS, _STRETCH_CELLS):
        for spectrum in range(len(cursors)):
            i, stop = np.uint64(cursors[spectrum]), np.uint64(offsets[spectrum + 1])
            while i < stop and places[i] < end:
                if places[i] >= 0:
                    cell = np.uint64(min(places[i], len(table) - 1))
                    table[cell, COUNT] += np.float32(1)
                    table[cell, STRONG] += np.float32(strong[i])
                    table[cell, SUM] += np.float32(intensity[i])
                    table[cell, MOMENT] += np.float32(intensity[i] * (places[i] - cell))
                i += np.uint64(1)
            cursors[spectrum] = i
