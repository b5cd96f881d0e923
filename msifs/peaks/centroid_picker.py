"""The peaks in pooled centroids: what noise would not have made, each with a window of its own."""

from typing import NamedTuple

import numpy as np

from msifs.peaks import curves
from msifs.peaks.evidence import COUNT, MOMENT, STRONG, SUM, Evidence, Grid
from msifs.peaks.shape import PeakShape

_SMOOTH = np.array([0.25, 0.5, 0.25])
SADDLE_REACH = 12  # sigmas
FEW_SPECTRA = 3  # with fewer, nothing can be seen to recur
_BLOCK_CELLS = 512


class Peaks(NamedTuple):
    """Columns, in m/z order."""

    mz: np.ndarray
    low: np.ndarray
    high: np.ndarray
    snr: np.ndarray
    strength: np.ndarray  # the sum of all spectra
    floor: np.ndarray  # a spectrum has the peak if its sum in the window is above this

    def only(self, chosen: np.ndarray) -> "Peaks":
        return Peaks(*(column[chosen] for column in self))

    def strongest(self, count: int) -> "Peaks":
        return self.only(np.sort(np.argsort(-self.strength, kind="stable")[:count]))

    def within_ppm(self, ppm: float) -> "Peaks":
        """With this half-width, and without those whose window would overlap a stronger one's."""
        tolerance = self.mz * ppm * 1e-6
        windows = self._replace(low=self.mz - tolerance, high=self.mz + tolerance)
        return windows.only(curves.apart(self.mz, self.strength, tolerance))


def channels(evidence: Evidence, grid: Grid, mz: np.ndarray, shape: PeakShape) -> Peaks:
    """Where each point stands for a peak, every one that has signal is one."""
    cells, mz = evidence.cells, mz[evidence.cells]
    reach, unknown = mz * shape.window(mz) * 1e-6, np.full(len(mz), np.inf)
    low, high = np.maximum(mz - reach, grid.mz(cells)), np.minimum(mz + reach, np.nextafter(grid.mz(cells + 1), 0))
    return Peaks(mz, low, high, unknown, evidence.table[:, SUM].astype(np.float64), np.zeros(len(mz)))


def in_centroids(evidence: Evidence, grid: Grid, shape: PeakShape) -> Peaks:
    counts, strong, sums, moments = (evidence.column(each, grid) for each in (COUNT, STRONG, SUM, MOMENT))
    density = curves.filtered(counts, _SMOOTH)
    if evidence.spectra < FEW_SPECTRA:
        places = curves.maxima(curves.filtered(sums, _SMOOTH))
    else:  # an ion in a few pixels adds little to the noise's count, but much to that of strong points
        places = np.union1d(crowded(counts, 1), crowded(strong, 1))
    jumps = shape.drift_range / shape.spread(grid.mz(places)) * 0.55
    places = places[curves.apart(places, curves.filtered(sums, _SMOOTH)[places], np.maximum(jumps, 1.0))]

    quiet = curves.away_from(places, len(grid), 6)
    expected = curves.mean_by_blocks(counts, quiet, _BLOCK_CELLS, places)
    mean_noise = sums[quiet].sum() / max(counts[quiet].sum(), 1)
    noise = (
        shape.noise(grid.mz(places)) if shape.noise.values.max() > 1e-300 else mean_noise
    )  # the sample had too little
    noise = np.zeros(len(places)) + noise * (counts[quiet].sum() >= 20)
    first, last = curves.valleys(density, places)
    near = (places[:, None] + np.arange(-3, 4)).clip(0, len(grid) - 1)
    own = (near >= np.floor(first)[:, None]) & (near < np.ceil(last)[:, None]) & (np.diff(near, prepend=-1) > 0)
    total, count = (sums[near] * own).sum(axis=1, dtype=float), (counts[near] * own).sum(axis=1, dtype=float)
    centres = places + ((moments[near] + sums[near] * (near - places[:, None])) * own).sum(axis=1, dtype=float) / total
    stray = np.minimum(expected * own.sum(axis=1), count - 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        snr = np.where(noise > 0, np.maximum(total - stray * mean_noise, 0) / (count - stray) / noise, np.inf)

    mz = grid.mz(centres)
    reach = mz * shape.window(mz) * 1e-6
    low = _widened(grid.place(mz - reach), -1, first, counts, expected)
    high = _widened(grid.place(mz + reach), 1, last, counts, expected)
    return bounded(grid, mz, low, high, first, last, snr, total, np.zeros(len(mz)))


def crowded(counts: np.ndarray, cells: int) -> np.ndarray:
    """Where more points meet than chance would put there. `cells` make a sigma."""
    density, box = curves.filtered(counts, _SMOOTH), 2 * cells + 1
    places = curves.maxima(density)
    # A few points may straddle the middle, so a wider box gets its chance too.
    met = {size: curves.filtered(counts, np.ones(size))[places].astype(float) for size in (box, box + 2 * cells)}
    wide = met[box + 2 * cells] >= 2
    places, met = places[wide], {size: each[wide] for size, each in met.items()}
    saddles = np.maximum(curves.saddles(density, places, SADDLE_REACH * cells), 0)
    usual = curves.from_blocks(np.quantile(curves.by_blocks(counts, _BLOCK_CELLS), 0.5, axis=1), _BLOCK_CELLS, places)
    found = curves.poisson_surprise(met[box], box * np.maximum(usual, 0.02)) > 5
    for _ in range(3):
        quiet = curves.away_from(places[found], len(counts), 4 * cells)
        rates = [curves.mean_by_blocks(counts, quiet, size, places) for size in (_BLOCK_CELLS, 32 * _BLOCK_CELLS)]
        # A block with only a few points tells no rate, and the maximum's own must not count against it.
        own = met[box] * ~found / _BLOCK_CELLS
        rate = np.maximum.reduce([rates[0] - own - 1 / _BLOCK_CELLS, rates[1] - own / 32, saddles])
        rate = np.maximum(rate, max(counts[quiet].sum(), 1) / max(quiet.sum(), 20_000) / 2)
        surprise = np.maximum.reduce([curves.poisson_surprise(each, size * rate) for size, each in met.items()])
        found = curves.discoveries(surprise, len(counts) / cells)
    return places[found]


def _widened(edge: np.ndarray, step: int, limit: np.ndarray, counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """A peak that scatters more than most has points just beyond its window, which then grows."""
    growing = np.ones(len(edge), bool)
    for _ in range(4):
        beyond = (edge[:, None] + step * np.arange(2)).astype(int).clip(0, len(counts) - 1)
        growing &= (step * (limit - edge) > 4) & (curves.poisson_surprise(counts[beyond].sum(axis=1), 2 * expected) > 4)
        edge = edge + 2 * step * growing
    return edge


def bounded(
    grid: Grid,
    mz: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    *rest: np.ndarray,
) -> Peaks:
    """No two windows share a point."""
    low, high = grid.mz(np.maximum(low, first)), np.nextafter(grid.mz(np.minimum(high, last)), 0)
    return Peaks(np.clip(mz, low, high), low, high, *rest)
