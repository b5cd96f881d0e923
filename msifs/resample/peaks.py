"""The strongest distinct peaks of a sample of spectra."""

import bisect
import math

import numpy as np

from msifs.readers.protocol import Batch
from msifs.resample.axis import Axis
from msifs.resample.binning import Binning
from msifs.resample.sampling import Sampling

PPM_BY_LAW = {"fticr": 3.0, "orbitrap": 5.0, "reflector-tof": 10.0, "linear-tof": 200.0, "constant": 300.0}
_MOST_CELLS = 4_000_000


def centroid_peaks(batch: Batch, count: int, ppm: float) -> np.ndarray:
    """Ascending m/z values: the maxima of the sum over ± ppm, each moved to the mean of its points."""
    positive = batch.intensity > 0
    order = np.argsort(batch.mz[positive])
    mz, intensity = batch.mz[positive][order], batch.intensity[positive][order]
    if not len(mz):
        return mz
    step = max(ppm * 1e-6 / 4, (math.log(mz[-1]) - math.log(mz[0])) / _MOST_CELLS)
    cells = np.bincount(((np.log(mz) - math.log(mz[0])) / step).astype(np.int64), intensity)
    places, *_ = _maxima(np.convolve(cells, [1, 2, 3, 4, 5, 4, 3, 2, 1]), count)
    centres = mz[0] * np.exp((places - 3.5) * step)
    for i, centre in enumerate(centres):
        inside = slice(*np.searchsorted(mz, centre * np.exp([-4.5 * step, 4.5 * step])))
        if inside.start < inside.stop:
            # Measured from one of the points, so that equal values give exactly that value.
            centres[i] = mz[inside.start] + np.average(mz[inside] - mz[inside.start], weights=intensity[inside])
    return _distinct(centres, count, ppm)


def profile_peaks(batch: Batch, sampling: Sampling, count: int, ppm: float | None) -> tuple[np.ndarray, float | None]:
    """The most prominent maxima of the mean, and `ppm`, which by default is their usual half-width."""
    low, high = batch.mz.min(), batch.mz.max()
    shared = np.unique(batch.mz)
    if len(shared) <= np.diff(batch.offsets).max():
        binning = Binning(Axis.native(shared), np.float64)
    else:
        axis = Axis.regular(sampling.law, low, high, min(_MOST_CELLS, sampling.finest(sampling.law, low, high)))
        binning = Binning(axis, np.float64, sampling.envelope())
    total, mz = np.zeros(len(binning.axis)), binning.axis.centres
    binning(batch).add_to(total)
    places, prominences, (left, right) = _maxima(total, count)
    if not len(places):
        return np.empty(0), ppm
    centres = mz[places]
    for i, (start, stop) in enumerate(zip(np.ceil(left).astype(int), np.floor(right).astype(int) + 1, strict=True)):
        # With the samples just below half height, so that a peak of few samples is not pulled onto one of them.
        top = slice(max(0, start - 1), stop + 1)
        if (weights := total[top] - total[top].min()).any():
            centres[i] = np.average(mz[top], weights=weights)
    if ppm is None:
        strongest, every = np.flatnonzero(prominences >= prominences[0] / 5)[:20], np.arange(len(mz))
        widths = np.interp(right[strongest], every, mz) - np.interp(left[strongest], every, mz)
        steps = np.interp(centres[strongest], sampling.mz, sampling.steps)
        ppm = float(f"{np.median(np.maximum(widths / 2, steps) / centres[strongest]) * 1e6:.2g}")
    return _distinct(centres, count, ppm), ppm


def _maxima(curve: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Places, prominences, and sides at half height. Ripples on a peak are not prominent, so they come last."""
    from scipy import signal

    padded = np.pad(curve, 1, constant_values=min(0, curve.min()))
    places, found = signal.find_peaks(padded, prominence=0, wlen=2001)
    order = np.argsort(-found["prominences"], kind="stable")[: 4 * count + 100]
    order = order[found["prominences"][order] > 1e-9 * np.abs(curve).max()]
    data = tuple(found[key][order] for key in ("prominences", "left_bases", "right_bases"))
    sides = signal.peak_widths(padded, places[order], prominence_data=data)[2:]
    return places[order] - 1, data[0], np.clip(np.array(sides) - 1, 0, len(curve) - 1)


def _distinct(centres: np.ndarray, count: int, ppm: float) -> np.ndarray:
    """The first `count` whose windows do not overlap an earlier one's."""
    kept: list[float] = []
    for centre in centres.tolist():
        at = bisect.bisect(kept, centre)
        apart = all(abs(centre - other) > (centre + other) * ppm * 1e-6 for other in kept[max(0, at - 1) : at + 1])
        if apart and len(kept) < count:
            kept.insert(at, centre)
    return np.array(kept)
