"""The peaks in pooled profiles: in their sum, at the measured width and at wider ones, and among their apexes."""

from typing import NamedTuple

import numpy as np

from msifs.peaks import centroid_picker, curves
from msifs.peaks.centroid_picker import FEW_SPECTRA, SADDLE_REACH, WEAK_SNR, Peaks
from msifs.peaks.evidence import COUNT, MOMENT, PROFILE_CELLS_PER_SIGMA, STRONG, SUM, Evidence, Grid
from msifs.peaks.scatter import within
from msifs.peaks.shape import PeakShape

_CELLS = PROFILE_CELLS_PER_SIGMA
_WIDENINGS = 1, 2, 4  # proteins' peaks differ that much within one spectrum
_HAT_SIGMAS = 1.15
_AROUND = np.arange(-16 * _CELLS, 16 * _CELLS + 1)
_ABOVE_VALLEYS = 7.5  # deviations; noise has valleys as deep as its tops are high
_NOISE_SIGMAS = 128  # the stretch whose noise is taken as even


class _Found(NamedTuple):
    centre: np.ndarray  # in cells
    widening: np.ndarray
    snr: np.ndarray
    area: np.ndarray
    level: np.ndarray  # of the baseline
    noise: np.ndarray  # of one cell

    def only(self, chosen: np.ndarray) -> "_Found":
        return _Found(*(column[chosen] for column in self))

    def joined(self, others: "_Found") -> "_Found":
        both = _Found(*map(np.append, self, others))
        return both.only(np.argsort(both.centre))

    def distances(self, centres: np.ndarray) -> np.ndarray:
        """To the nearest of these, in cells."""
        own = np.concatenate([[-np.inf], self.centre, [np.inf]])
        after = np.searchsorted(own, centres)
        return np.minimum(centres - own[after - 1], own[after] - centres)


def in_profiles(evidence: Evidence, grid: Grid, shape: PeakShape) -> Peaks:
    curve, spectra = curves.levelled_ends(evidence.profile, 2 * _CELLS), max(int(evidence.spectra), 1)
    counts, sums = (evidence.column(each, grid) for each in (COUNT, SUM))
    found = _in_sum(curve, 1)
    for widening in _WIDENINGS[1:]:
        found = _with_wider(found, _in_sum(curve, widening))
    if spectra >= FEW_SPECTRA and shape.peaks_used and not shape.is_sparse:
        crowded = _in_a_crowd(curve, evidence.contrast)
        found = found.joined(crowded.only(found.distances(crowded.centre) > 2 * _CELLS))
    if spectra >= 3 * FEW_SPECTRA:  # a spike in one spectrum does not recur
        near = (found.centre.astype(int)[:, None] + np.arange(-2 * _CELLS, 2 * _CELLS + 1)).clip(0, len(grid) - 1)
        found = found.only((counts[near].sum(axis=1) != 1) | (sums[near].sum(axis=1) < 0.7 * found.area))
    if spectra >= FEW_SPECTRA:
        rare = _among_apexes(evidence, curve, grid, shape, found)
        # The tail of a strong peak lifts the noise on it, which then makes weak apexes.
        found = found.joined(
            rare.only(found.distances(rare.centre) > _CELLS * np.where((rare.snr > 5) | shape.is_sparse, 4, 8))
        )

    mz = grid.mz(found.centre)
    first, last = curves.valleys(curves.filtered(curve, curves.bell(_CELLS / 2)), found.centre.astype(int))
    reach = mz * (shape.window(mz) + shape.still_window(mz) * (found.widening - 1)) * 1e-6
    low, high = np.maximum(grid.place(mz - reach), first), np.minimum(grid.place(mz + reach), last)
    floor = (found.level * (high - low) + 3 * found.noise * np.sqrt(spectra * (high - low))) / spectra
    peaks = centroid_picker.bounded(grid, mz, low, high, first, last, found.snr, found.area, np.maximum(floor, 0))
    return centroid_picker.across_drift(peaks, shape)


