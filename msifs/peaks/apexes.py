"""The width of profile peaks, and each spectrum's own apexes."""

import math

import numpy as np

from msifs.base.kernel import kernel
from msifs.peaks.curves import Trend, by_blocks, filtered, from_blocks, hat, maxima
from msifs.readers.protocol import Batch
from msifs.spectra.clean import ends

_SCALES = 0.9 * 2 ** (np.arange(5) / 3)  # the inner three are searched; the next octave has the curve halved
_OCTAVES, _NOISE_BLOCK, _MOST_BLOBS = 11, 256, 400


def blobs(curve: np.ndarray, quantum: float, whole: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Places and sigmas, in cells, and heights of a curve's clear peaks: the widths at which a hat answers most.

    `quantum` is what one ion adds, where so few were counted that a peak is ragged. `whole` keeps a peak that carries
    narrower ones. The tallest come first.
    """
    found = []
    for octave in range(_OCTAVES):
        answers = [filtered(curve, hat(scale)) for scale in _SCALES]
        shot = quantum / 2**octave * np.abs(curve)
        for at in (1, 2, 3):
            places = maxima(answers[at])
            below, top, above = (answers[each][places] for each in (at - 1, at, at + 1))
            noise = from_blocks(_spread(answers[at]), _NOISE_BLOCK, places)
            if quantum:
                noise = np.maximum(noise, np.sqrt(filtered(shot, hat(_SCALES[at]) ** 2)[places]))
            finest = octave == 0 and at == 1
            good = (top > 6 * noise) & (top > 1e-6 * curve.max()) & ((top >= below) | finest) & (top > above)
            good &= (places > 2) & (places < len(curve) - 3)
            with np.errstate(all="ignore"):
                between = np.clip(np.nan_to_num(0.5 * (below - above) / (below - 2 * top + above)), -1, 0.5)
            between = np.where(top >= below, between, -1)
            sigmas = _SCALES[at] * 2 ** (between / 3 + octave) / math.sqrt(2)
            found.append(np.column_stack([(places + 0.5) * 2**octave - 0.5, sigmas, top])[good])
        curve = (curve[0:-1:2] + curve[1::2]) / 2
        if len(curve) < 8:
            break
    every = np.vstack(found)
    place, sigma, height = every[np.argsort(-every[:, 2])[: 5 * _MOST_BLOBS]].T
    # A hump that carries a narrower peak is a cluster of peaks, or the baseline.
    carries = np.abs(place - place[:, None]) < 2 * sigma[:, None]
    carries &= (sigma < 0.6 * sigma[:, None]) & (height > 0.1 * height[:, None])
    kept = np.flatnonzero(~carries.any(axis=1) | whole)[:_MOST_BLOBS]
    kept = kept[height[kept] >= 1e-3 * height[kept].max(initial=0)]
    return place[kept], sigma[kept], height[kept]


def apexes(batch: Batch, sigma: Trend, step: Trend, least: Trend | None = None) -> Batch:
    """Clean profiles as centroids, whose intensity is the sum above the surroundings. `sigma` and `step` are ppm."""
    low, high = ends(batch)
    if not low <= high:
        return batch
    # By powers of two, so that a spectrum's apexes do not depend on the others in its batch.
    knots = 2 ** (np.arange(math.floor(math.log2(low) * 32), math.floor(math.log2(high) * 32) + 2) / 32)
    table = np.column_stack([knots, sigma(knots) * 1e-6, step(knots) * 1e-6, least(knots) if least else 0 * knots])
    offsets, (mz, heights) = np.zeros_like(batch.offsets), np.empty((2, len(batch.intensity)))
    _apexes(batch.offsets, batch.axes, batch.intensity, table, offsets, mz, heights)
    return Batch(offsets, mz[: offsets[-1]], heights[: offsets[-1]])


def _spread(answer: np.ndarray) -> np.ndarray:
    """Of the noise in each block, from its quietest third, which is free of peaks if any part is."""
    blocks = np.abs(by_blocks(answer, _NOISE_BLOCK))
    third = blocks.shape[1] // 3
    return np.partition(blocks, third, axis=1)[:, third] / 0.43


@kernel
def _apexes(
    offsets: np.ndarray,
    mz: np.ndarray,
    intensity: np.ndarray,
    table: np.ndarray,
    rows: np.ndarray,
    centres: np.ndarray,
    heights: np.ndarray,
) -> None:
    count = 0
    for spectrum in range(len(rows) - 1):
        x = mz[offsets[spectrum] : offsets[spectrum + 1]] if len(mz) == offsets[-1] else mz
        y = intensity[offsets[spectrum] : offsets[spectrum + 1]]
        knot, i = 0, 0
        while i < len(x):
            if y[i] <= 0:
                i += 1
                continue
            while knot + 2 < len(table) and table[knot + 1, 0] <= x[i]:
                knot += 1
            sigma = max(table[knot, 1], table[knot, 2] * 0.7) * x[i]
            last, first = i, i
            while last + 1 < len(x) and x[last + 1] - x[i] <= 2 * sigma and y[last + 1] <= y[i]:
                last += 1
            if last + 1 == len(x) or x[last + 1] - x[i] > 2 * sigma:
                while first > 0 and x[i] - x[first - 1] <= 2 * sigma and y[first - 1] < y[i]:
                    first -= 1
                if first == 0 or x[i] - x[first - 1] > 2 * sigma:
                    expected = 2 * sigma / (table[knot, 2] * x[i])
                    before = _level(x, y, first, -1, 2 * sigma, expected)
                    after = _level(x, y, last, 1, 2 * sigma, expected)
                    at_an_end = x[first] - x[0] < 2 * sigma or x[-1] - x[last] < 2 * sigma
                    floor = max(before, after) if at_an_end else min(before, after)
                    total = 0.0
                    for at in range(first, last + 1):
                        total += y[at] - floor
                    if total > table[knot, 3]:
                        centres[count], heights[count] = _centre(x, y, i, floor, sigma), total
                        count += count == rows[spectrum] or centres[count] > centres[count - 1]
            i = last + 1
        rows[spectrum + 1] = count


@kernel
def _level(x: np.ndarray, y: np.ndarray, edge: int, step: int, reach: float, expected: float) -> float:
    """The mean beside a peak, where points that were left out count as 0."""
    total, count, at = 0.0, 0, edge + step
    while 0 <= at < len(x) and abs(x[at] - x[edge]) <= reach:
        total, count, at = total + y[at], count + 1, at + step
    return total / max(count, np.floor(expected) - 1, 1)


@kernel
def _centre(x: np.ndarray, y: np.ndarray, top: int, floor: float, sigma: float) -> float:
    """The mean under a parabola that follows it, as the highest point itself jumps with the noise."""
    centre, reach = x[top], 2.5 * sigma
    for _ in range(4):
        at, total, moment = top, 0.0, 0.0
        while at > 0 and x[at - 1] > centre - reach:
            at -= 1
        while at < len(x) and x[at] < centre + reach:
            weight = max(y[at] - floor, 0) * max(1 - ((x[at] - centre) / reach) ** 2, 0)
            total, moment, at = total + weight, moment + weight * (x[at] - centre), at + 1
        centre += moment / total if total > 0 else 0.0
    return centre
