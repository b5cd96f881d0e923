"""The peaks in pooled centroids: what noise would not have made, each with a window of its own."""

from typing import NamedTuple

import numpy as np

from msifs.base.ragged import ranges
from msifs.peaks import curves
from msifs.peaks.curves import Trend
from msifs.peaks.evidence import COUNT, MOMENT, STRONG, SUM, Evidence, Grid
from msifs.peaks.scatter import MANY_SPECTRA, within
from msifs.peaks.shape import PeakShape

_SMOOTH = np.array([0.25, 0.5, 0.25])
SADDLE_REACH = 12  # sigmas
FEW_SPECTRA = 3  # with fewer, nothing can be seen to recur
WEAK_SNR = 2  # a peak below this has only its recurring to show
_BLOCK_CELLS = 512
_COARSE = 4  # cells that make a wider one
_HUMP = 3  # times as dense as what follows
_OWN_SIGMAS = 4.5
_MOST_SHARE = 1.1  # of the spectra, for the parts of one ion together
_FEW_POINTS, _SPLIT_SURPRISE = 12, 5.0
_STEPS = (2, 4.0), (4, 6.0), (8, 6.0), (16, 7.0)  # cells by which a window may grow, and the surprise that it takes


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
    mz = mz[evidence.cells]
    reach, unknown = mz * shape.window(mz) * 1e-6, np.full(len(mz), np.inf)
    between = np.concatenate([[0], (mz[:-1] + mz[1:]) / 2, [np.inf]])[: len(mz) + 1]
    low, high = np.maximum(mz - reach, between[:-1]), np.minimum(mz + reach, np.nextafter(between[1:], 0))
    return Peaks(mz, low, high, unknown, evidence.table[:, SUM].astype(np.float64), np.zeros(len(mz)))


def in_centroids(evidence: Evidence, grid: Grid, shape: PeakShape) -> Peaks:
    counts, strong, sums, moments = (evidence.column(each, grid) for each in (COUNT, STRONG, SUM, MOMENT))
    density, totals = curves.filtered(counts, _SMOOTH), _Totals(evidence)
    scatters = evidence.spectra >= FEW_SPECTRA and not shape.is_aligned
    if evidence.spectra < FEW_SPECTRA:
        places = curves.maxima(curves.filtered(sums, _SMOOTH))
    else:  # an ion in a few pixels adds little to the noise's count, but much to that of strong points
        places = np.union1d(crowded(counts, 1), crowded(strong, 1))
    places = places[curves.apart(places, curves.filtered(sums, _SMOOTH)[places], 1.0)]
    if scatters:
        places = _without_fragments(_with_scattered(places, counts, strong, totals), density, totals)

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
    # Among many stray points, that ratio is unsure.
    doubtful = (snr < WEAK_SNR) | ((stray > count / 3) & (total < mean_noise * (count + 5 * np.sqrt(count))))

    mz = grid.mz(centres)
    reach = mz * shape.window(mz) * 1e-6
    low, high = np.maximum(grid.place(mz - reach), first), np.minimum(grid.place(mz + reach), last)
    if scatters:
        wider = low, high
        if evidence.spectra < MANY_SPECTRA:  # each point matters, and one stray point proves nothing
            reach = _OWN_SIGMAS * totals.sigmas(low, high)
            wider = np.clip(centres - reach, first, low), np.clip(centres + reach, high, last)
        wider = _widened(*wider, first, last, totals, _rates(counts, strong, places))
        grown = (wider[0] < low) | (wider[1] > high) | (shape.drift_range > 0)
        low, high = wider
        inside = totals.between(np.floor(low), np.ceil(high))
        mz = np.where(grown, grid.mz(inside[MOMENT] / inside[SUM]), mz)
        total = np.where(grown, inside[SUM], total)
    peaks = bounded(grid, mz, low, high, first, last, snr, total, np.zeros(len(mz)))
    shares = (count - stray) / max(evidence.spectra, 1)
    if shape.lattice and evidence.spectra >= FEW_SPECTRA and doubtful.any():
        kept = off_the_lattice(counts, places, doubtful, grid, shape.lattice, 1)
        peaks, shares = peaks.only(kept), shares[kept]
    return across_drift(peaks, shape, shares)


