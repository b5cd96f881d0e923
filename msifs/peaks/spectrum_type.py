"""Profiles or centroids: told from the spectra, with the file's label deciding only where they leave it open."""

from enum import StrEnum

import numpy as np

from msifs.readers.protocol import Batch
from msifs.spectra.sampling import Sampling

_FINE_STEP = 2e-3  # of the m/z; no profile is sampled more coarsely
_LEAST_POINTS = 12  # fewer, evenly spaced, may be one ion's isotopes
_HIGHEST_UNIT_MASS = 2500  # beyond this, steps of 1 are a linear TOF's


class Kind(StrEnum):
    PROFILE = "profile"
    CENTROID = "centroid"
    UNIT_MASS = "unit mass"  # a channel for each whole mass, which is treated as a centroid


def kind_of(batch: Batch, sampling: Sampling, labelled_profile: bool | None) -> tuple[Kind, str]:
    """The kind of some clean spectra, and what shows it. That is empty where the label was believed."""
    inner = np.ones(len(batch.mz) + 1, bool)
    inner[batch.offsets] = False
    pairs = np.flatnonzero(inner)
    pairs = pairs[:: 1 + len(pairs) // 200_000]
    mz, gaps = batch.mz[pairs], batch.mz[pairs] - batch.mz[pairs - 1]
    if len(pairs) >= 20 and _are_unit_masses(mz, gaps):
        return Kind.UNIT_MASS, "they have one value for each whole mass"
    smooth = len(pairs) >= 20 and np.diff(batch.offsets).max() >= _LEAST_POINTS and np.median(gaps / mz) < _FINE_STEP
    smooth = smooth and _correlation(batch.intensity[pairs - 1], batch.intensity[pairs]) > 0.3
    if sampling.even > 0.5 and (smooth or labelled_profile is not False):
        return Kind.PROFILE, "their points are evenly spaced" + ", and follow the shapes of peaks" * bool(smooth)
    if sampling.on_lattice:
        neighbours = np.mean(gaps < 1.5 * sampling.step_at(mz)) if len(pairs) else 0.0
        counts = (batch.intensity % 1 == 0).all() and np.median(batch.intensity) <= 2
        # Rounding to a few decimals makes a lattice too, but one whose step never grows.
        believed = labelled_profile and (sampling.power > 0.2 or neighbours > 0.01)
        if (
            believed
            or (counts and labelled_profile is None)
            or neighbours > (0.05 if labelled_profile is None else 0.3)
        ):
            return Kind.PROFILE, "their points lie on the steps of a digitizer, with the zeros left out"
    if labelled_profile and (len(pairs) < 20 or smooth or sampling.even > 0.25):
        return Kind.PROFILE, ""
    return Kind.CENTROID, "their points are single peaks at uneven distances" * (labelled_profile is not False)


def _are_unit_masses(mz: np.ndarray, gaps: np.ndarray) -> bool:
    whole = np.abs(gaps - gaps.round()).max() < 0.02 and np.abs(mz - mz.round()).max() < 0.35
    return bool(whole and gaps.min().round() == 1 and mz.max() <= _HIGHEST_UNIT_MASS)


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Of the roots, so that no single tall peak decides."""
    first, second = (np.sqrt(np.abs(each)) - np.sqrt(np.abs(each)).mean() for each in (first, second))
    return float(first @ second / max(np.linalg.norm(first) * np.linalg.norm(second), 1e-300))
