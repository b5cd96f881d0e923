"""A baseline through the middle of the noise between the peaks, so that a peak's sum is unbiased.

The mean of a sample says where no peaks are. Those places are the same for every spectrum, so its own noise has no say
in them, which is what pulls other baselines down. Each spectrum then gets its mean there, stretch by stretch.
"""

from typing import NamedTuple

import numpy as np

from msifs.base.kernel import kernel
from msifs.readers.protocol import Batch

_MOST_STRETCHES = 256
_LEAST_POINTS, _LEAST_SIGMAS = 48, 24  # of a stretch; proteins' peaks can be four times as wide as their neighbours
_ENOUGH_FREE, _MOST_JOINED = 32, 5  # points for a steady level, and the stretches that may share one
_PEAK_DEVIATIONS = 3.0
_LEAST_FREE = 0.04  # of a stretch, to give a level
_SUSPECT, _OWN_PEAK = 3.5, 8.0  # deviations of a spectrum's noise


class Gaps(NamedTuple):
    """Ascending spans of m/z without peaks, grouped into stretches."""

    low: np.ndarray
    high: np.ndarray
    starts: np.ndarray  # each stretch's first span, and the end
    centres: np.ndarray  # the m/z that each stretch's level stands for
    margins: np.ndarray  # in points: how far a peak reaches there

    def levels(self, batch: Batch) -> np.ndarray:
        """`[spectrum, stretch]`, of whole spectra."""
        out, longest = np.zeros((len(batch), len(self.centres)), np.float32), np.diff(batch.offsets).max(initial=0)
        scratch = np.empty((2, len(self.low)), np.int64), np.empty(longest)
        _levels(
            batch.offsets, batch.axes, batch.intensity, self.low, self.high, self.starts, self.margins, *scratch, out
        )
        return out

    def subtracted(self, batch: Batch, levels: np.ndarray) -> Batch:
        """The baseline is straight between the centres, and goes on as it was for one more such step beyond them."""
        if not len(centres := self.centres):
            return batch
        out = np.empty(len(batch.intensity))
        _subtract(batch.offsets, batch.axes, batch.intensity, centres, np.ascontiguousarray(levels), out)
        return batch.with_intensity(out)


