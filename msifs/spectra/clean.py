"""The one rule for odd points, and the options that change intensities."""

from typing import NamedTuple

import numpy as np

from msifs.base.kernel import kernel
from msifs.base.ragged import offsets_of, ranges
from msifs.readers.protocol import Batch, Matrix

_NOISE_SIGMAS, _NOISE_POINTS = 4, 16  # so many points below 0 show that there is noise around it


class Totals(NamedTuple):
    """Of each spectrum's intensities."""

    sum: np.ndarray
    squares: np.ndarray
    points: np.ndarray
    negative_squares: np.ndarray
    negative_points: np.ndarray

    def divisors(self, normalize: str) -> np.ndarray:
        """For "tic" or "rms". A total that is not above 0, or only by the noise around 0, counts as 0."""
        if normalize != "tic":
            return np.sqrt(self.squares / np.maximum(self.points, 1))
        # Such noise has as much above 0 as below, and its variances add up.
        noise = np.sqrt(2 * self.negative_squares) * (self.negative_points >= _NOISE_POINTS)
        return np.where(self.sum > _NOISE_SIGMAS * noise, self.sum, 0.0)


class Cleaned(NamedTuple):
    """Spectra whose values are finite and whose m/z values are positive and strictly ascending."""

    batch: Batch
    totals: Totals
    dropped: int


def clean(batch: Batch) -> Cleaned:
    """Drop points that are not finite or have no positive m/z, sort, and add up repeats. Negatives stay."""
    totals = np.empty((len(Totals._fields), len(batch)))
    plain = batch if batch.mobility is None else Batch(batch.offsets, batch.mz, batch.intensity)
    if _total(plain.offsets, plain.axes, plain.intensity, totals):
        return Cleaned(plain, Totals(*totals), 0)
    kept = in_order(plain)
    first = np.ones(len(kept.mz) + 1, bool)
    first[1:-1] = np.diff(kept.mz) != 0
    first[kept.offsets] = True
    starts = np.flatnonzero(first[:-1])
    intensity = np.bincount(np.cumsum(first[:-1]) - 1, kept.intensity).astype(np.float64)  # adds in order
    result = Batch(np.searchsorted(starts, kept.offsets), kept.mz[starts], intensity)
    _total(result.offsets, result.mz, result.intensity, totals)
    return Cleaned(result, Totals(*totals), len(batch.mz) - len(kept.mz))


def in_order(batch: Batch) -> Batch:
    """Without odd points, and sorted. Points of equal m/z stay apart, and keep their order."""
    good = (batch.mz > 0) & np.isfinite(batch.mz) & np.isfinite(batch.intensity)
    batch = batch if good.all() else batch.where(good)
    return batch if rises(batch) else batch.take(np.lexsort((batch.mz, batch.owners())), batch.offsets)


def rises(batch: Batch) -> bool:
    """Whether no m/z value falls, or is NaN, within its spectrum."""
    steady = np.ones(len(batch.mz) + 1, bool)
    steady[1:-1] = batch.mz[1:] >= batch.mz[:-1]
    steady[batch.offsets] = True
    return bool(steady.all() and not np.isnan(batch.mz).any())


def ends(batch: Batch) -> tuple[float, float]:
    """The lowest and highest m/z of clean spectra; infinities if they are empty."""
    if isinstance(batch, Matrix) and len(batch.intensity):
        return float(batch.axis[0]), float(batch.axis[-1])
    filled = np.diff(batch.offsets) > 0
    first, last = batch.mz[batch.offsets[:-1][filled]], batch.mz[batch.offsets[1:][filled] - 1]
    return float(first.min(initial=np.inf)), float(last.max(initial=-np.inf))


def medians(batch: Batch) -> np.ndarray:
    """Of each spectrum's intensities above 0; 0 where it has none."""
    signal = batch.where(batch.intensity > 0)
    return np.array(
        [np.median(part) if len(part) else 0.0 for part in np.split(signal.intensity, signal.offsets[1:])[:-1]]
    )


def adjust(batch: Batch, threshold: float | None, divisor: np.ndarray | None) -> Batch:
    """Apply the threshold, and then divide each spectrum."""
    intensity = batch.intensity
    if threshold is not None:  # the points stay, as they bound their neighbours' intervals
        intensity = np.where(intensity >= threshold, intensity, 0.0)
    if divisor is not None:
        intensity = intensity / np.repeat(divisor, np.diff(batch.offsets)) + 0.0
    return batch.with_intensity(intensity)


def crop(batch: Batch, low: float, high: float) -> Batch:
    """The points of clean spectra from `low` to `high`, both included."""
    if isinstance(batch, Matrix):
        inside = slice(np.searchsorted(batch.axis, low), np.searchsorted(batch.axis, high, "right"))
        return Matrix(batch.axis[inside], batch.values[:, inside])
    start, stop = ranks(batch, np.array([low, np.nextafter(high, np.inf)])).T
    return batch.take(ranges(batch.offsets[:-1] + start, stop - start), offsets_of(stop - start))


def ranks(batch: Batch, bounds: np.ndarray) -> np.ndarray:
    """For each sorted spectrum, how many of its points lie below each of the ascending bounds."""
    result = np.empty((len(batch), len(bounds)), np.int32)
    _ranks(batch.offsets, batch.axes, bounds, result)
    return result


@kernel
def _total(offsets: np.ndarray, mz: np.ndarray, intensity: np.ndarray, totals: np.ndarray) -> bool:
    """Whether the spectra are clean."""
    good = True
    for spectrum in range(len(offsets) - 1):
        masses = mz[offsets[spectrum] : offsets[spectrum + 1]] if len(mz) == offsets[-1] else mz
        values = intensity[offsets[spectrum] : offsets[spectrum + 1]]
        total = squares = previous = below = 0.0
        negatives = 0
        for i in range(len(masses)):
            good &= masses[i] > previous
            previous = masses[i]
            total += values[i]
            squares += values[i] * values[i]
            negatives += values[i] < 0
        for i in range(len(values) if negatives else 0):  # apart, as it would slow the usual spectra
            below += min(values[i], 0.0) ** 2
        good &= abs(total) < np.inf and previous < np.inf
        totals[0, spectrum], totals[1, spectrum], totals[2, spectrum] = total, squares, len(masses)
        totals[3, spectrum], totals[4, spectrum] = below, negatives
    return good


@kernel
def _ranks(offsets: np.ndarray, mz: np.ndarray, bounds: np.ndarray, out: np.ndarray) -> None:
    for spectrum in range(len(out)):
        masses = mz[offsets[spectrum] : offsets[spectrum + 1]] if len(mz) == offsets[-1] else mz
        stride, at = max(1, len(masses) // (16 * len(bounds))), 0
        for column in range(len(bounds)):
            bound = bounds[column]
            while stride > 1 and at + stride <= len(masses) and masses[at + stride - 1] < bound:
                at += stride
            while at < len(masses) and masses[at] < bound:
                at += 1
            out[spectrum, column] = at
