"""How far centroids scatter from spectrum to spectrum, and how much of that is a drift of whole spectra."""

from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from msifs.base.ragged import offsets_of, ranges
from msifs.peaks.curves import apart
from msifs.readers.protocol import Batch
from msifs.spectra.recalibration import SEARCH_PPM, Anchors, factors

NO_SCATTER_PPM = 0.03  # below this, the values are the same but for rounding
MANY_SPECTRA = 16
_STRONGEST = 60  # points of each spectrum, for a first estimate
_BELL_SIGMAS = 2.0
_DECOY_PPM = 13_607.0  # matches after this shift are chance
_MOST_CLUSTERS, _MOST_ANCHORS = 600, 150


class Clusters(NamedTuple):
    """Peaks that recur, and stand clear of their surroundings."""

    mz: np.ndarray
    sigma: np.ndarray  # ppm
    points: np.ndarray
    total: np.ndarray  # of the intensities

    def anchors(self) -> Anchors:
        best = np.sort(np.lexsort((self.total, self.points))[-_MOST_ANCHORS:])
        mz, sigma = self.mz[best], self.sigma[best]
        sigma = np.maximum(sigma, np.median(sigma) / 2) if len(sigma) else sigma
        return Anchors(mz, mz, sigma, np.zeros(len(mz)), _radius(sigma), 3 if len(mz) > 3 else 2)


class Scatter(NamedTuple):
    clusters: Clusters  # without the drift
    shifts: np.ndarray  # ppm, of each spectrum; all 0 where there is no drift


def measure(batch: Batch) -> Scatter | None:
    """Of clean centroids above 0. None where nothing recurs."""
    strongest, still = _strongest(batch), np.zeros(len(batch))
    sigma = _from_neighbours(strongest)
    # A lone ion in a few spectra stands out only among the very strongest points.
    if sigma is None and len(batch) < MANY_SPECTRA:
        sigma = _from_neighbours(_strongest(strongest, 1))
    if sigma is None:
        return None
    sigma = max(sigma, NO_SCATTER_PPM / 3)
    # One spectrum is the first reference, as the pooled ones would have an ion twice if it had jumped.
    pooled = np.sort(_ppm(strongest.mz))
    recurring = within(pooled, _ppm(strongest.mz), 3 * sigma) > max(1, 0.03 * len(batch))
    merits = np.bincount(strongest.owners(), recurring, len(batch))

    def against(reference: np.integer) -> np.ndarray:
        mz = strongest.mz[recurring & (strongest.owners() == reference)]
        return Clusters(mz, np.full(len(mz), sigma), np.ones(len(mz)), np.ones(len(mz))).anchors().shifts(strongest)

    first = against(merits.argmax())
    if np.isnan(first).mean() > 0.5:  # it may belong to a section that is out of the others' reach
        first = min(first, against((merits * np.isnan(first)).argmax()), key=lambda each: np.isnan(each).sum())
    aligned = _clusters(_shifted(batch, first), sigma)
    shifts = _confirmed_shifts(aligned.anchors(), batch)
    if shifts is None and (rare := aligned.points < aligned.points.max(initial=0) / 2).any():
        # A profile's noise recurs a little on the samples of its axis, and may have filled one half of the anchors.
        shifts = _confirmed_shifts(Clusters(*(column[~rare] for column in aligned)).anchors(), batch)
    found = (
        Scatter(_clusters(batch, sigma), still)
        if shifts is None
        else Scatter(_clusters(_shifted(batch, shifts), sigma), shifts)
    )
    return found if len(found.clusters.mz) else None


def hops(batch: Batch) -> tuple[np.ndarray, np.ndarray] | None:
    """The m/z values of ions that rounding puts on either of two neighbouring values, and the ppm between those.

    No spectrum has both, which tells them from two ions. None unless that is common.
    """
    mz, value, counts = np.unique(batch.mz, return_inverse=True, return_counts=True)
    both = np.bincount(value[:-1][(np.diff(value) == 1) & (np.diff(batch.owners()) == 0)], minlength=len(mz))[:-1]
    expected, steps = counts[:-1] * counts[1:] / len(batch), np.diff(_ppm(mz))
    found = (expected >= 2) & (4 * both < expected) & (steps < 2 * SEARCH_PPM) & (steps > 5 * NO_SCATTER_PPM)
    is_common = found.sum() >= max(3, 0.15 * np.count_nonzero(counts >= 0.15 * len(batch)))
    return (mz[:-1][found], steps[found]) if is_common else None


