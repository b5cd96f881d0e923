"""The one rule for odd points, and the options that change intensities."""

from typing import NamedTuple

import numpy as np

from msifs.base.kernel import kernel
from msifs.readers.protocol import Batch, offsets_of, ranges


class Cleaned(NamedTuple):
    """Spectra whose values are finite and whose m/z values are positive and strictly ascending."""

    batch: Batch
    totals: np.ndarray  # of each spectrum: the sum, the sum of squares, the count, and 1 if float32 holds all values
    dropped: int


def clean(batch: Batch) -> Cleaned:
    """Drop points that are not finite or have no positive m/z, sort, and add up repeats. Negatives stay."""
    totals = np.empty((len(batch), 4))
    if _total(batch.offsets, batch.mz, batch.intensity, totals):
        return Cleaned(Batch(batch.offsets, batch.mz, batch.intensity), totals, 0)
    kept = batch.where((batch.mz > 0) & np.isfinite(batch.mz) & np.isfinite(batch.intensity))
    owners = kept.owners()
    if (np.diff(kept.mz)[owners[1:] == owners[:-1]] < 0).any():
        kept = kept.take(np.lexsort((kept.mz, owners)), kept.offsets)
    first = np.ones(len(owners), bool)
    first[1:] = (np.diff(kept.mz) != 0) | (np.diff(owners) != 0)
    starts = np.flatnonzero(first)
    intensity = np.bincount(np.cumsum(first) - 1, kept.intensity).astype(np.float64)  # adds in order
    result = Batch(np.searchsorted(starts, kept.offsets), kept.mz[starts], intensity)
    _total(result.offsets, result.mz, result.intensity, totals)
    return Cleaned(result, totals, len(batch.mz) - len(kept.mz))


def adjust(batch: Batch, totals: np.ndarray | None, threshold: float | None, normalize: str) -> Batch:
    """Apply the threshold, then normalize by `totals`, which are those of the whole spectra."""
    intensity = batch.intensity
    if threshold is not None:  # the points stay, as they bound their neighbours' intervals
        intensity = np.where(intensity >= threshold, intensity, 0.0)
    if normalize != "none":
        assert totals is not None
        divisor = totals[:, 0] if normalize == "tic" else np.sqrt(totals[:, 1] / np.maximum(totals[:, 2], 1))
        intensity = intensity / np.repeat(np.where(divisor == 0, np.inf, divisor), np.diff(batch.offsets)) + 0.0
    return Batch(batch.offsets, batch.mz, intensity)


def crop(batch: Batch, low: float, high: float) -> Batch:
    """The points of clean spectra from `low` to `high`, both included."""
    start, stop = ranks(batch, np.array([low, np.nextafter(high, np.inf)])).T
    return batch.take(ranges(batch.offsets[:-1] + start, stop - start), offsets_of(stop - start))


def ranks(batch: Batch, bounds: np.ndarray) -> np.ndarray:
    """For each sorted spectrum, how many of its points lie below each of the ascending bounds."""
    result = np.empty((len(batch), len(bounds)), np.int32)
    _ranks(batch.offsets, batch.mz, bounds, result)
    return result


@kernel
def _total(offsets: np.ndarray, mz: np.ndarray, intensity: np.ndarray, totals: np.ndarray) -> bool:
    """Whether the spectra are clean."""
    good = True
    for spectrum in range(len(totals)):
        masses = mz[offsets[spectrum] : offsets[spectrum + 1]]
        values = intensity[offsets[spectrum] : offsets[spectrum + 1]]
        total = squares = previous = 0.0
        single = True
        for i in range(len(masses)):
            good &= masses[i] > previous
            previous = masses[i]
            single &= np.float32(values[i]) == values[i]
            total += values[i]
            squares += values[i] * values[i]
        good &= abs(total) < np.inf and previous < np.inf
        totals[spectrum, 0], totals[spectrum, 1], totals[spectrum, 2] = total, squares, len(masses)
        totals[spectrum, 3] = single
    return good


@kernel
def _ranks(offsets: np.ndarray, mz: np.ndarray, bounds: np.ndarray, out: np.ndarray) -> None:
    for spectrum in range(len(out)):
        masses = mz[offsets[spectrum] : offsets[spectrum + 1]]
        stride, at = max(1, len(masses) // (16 * len(bounds))), 0
        for column in range(len(bounds)):
            bound = bounds[column]
            while stride > 1 and at + stride <= len(masses) and masses[at + stride - 1] < bound:
                at += stride
            while at < len(masses) and masses[at] < bound:
                at += 1
            out[spectrum, column] = at