def across_drift(peaks: Peaks, shape: PeakShape, shares: np.ndarray | None = None) -> Peaks:
    """An ion whose m/z jumps, as between two sections, makes several peaks. They become one that holds them all.

    `shares` is how many of the spectra have each. Peaks that the same spectra have are two ions.
    """
    if not shape.drift_range or len(peaks.mz) < 2:
        return peaks
    places, owner = np.log(peaks.mz) * 1e6, np.full(len(peaks.mz), -1)
    stops = np.searchsorted(places, places + 1.1 * shape.drift_range + shape.sigma(peaks.mz), "right")
    if shares is not None:
        so_far = np.cumsum(shares)
        room = np.searchsorted(so_far, so_far - shares + _MOST_SHARE, "right")
        stops = np.minimum(stops, np.maximum(room, np.arange(len(stops)) + 1))
    for at in np.argsort(-peaks.strength, kind="stable").tolist():
        if owner[at] < 0:  # the strongest run of free peaks that has this one, and that the drift can span
            runs, start = [], at
            while start >= 0 and stops[start] > at and owner[start] < 0:
                stop = start + int(np.append(owner[start : stops[start]] >= 0, True).argmax())
                runs.append((peaks.strength[start:stop].sum(), start, stop))
                start -= 1
            _, start, stop = max(runs)
            owner[start:stop] = start
    starts = np.unique(owner)
    ends, weights = np.append(starts[1:], len(owner)) - 1, np.maximum(peaks.strength, 1e-300)
    mz = np.add.reduceat(peaks.mz * weights, starts) / np.add.reduceat(weights, starts)
    # Each part's window allows for the whole drift, of which the parts now show some.
    shown = (peaks.mz[ends] - peaks.mz[starts]).clip(max=mz * (shape.window(mz) - shape.still_window(mz)) * 1e-6)
    reach = mz * shape.window(mz) * 1e-6
    low = np.maximum(peaks.low[starts], np.minimum(peaks.low[starts], peaks.mz[starts] - reach) + shown)
    high = np.minimum(peaks.high[ends], np.maximum(peaks.high[ends], peaks.mz[ends] + reach) - shown)
    snr, floor = np.maximum.reduceat(peaks.snr, starts), np.add.reduceat(peaks.floor, starts)
    return Peaks(np.clip(mz, low, high), low, high, snr, np.add.reduceat(peaks.strength, starts), floor)


