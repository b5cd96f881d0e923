"""Filters along clean profiles. They go by points, and not by m/z, as MALDIquant and scipy do."""

from collections.abc import Callable
from functools import cache

import numpy as np

from msifs.base.kernel import kernel
from msifs.base.ragged import ranges
from msifs.base.windows import Range
from msifs.readers.protocol import Batch

GAP_STEPS = 1.5  # between two points; any more, and zeros were left out


def with_zeros(batch: Batch, step_at: Callable[[np.ndarray], np.ndarray], most: int, scanned: Range) -> Batch:
    """With the zeros that were left out, up to `most` to either side of each point, within what was scanned.

    A long gap is filled from its two ends, so that no point's m/z depends on what lies far away.
    """
    mz, steps, owners = batch.mz, step_at(batch.mz), batch.owners()
    gaps = np.where(np.diff(owners, append=-1) == 0, np.diff(mz, append=0), np.inf)
    missing = np.where(gaps > GAP_STEPS * steps, np.rint(gaps / steps) - 1, 0)
    is_long = missing > 2 * most + 1  # one to spare, as the step grows along the gap
    after = np.where(is_long, ((scanned[1] - mz) / steps + 0.1).clip(0, most), missing).astype(np.int64)
    before = np.where(np.roll(is_long, 1), ((mz - scanned[0]) / steps + 0.1).clip(0, most), 0).astype(np.int64)
    sizes = before + 1 + after
    away = ranges(-before, sizes)
    forward = np.where(is_long, steps, gaps / np.where(is_long, 1, missing + 1))
    filled = np.repeat(mz, sizes) + away * np.where(away < 0, np.repeat(steps, sizes), np.repeat(forward, sizes))
    filled, values = filled.clip(*scanned), np.zeros(len(filled))
    filled[away == 0], values[away == 0] = mz, batch.intensity
    return Batch(np.append(0, np.cumsum(sizes))[batch.offsets], filled, values)


def smoothed(batch: Batch, half_width: int) -> Batch:
    """By a cubic Savitzky-Golay filter. Near an end, the cubic is that of the first or last full window."""
    out = np.empty(len(batch.intensity))
    _smooth(batch.offsets, batch.intensity, _cubic_fit(half_width), out)
    return batch.with_intensity(out)


def less_snip(batch: Batch, half_width: int) -> Batch:
    """Without the baseline that SNIP finds, with windows from this half-width down."""
    out, longest = np.empty(len(batch.intensity)), int(np.diff(batch.offsets).max(initial=0))
    _snip(batch.offsets, batch.intensity, half_width, np.empty(longest), out)
    return batch.with_intensity(out)


@cache
def _cubic_fit(half_width: int) -> np.ndarray:
    """Row i has the weights that give the fitted value at a window's point i."""
    powers = np.vander(np.linspace(-1, 1, 2 * half_width + 1), 4)
    return np.ascontiguousarray(powers @ np.linalg.pinv(powers))


@kernel
def _smooth(offsets: np.ndarray, intensity: np.ndarray, fit: np.ndarray, out: np.ndarray) -> None:
    size, half = len(fit), len(fit) // 2
    for spectrum in range(len(offsets) - 1):
        values, own = intensity[offsets[spectrum] : offsets[spectrum + 1]], out[offsets[spectrum] :]
        for i in range(len(values)):
            own[i] = values[i] if len(values) < size else 0.0
        for k in range(size if len(values) >= size else 0):
            weight, shifted, inner = fit[half, k], values[k:], own[half:]
            for i in range(len(values) - size + 1):
                inner[i] += weight * shifted[i]
            for i in range(half):
                own[i] += fit[i, k] * values[k]
                own[len(values) - half + i] += fit[half + 1 + i, k] * values[len(values) - size + k]


@kernel
def _snip(offsets: np.ndarray, intensity: np.ndarray, half_width: int, lowered: np.ndarray, out: np.ndarray) -> None:
    for spectrum in range(len(offsets) - 1):
        values, level = intensity[offsets[spectrum] : offsets[spectrum + 1]], out[offsets[spectrum] :]
        for i in range(len(values)):
            level[i] = values[i]
        for k in range(half_width, 0, -1):
            middle, after = level[k:], level[2 * k :]
            for i in range(len(values) - 2 * k):
                lowered[i] = min(middle[i], (level[i] + after[i]) / 2)
            for i in range(len(values) - 2 * k):
                middle[i] = lowered[i]
        for i in range(len(values)):
            level[i] = values[i] - level[i]