def _confirmed_shifts(anchors: Anchors, batch: Batch) -> np.ndarray | None:
    """Those on which two halves of the anchors agree. None unless they differ by more than the halves do."""
    if len(anchors.seen) < 2:
        return None
    shifts, difference = anchors.shifts(batch), anchors.half(0).shifts(batch) - anchors.half(1).shifts(batch)
    agreed = np.isfinite(shifts) & (
        np.abs(difference) <= 4 * np.median(anchors.sigma) / np.sqrt(min(len(anchors.seen) // 2, 4)) * np.sqrt(2)
    )
    if agreed.sum() < max(4, len(batch) / 4):
        return None
    # Part of any shift is only the anchors' own scatter, and taking that out would hide it.
    error = max(np.sqrt(np.mean(difference[agreed] ** 2)) / 2, 0.15 * np.median(anchors.sigma))
    if np.ptp(np.quantile(shifts[agreed], [0.02, 0.98])) < 8 * error:
        return None
    return np.where(agreed, shifts - shifts[agreed].mean(), np.nan)


def _radius(sigma: np.ndarray) -> float:
    return max(SEARCH_PPM, 15 * float(np.median(sigma))) if len(sigma) else SEARCH_PPM


def _ppm(mz: np.ndarray) -> np.ndarray:
    return np.log(mz) * 1e6


def within(ascending: np.ndarray, centres: np.ndarray, reach: np.ndarray | float) -> np.ndarray:
    return np.searchsorted(ascending, centres + reach, "right") - np.searchsorted(ascending, centres - reach)


def _shifted(batch: Batch, shifts: np.ndarray) -> Batch:
    """Without the spectra whose shift is unknown, if the others are enough."""
    known = np.flatnonzero(np.isfinite(shifts))
    return batch.scaled(factors(shifts)).spectra(known) if 4 * len(known) >= len(batch) else batch


def _strongest(batch: Batch, count: int = _STRONGEST) -> Batch:
    parts = [
        start + np.sort(np.argsort(batch.intensity[start:stop])[-count:])
        for start, stop in pairwise(batch.offsets.tolist())
    ]
    return batch.take(np.concatenate([batch.offsets[:0], *parts]), offsets_of([len(part) for part in parts]))


def _from_neighbours(strongest: Batch) -> float | None:
    """The scatter in ppm, from how much nearer a point's match in the next spectrum is than chance would have it."""
    spectra = [each for each in np.split(_ppm(strongest.mz), strongest.offsets[1:-1]) if len(each)]
    if len(spectra) < 2:
        return None
    limits = np.geomspace(NO_SCATTER_PPM / 3, 3000, 80)
    pairs = list(combinations(spectra, 2) if len(spectra) < MANY_SPECTRA / 2 else pairwise(spectra))

    low, span = _ppm(strongest.mz.min()), np.ptp(_ppm(strongest.mz))
    # Decoys go round within the range, or a narrow one would have too few. A lone ion has no range.
    wraps = len(strongest.mz) >= 5 * len(spectra)
    decoy = min(_DECOY_PPM, 0.382 * span) if wraps else _DECOY_PPM

    def matches(offset: float) -> np.ndarray:
        moved = [(own + offset - low) % span + low if wraps and offset else own + offset for own, _ in pairs]
        distances = [
            np.abs(np.subtract.outer(own, pair[1])).min(axis=1) for own, pair in zip(moved, pairs, strict=True)
        ]
        return np.searchsorted(np.sort(np.concatenate(distances)), limits)

    real, chance = matches(0.0), (matches(decoy) + matches(-decoy)) / 2
    excess = real - chance - 4 * np.sqrt(chance)
    return float(limits[np.argmax(real - chance >= excess.max() / 2)]) if excess.max() >= 6 else None


def _clusters(batch: Batch, sigma: float) -> Clusters:
    order = np.argsort(batch.mz)
    places, heights = _ppm(batch.mz[order]), batch.intensity[order]
    near = within(places, places, 3 * sigma)
    common = np.flatnonzero(near >= max(2, 0.15 * len(batch)))
    common = common[np.diff(places[common] // sigma, prepend=-np.inf) > 0]  # one for each sigma is enough
    seeds = common[apart(places[common], near[common], 3 * sigma)]
    centres = places[seeds[:: 1 + len(seeds) // _MOST_CLUSTERS]]
    widths = np.full(len(centres), sigma)
    least = sigma if len(batch) < MANY_SPECTRA else 0.0  # or the bell would close in on two points that happen to meet
    for _ in range(8):  # under a bell that follows each peak, so that the noise around it counts for little
        bells = np.maximum(widths, least)
        starts, counts = np.searchsorted(places, centres - 5 * bells), within(places, centres, 5 * bells)
        members, owners = ranges(starts, counts), np.repeat(np.arange(len(centres)), counts)
        totals, away = np.bincount(owners, heights[members], len(centres)), places[members] - centres[owners]
        # A bright pixel counts for no more than a usual one.
        weights = np.minimum(heights[members], (totals / np.maximum(counts, 1))[owners])
        weights *= np.exp(-0.5 * (away / (_BELL_SIGMAS * bells[owners])) ** 2)
        weights /= np.bincount(owners, weights, len(centres))[owners]
        moves = np.bincount(owners, weights * away, len(centres))
        variances = np.bincount(owners, weights * (away - moves[owners]) ** 2, len(centres))
        variances = variances * (1 + _BELL_SIGMAS**-2) * counts / np.maximum(counts - 1, 1)
        centres, widths = centres + moves, np.maximum(np.sqrt(variances), NO_SCATTER_PPM / 3)
    bells = np.maximum(widths, least)
    counts = within(places, centres, 3 * bells)
    crowding = (within(places, centres, 6 * bells) - counts) / np.maximum(counts, 1)
    # More than a point in each spectrum is several peaks, unless mobility keeps one peak's points apart.
    fit = (counts >= 2) & (crowding <= 0.2) & (counts <= 1.2 * max(len(batch), np.median(counts) if len(counts) else 0))
    clear = np.flatnonzero(fit)
    clear = clear[np.argsort(centres[clear])]
    clear = clear[apart(centres[clear], counts[clear], bells[clear])]  # seeds of one wide peak have met
    return Clusters(np.exp(centres[clear] / 1e6), widths[clear], counts[clear], totals[clear])