def crowded(counts: np.ndarray, cells: int) -> np.ndarray:
    """Where more points meet than chance would put there. `cells` make a sigma."""
    density, box = curves.filtered(counts, _SMOOTH), 2 * cells + 1
    places = curves.maxima(density)
    # A few points may straddle the middle, so a wider box gets its chance too.
    padded = np.pad(counts, 1)  # or a point in the last cell would count several times
    met = {size: curves.filtered(padded, np.ones(size))[places + 1].astype(float) for size in (box, box + 2 * cells)}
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
        # A short grid may have hardly a point of noise by chance.
        stray = max(counts[quiet].sum() / 2, 2 if len(counts) < 4 * _BLOCK_CELLS else 0.5)
        rate = np.maximum(rate, stray / max(quiet.sum(), _BLOCK_CELLS // 4))
        surprise = np.maximum.reduce([curves.poisson_surprise(each, size * rate) for size, each in met.items()])
        found = curves.discoveries(surprise, len(counts) / cells)
    return places[found]


def off_the_lattice(
    counts: np.ndarray, places: np.ndarray, doubtful: np.ndarray, grid: Grid, step: Trend, cells: int
) -> np.ndarray:
    """Which places to keep. Where m/z values come in steps, noise meets at each, and a doubtful one must have more."""
    mz, box = grid.mz(places), 4 * cells + 1
    steps = mz * step(mz) * 1e-6 / np.maximum(grid.mz(places + 1) - mz, 1e-300)
    quiet = curves.away_from(places[~doubtful], len(counts), 4 * cells)
    lit = np.flatnonzero(counts)
    quiet[: lit[0]] = quiet[lit[-1] + 1 :] = False  # nothing was measured there
    near, far = (curves.mean_by_blocks(counts, quiet, size * _BLOCK_CELLS, places) for size in (1, 32))
    surprise = np.zeros(len(places))
    for size in (box - 2 * cells, box):
        met = counts[(places[:, None] + np.arange(size) - size // 2).clip(0, len(counts) - 1)].sum(axis=1, dtype=float)
        rate = np.maximum(near - met / _BLOCK_CELLS * (steps < size), far)
        surprise = np.maximum(surprise, curves.poisson_surprise(met, rate * (size + steps)))
    return ~doubtful | curves.discoveries(np.where(doubtful, surprise, np.inf), len(counts))


class _Totals:
    """The evidence of any stretch of cells. Its moment is about the grid's start."""

    def __init__(self, evidence: Evidence) -> None:
        self.cells, self._table, self.spectra = evidence.cells, evidence.table, int(evidence.spectra)

    def between(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """`[column, stretch]`"""
        members, owners = self._members(start, stop)
        columns = self._table[members].T.astype(np.float64)
        columns[MOMENT] += columns[SUM] * self.cells[members]
        return np.array([np.bincount(owners, column, len(start)) for column in columns], float)

    def sigmas(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """Of the intensity in each stretch, in cells."""
        members, owners = self._members(np.floor(start), stop)
        away, weights = self.cells[members] - start[owners], self._table[members, SUM]
        total, first, second = (np.bincount(owners, weights * away**power, len(start)) for power in range(3))
        return np.sqrt(np.maximum(second * total - first**2, 0)) / np.maximum(total, 1e-300)

    def _members(self, start: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first, end = (np.searchsorted(self.cells, np.ceil(each).astype(self.cells.dtype)) for each in (start, stop))
        sizes = np.maximum(end - first, 0)
        return ranges(first, sizes), np.repeat(np.arange(len(first)), sizes)

    def scatter(self, start: float, stop: float) -> tuple[float, float]:
        """The number of points, and the sum of their squared distances from their mean."""
        members, _ = self._members(np.array([start]), np.array([stop]))
        cells, counts = self.cells[members] - start, self._table[members, COUNT].astype(float)
        return counts.sum(), counts @ (cells - counts @ cells / max(counts.sum(), 1)) ** 2


def _rates(counts: np.ndarray, strong: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Of stray points in a cell around each peak, and of strong ones. The tails of a peak must not count."""
    quiet = curves.away_from(places, len(counts), 6)
    far = curves.away_from(places, len(counts), 10 * _COARSE)
    quiet = far if 4 * far.sum() > quiet.sum() else quiet
    rates = [
        np.maximum(*(curves.mean_by_blocks(each, quiet, size * _BLOCK_CELLS, places) for size in (1, 32)))
        for each in (counts, strong)
    ]
    return np.maximum(rates, 0.5 / max(quiet.sum(), _BLOCK_CELLS))


def _with_scattered(places: np.ndarray, counts: np.ndarray, strong: np.ndarray, totals: _Totals) -> np.ndarray:
    """An ion that scatters several times as far as most is crowded only in wider cells."""
    for column, fine in ((STRONG, strong), (COUNT, counts)):
        coarse = np.bincount(totals.cells // _COARSE, fine[totals.cells], len(fine) // _COARSE + 1).astype(np.float32)
        new = crowded(coarse, 1) * _COARSE + _COARSE // 2
        new = new[within(places, new, 5 * _COARSE) == 0]
        inner, outer = (totals.between(new - size, new + size)[column] for size in (4 * _COARSE, 12 * _COARSE))
        # A hump of chemical noise has no such edges, or more than a point in each spectrum.
        new = new[(outer < 1.5 * inner) & (inner > FEW_SPECTRA) & (inner <= 1.2 * totals.spectra)]
        around = (new[:, None] + np.arange(-2 * _COARSE, 2 * _COARSE)).clip(0, len(fine) - 1)
        places = np.union1d(places, around[np.arange(len(new)), fine[around].argmax(axis=1)])
    return places


def _without_fragments(places: np.ndarray, density: np.ndarray, totals: _Totals) -> np.ndarray:
    """The few points of an ion may fall in clumps. Two are one peak unless two bells explain them much better."""
    while len(places) > 1:
        first, last = curves.valleys(density, places)
        first, last = np.maximum(first, places - 3 * _COARSE), np.minimum(last, places + 3 * _COARSE + 1)
        points, kept = totals.between(first, last)[COUNT], np.ones(len(places), bool)
        doubtful = (np.diff(places) <= 6 * _COARSE) & (points[:-1] + points[1:] <= totals.spectra)
        for at in np.flatnonzero(doubtful & (np.minimum(points[:-1], points[1:]) <= _FEW_POINTS)).tolist():
            (one, own), (other, others) = (totals.scatter(first[each], last[each]) for each in (at, at + 1))
            both, together = totals.scatter(first[at], last[at + 1])
            if kept[at] and one and other:
                gain = both / 2 * np.log(max(together, both) / max(own + others, both))
                if gain + one * np.log(one / (one + other)) + other * np.log(other / (one + other)) < _SPLIT_SURPRISE:
                    kept[at + int(one >= other)] = False
        if kept.all():
            break
        places = places[kept]
    return places


def _widened(
    low: np.ndarray,
    high: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    totals: _Totals,
    rates: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """A window grows while more points lie beyond it than chance explains, and it lacks some spectra's."""
    low, high, growing = low.copy(), high.copy(), np.arange(len(low))
    for _ in range(8):
        # Part of a cell may lie outside, so only whole ones count as held.
        start, stop = np.ceil(low[growing]), np.floor(high[growing])
        inside, (rate, strong_rate) = totals.between(start, stop), rates[:, growing]
        lacks = inside[COUNT] - rate * (stop - start) < totals.spectra + 3 * np.sqrt(rate * (stop - start))
        lacks &= inside[STRONG] < totals.spectra + 3 * strong_rate * (stop - start)
        grown = np.zeros(len(growing), bool)
        for edges, edge, side in ((low, start, -1), (high, stop, 1)):
            best = np.zeros(len(growing))
            for size, needed in _STEPS:
                end, far = (np.clip(edge + side * each, first[growing], last[growing]) for each in (size, size + 16))
                beyond, after = (totals.between(*np.sort(each, axis=0)) for each in ((edge, end), (end, far)))
                # An ion's points come to an end, and those of a hump of chemical noise go on.
                going_on = _HUMP * (after - 1) / np.maximum(np.abs(far - end), 1)
                surprise = np.maximum(
                    curves.poisson_surprise(beyond[COUNT], size * np.maximum(rate, going_on[COUNT])),
                    curves.poisson_surprise(beyond[STRONG], size * np.maximum(strong_rate, going_on[STRONG])),
                )
                better = lacks & (surprise > np.maximum(best, needed)) & (beyond[SUM] > 1e-3 * inside[SUM])
                stray = rate * (stop - start + size)  # an ion has no more than a point in each spectrum
                better &= inside[COUNT] + beyond[COUNT] - stray < totals.spectra + 3 * np.sqrt(stray)
                better &= (side * (end - edges[growing]) > 0) & (np.abs(far - end) >= 2)
                edges[growing[better]], best, grown = end[better], np.where(better, surprise, best), grown | better
        growing = growing[grown]
    return low, high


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