def find_gaps(mz: np.ndarray, mean: np.ndarray, sigmas: np.ndarray) -> tuple[Gaps, np.ndarray]:
    """Also the peaks' places, tallest first. `sigmas` is their width at each point of the mean spectrum, in points."""
    sizes = np.maximum(np.maximum(_LEAST_SIGMAS * sigmas, _LEAST_POINTS), len(mz) / _MOST_STRETCHES)
    stretch, places = (np.cumsum(1 / sizes) - 1 / sizes).astype(np.int64), np.arange(len(mz))
    starts = np.flatnonzero(np.diff(stretch, prepend=-1))
    curve, lengths = _box(mean, sigmas), np.diff(starts, append=len(mz))

    def quantiles(values: np.ndarray, share: float) -> np.ndarray:
        return np.array([np.quantile(each, share) for each in np.split(values, starts[1:])])

    # What lies below a line through the noise's lower edge would understate the noise, and keep the line down there.
    padded = np.pad(mean, 2, "edge")
    jitter = quantiles(np.abs(padded[:-4] - 2 * mean + padded[4:]), 0.3) / 0.385 / np.sqrt(6 * (2 * sigmas[starts] + 1))
    # From below, or in a crowded spectrum the peaks would pass for noise.
    above = curve - _lower_edge(curve, sizes)
    free = above <= quantiles(above, 0.15)[stretch]
    for _ in range(6):
        counts = np.bincount(stretch, free)
        enough = (counts >= _LEAST_FREE * lengths) | (counts == counts.max())
        middles, levels = (np.bincount(stretch, each * free)[enough] / counts[enough] for each in (places, curve))
        above = curve - _through(places, middles, levels)
        below = np.bincount(stretch, np.minimum(above, 0) ** 2), np.bincount(stretch, above <= 0)
        noise = _neighbours_median(np.maximum(np.sqrt(below[0] / np.maximum(below[1], 1)), jitter))[stretch]
        is_peak = above > _PEAK_DEVIATIONS * noise + 1e-9 * np.abs(curve).max()
        beside = _box(is_peak, 1.5 * sigmas) > 0
        # Where peaks overlap, the valleys between them are the best there is.
        lowest = above <= quantiles(above, 2 * _LEAST_FREE)[stretch]
        is_crowded = np.bincount(stretch, ~beside) < _LEAST_FREE * lengths
        free = np.where(is_crowded[stretch], lowest & ~is_peak, ~beside)
        if not free.any():
            free = lowest
    counts = np.bincount(stretch, free)
    free &= ((counts >= _LEAST_FREE * lengths) | (counts == counts.max()))[stretch]
    stretch = _joined(np.bincount(stretch, free))[stretch]
    counts, labels = np.bincount(stretch, free), np.where(free, stretch, -1)
    first, last = (np.flatnonzero(free & (np.diff(labels, **{end: -1}) != 0)) for end in ("prepend", "append"))
    edges, used = (
        np.r_[mz[0] - np.diff(mz[:2]) / 2, (mz[1:] + mz[:-1]) / 2, mz[-1] + np.diff(mz[-2:]) / 2],
        np.unique(stretch[free]),
    )
    centres = np.bincount(stretch, mz * free)[used] / counts[used]
    margins = np.ceil(3 * np.interp(centres, mz, sigmas)).astype(np.int64)
    gaps = Gaps(
        edges[first], edges[last + 1], np.append(np.searchsorted(stretch[first], used), len(first)), centres, margins
    )
    is_top = (
        is_peak & (above > 2 * _PEAK_DEVIATIONS * noise) & (curve > np.roll(curve, 1)) & (curve >= np.roll(curve, -1))
    )
    tops = np.flatnonzero(is_top)
    return gaps, tops[np.argsort(-above[tops], kind="stable")]


def _joined(counts: np.ndarray) -> np.ndarray:
    """For each stretch, the first of those that share a level."""
    firsts, first = np.arange(len(counts)), 0
    for at in range(len(counts)):
        if counts[first:at].sum() >= _ENOUGH_FREE or at - first >= _MOST_JOINED or not counts[first]:
            first = at
        firsts[at] = first
    return firsts


def _box(values: np.ndarray, half_widths: np.ndarray) -> np.ndarray:
    places, half = np.arange(len(values)), np.maximum(np.rint(half_widths), 1).astype(np.int64)
    first, stop, totals = (
        np.maximum(places - half, 0),
        np.minimum(places + half + 1, len(values)),
        np.append(0, np.cumsum(values)),
    )
    return (totals[stop] - totals[first]) / (stop - first)