def _in_sum(curve: np.ndarray, widening: int) -> _Found:
    """The maxima of a hat's answer that stand above both its noise and their saddles."""
    sigma, block = _CELLS * widening, _CELLS * _NOISE_SIGMAS * widening
    weights = curves.hat(_HAT_SIGMAS * sigma)
    answer = curves.filtered(curve, weights)
    tops = curves.maxima(answer)
    tops = tops[(tops >= sigma) & (tops < len(curve) - sigma)]
    heights = answer[tops] - np.maximum(curves.saddles(answer, tops, SADDLE_REACH * sigma), 0)
    # Rounding leaves ripples on a profile that has no noise at all.
    least = 1e-5 * np.abs(curve[tops]) + 1e-9 * np.abs(curve).max(initial=0)
    noise = curves.from_blocks(np.quantile(np.abs(curves.by_blocks(answer, block)), 0.3, axis=1) / 0.385, block, tops)
    # Where hardly an ion was counted, that first estimate is 0, and only the tallest can be told from the noise.
    found = heights > np.where(noise > least, 5 * noise, np.quantile(heights, 0.9) if len(tops) > 200 else least)
    for _ in range(3):  # the noise is what lies between the peaks that it lets through
        # The taller a peak, the further the troughs beside it reach.
        tallness = np.log(np.clip(heights / np.maximum(noise, least), 1, 1e6))[found]
        quiet = curves.away_from(tops[found], len(curve), (1.55 * sigma * np.sqrt(2 * tallness + 5)).astype(int))
        near, far = (curves.mean_by_blocks(answer**2, quiet, size, tops, block // 8) for size in (block, 16 * block))
        level = curves.mean_by_blocks(curve, quiet, block, tops, block // 8)
        is_sparse = level**2 < 25 * near  # then a block may by chance have no ion
        noise = np.maximum(np.sqrt(np.where(is_sparse | (level == 0), np.maximum(near, far / 2), near)), least)
        # A few counted ions make lopsided noise, whose high values are less rare than a normal one's.
        skew = np.minimum(4 * noise / np.maximum(level, 1e-300), 8) * (curve.min(initial=0) >= 0)
        shifted = heights / noise + skew / 6
        deviations = 2 * shifted / (1 + np.sqrt(1 + 2 * skew / 3 * shifted))
        found = curves.discoveries(curves.normal_surprise(deviations), len(curve) / _CELLS)
    before, top, after = (answer[tops + step] for step in (-1, 0, 1))
    centres = tops + 0.5 + (0.5 * (before - after) / np.minimum(before + after - 2 * top, -1e-300)).clip(-0.5, 0.5)
    unit_peak = curves.bell(_HAT_SIGMAS * sigma) ** _HAT_SIGMAS**2
    gain = weights @ unit_peak / unit_peak.sum()
    widenings = np.full(len(tops), widening)
    return _Found(centres, widenings, heights / noise, top / gain, level, noise / np.linalg.norm(weights)).only(found)


def _in_a_crowd(curve: np.ndarray, contrast: np.ndarray) -> _Found:
    """The maxima that stand above their valleys, or that are sharp. Between them, only the contrast shows the noise."""
    weights, sharp, block = curves.bell(_CELLS / 2), curves.hat(0.75 * _CELLS), _CELLS * _NOISE_SIGMAS
    smooth, ripple = curves.filtered(curve, weights), curves.filtered(contrast, weights)
    ripple -= curves.filtered(ripple, curves.bell(4 * _CELLS))
    tops = curves.maxima(smooth - smooth.min(initial=0))
    tops = tops[(tops >= _CELLS) & (tops < len(curve) - _CELLS)]

    def usual(values: np.ndarray) -> np.ndarray:
        return curves.from_blocks(np.quantile(curves.by_blocks(values, block), 0.3, axis=1), block, tops)

    def noise_of(values: np.ndarray) -> np.ndarray:
        """Counted ions are the noisier the more they are, and rounding leaves ripples where there is no noise."""
        more = np.sqrt(np.clip(smooth[tops] / np.where(level > 0, level, np.inf), 1, None))
        least = 1e-3 * np.abs(smooth[tops]) + 1e-9 * np.abs(curve).max(initial=1e-290)
        return np.maximum(usual(np.abs(values)) / 0.385 * more, least)

    level, heights = usual(smooth), smooth[tops] - curves.saddles(smooth, tops, SADDLE_REACH * _CELLS)
    snr = heights / (noise := noise_of(ripple))
    # On the flank of a strong peak the valley is shallow.
    is_sharp = curves.filtered(curve, sharp)[tops] > _ABOVE_VALLEYS * noise_of(curves.filtered(contrast, sharp))
    area = heights * _CELLS * np.sqrt(2 * np.pi)
    found = _Found(tops + 0.5, np.ones(len(tops), int), snr, area, level, noise / np.linalg.norm(weights))
    return found.only((snr > _ABOVE_VALLEYS) | (is_sharp & (snr > 1)))


def _with_wider(found: _Found, wider: _Found) -> _Found:
    """A wider peak is new where none is near. It widens the only one under it, if that has much less area."""
    reach = 2.5 * _CELLS * wider.widening
    first, stop = (
        np.searchsorted(found.centre, wider.centre - reach),
        np.searchsorted(found.centre, wider.centre + reach),
    )
    alone = np.flatnonzero(stop - first == 1)
    under = first[alone]
    same = (np.abs(found.centre[under] - wider.centre[alone]) < 0.3 * reach[alone]) & (
        wider.area[alone] > 3 * found.area[under]
    )
    same &= 2 * found.widening[under] == wider.widening[alone]
    for own, other in zip(found[1:], wider[1:], strict=True):
        own[under[same]] = other[alone[same]]
    return found.joined(wider.only(found.distances(wider.centre) > 1.6 * reach))


def _among_apexes(evidence: Evidence, curve: np.ndarray, grid: Grid, shape: PeakShape, found: _Found) -> _Found:
    """An ion in a few pixels is lost in the sum of all, but not among each one's strong apexes."""
    counts, strong, sums, moments = (evidence.column(each, grid) for each in (COUNT, STRONG, SUM, MOMENT))
    tall = _sharply_crowded(strong)
    places = np.union1d(_sharply_crowded(counts), tall)
    places = places[curves.apart(places, counts[places], 1.5 * _CELLS)]
    near = (places[:, None] + np.arange(-_CELLS, _CELLS + 1)).clip(0, len(grid) - 1)
    total = sums[near].sum(axis=1, dtype=float)
    centres = places + (moments[near] + sums[near] * (near - places[:, None])).sum(axis=1, dtype=float) / total
    around = curve[(places[:, None] + _AROUND).clip(0, len(curve) - 1)]
    level = np.quantile(around, 0.4, axis=1)
    spread = np.quantile(np.abs(around - level[:, None]), 0.3, axis=1) / 0.385
    # Where the baseline is mostly 0, the usual apex is a rounding error, and the noise between the peaks tells more.
    of_cell = np.interp(centres, found.centre, found.noise) if len(found.centre) else spread
    noise = np.maximum(shape.noise(grid.mz(centres)), of_cell * np.sqrt(_CELLS / evidence.spectra))
    with np.errstate(over="ignore"):
        snr = total / counts[near].sum(axis=1) / noise
    rare = _Found(centres, np.ones(len(places), int), snr, total, level, spread)
    doubtful = (snr < WEAK_SNR) | (shape.is_sparse & (within(tall, places, 3 * _CELLS) == 0))
    if shape.step and doubtful.any():
        rare = rare.only(centroid_picker.off_the_lattice(counts, places, doubtful, grid, shape.step, _CELLS))
    return rare


def _sharply_crowded(counts: np.ndarray) -> np.ndarray:
    """Not where noise makes more apexes over a short stretch."""
    places, met = centroid_picker.crowded(counts, _CELLS), curves.filtered(counts, np.ones(2 * _CELLS + 1))
    usual = np.quantile(met[(places[:, None] + _AROUND).clip(0, len(met) - 1)], 0.4, axis=1)
    return places[curves.poisson_surprise(met[places].astype(float), 1.2 * usual) > 6]