def _lower_edge(curve: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """As SNIP finds it, in a few steps of a width that follows the peaks'."""
    places = np.arange(len(curve))
    for share in np.geomspace(1, 1 / 16, 9):
        reach = np.minimum(np.minimum(places, places[::-1]), np.ceil(share * sizes).astype(np.int64))
        curve = np.minimum(curve, (curve[places - reach] + curve[places + reach]) / 2)
    return curve


def _through(places: np.ndarray, middles: np.ndarray, levels: np.ndarray) -> np.ndarray:
    if len(middles) > 1:
        middles, levels = (np.r_[2 * each[0] - each[1], each, 2 * each[-1] - each[-2]] for each in (middles, levels))
    return np.interp(places, middles, levels)


def _neighbours_median(values: np.ndarray) -> np.ndarray:
    return np.median(np.lib.stride_tricks.sliding_window_view(np.pad(values, 3, "edge"), 7), axis=1)


@kernel
def _levels(
    offsets: np.ndarray,
    mz: np.ndarray,
    intensity: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    starts: np.ndarray,
    margins: np.ndarray,
    ends: np.ndarray,
    free: np.ndarray,
    out: np.ndarray,
) -> None:
    is_shared = len(mz) != offsets[-1]
    for spectrum in range(len(out)):
        masses = mz if is_shared else mz[offsets[spectrum] : offsets[spectrum + 1]]
        values, at = intensity[offsets[spectrum] : offsets[spectrum + 1]], 0
        for gap in range(0 if is_shared and spectrum else len(low)):
            while at < len(masses) and masses[at] < low[gap]:
                at += 1
            ends[0, gap] = at
            while at < len(masses) and masses[at] < high[gap]:
                at += 1
            ends[1, gap] = at
        for stretch in range(len(margins)):
            count = 0
            for gap in range(starts[stretch], starts[stretch + 1]):
                part, room = values[ends[0, gap] : ends[1, gap]], free[count:]
                for i in range(len(part)):
                    room[i] = part[i]
                count += len(part)
            if count:
                out[spectrum, stretch] = _level(free[:count], margins[stretch])


@kernel
def _level(values: np.ndarray, margin: int) -> float:
    """The mean, without a peak that only this spectrum has. Noise never gets so high, or leaving it out would bias."""
    mean, noise, top = _below(values, np.inf)
    middle, limit = mean, np.inf
    for _ in range(6):
        if min(top, limit) <= middle + _SUSPECT * noise:
            break
        limit = middle + _SUSPECT * noise
        middle, noise, _ = _below(values, limit)
    if top <= middle + _OWN_PEAK * noise:
        return mean
    total, count, since = 0.0, 0, 2 * margin + 1
    for i in range(len(values) + margin):
        since = 0 if i < len(values) and values[i] > middle + _OWN_PEAK * noise else since + 1
        if i >= margin and since > 2 * margin:
            total, count = total + values[i - margin], count + 1
    return total / count if count else middle


@kernel
def _below(values: np.ndarray, limit: float) -> tuple[float, float, float]:
    """Of the values up to a limit: their mean, the deviation of those below that, and the highest of all."""
    total, count, top = 0.0, 0, values[0]
    for value in values:
        total, count, top = total + (value if value <= limit else 0.0), count + (value <= limit), max(top, value)
    mean, squares, lower = total / max(count, 1), 0.0, 0
    for value in values:
        squares, lower = squares + min(value - mean, 0.0) * min(value - mean, 0.0), lower + (value < mean)
    return mean, np.sqrt(squares / max(lower, 1)), top


@kernel
def _subtract(
    offsets: np.ndarray, mz: np.ndarray, intensity: np.ndarray, centres: np.ndarray, levels: np.ndarray, out: np.ndarray
) -> None:
    last, step = len(centres) - 1, min(1, len(centres) - 1)
    lowest, highest = 2 * centres[0] - centres[step], 2 * centres[last] - centres[last - step]
    for spectrum in range(len(levels)):
        masses = mz[offsets[spectrum] : offsets[spectrum + 1]] if len(mz) == offsets[-1] else mz
        values, own, start = intensity[offsets[spectrum] :], out[offsets[spectrum] :], 0
        knot = _rank(centres[1:last], 0, masses[0]) if len(masses) else 0
        while start < len(masses):
            stop = len(masses) if knot + 1 >= last else _rank(masses, start, centres[knot + 1])
            origin, level = centres[knot], np.float64(levels[spectrum, knot])
            slope = (levels[spectrum, knot + 1] - level) / (centres[knot + 1] - origin) if last else 0.0
            some, heights, room = masses[start:stop], values[start:], own[start:]
            for i in range(len(some)):
                room[i] = heights[i] - (level + slope * (min(max(some[i], lowest), highest) - origin))
            start, knot = stop, knot + 1


@kernel
def _rank(ascending: np.ndarray, start: int, bound: float) -> int:
    """The first place from `start` on that is not below `bound`."""
    stop = len(ascending)
    while start < stop:
        middle = (start + stop) >> 1
        start, stop = (middle + 1, stop) if ascending[middle] < bound else (start, middle)
    return start
