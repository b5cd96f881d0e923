"""Profiles or centroids: told from the spectra, with the file's label deciding only where they leave it open."""

from enum import StrEnum

import numpy as np

from msifs.readers.protocol import Batch
from msifs.spectra.sampling import Sampling

ISOTOPES = "their points are as far apart as isotopes"
SERIES = "their points are as far apart as the ions of a series"
BETWEEN_ZEROS = "their points are single peaks between zeros"
_FINE_STEP = 2e-3  # of the m/z; no profile is sampled more coarsely
_MOST_POINTS = 200_000
_COARSE_DA = 0.3  # points so far apart may be different ions
_LEAST_POINTS = 12  # fewer, evenly spaced, may be one ion's isotopes
_HIGHEST_UNIT_MASS = 2500  # beyond this, steps of 1 are a linear TOF's
_ISOTOPE_DA = 1.002, 1.007  # from a mix of elements to deuterium
_MOST_CHARGES, _MOST_ISOTOPES = 30, 100
_PEPTIDE_DA = 1.0002, 1.002  # the mass defect of organic ions adds so much to each Da
_LEAST_REPEAT_DA, _LONGEST_SERIES = 11.9, 400  # a polymer's unit has a carbon at least


class Kind(StrEnum):
    PROFILE = "profile"
    CENTROID = "centroid"
    UNIT_MASS = "unit mass"  # a channel for each whole mass, which is treated as a centroid


def kind_of(batch: Batch, sampling: Sampling, labelled_profile: bool | None) -> tuple[Kind, str]:
    """The kind of some clean spectra, and what shows it. That is empty where the label was believed."""
    inner = np.ones(len(batch.mz) + 1, bool)
    inner[batch.offsets] = False
    pairs = np.flatnonzero(inner)
    pairs = pairs[:: 1 + len(pairs) // _MOST_POINTS]
    mz, gaps = batch.mz[pairs], batch.mz[pairs] - batch.mz[pairs - 1]
    longest = int(np.diff(batch.offsets).max(initial=0))
    if _are_isotopes(sampling, longest):
        return Kind.CENTROID, ISOTOPES
    if len(pairs) >= 20 and _are_unit_masses(mz, gaps):
        return Kind.UNIT_MASS, "they have one value for each whole mass"
    if _are_a_series(batch, sampling, longest):
        return Kind.CENTROID, SERIES
    if _lie_between_zeros(batch, sampling):
        return Kind.CENTROID, BETWEEN_ZEROS
    smooth = len(pairs) >= 20 and longest >= _LEAST_POINTS and np.median(gaps / mz) < _FINE_STEP
    smooth = smooth and _correlation(batch.intensity[pairs - 1], batch.intensity[pairs]) > 0.3
    if sampling.even > 0.5 and (smooth or labelled_profile is not False):
        return Kind.PROFILE, "their points are evenly spaced" + ", and follow the shapes of peaks" * bool(smooth)
    if sampling.on_lattice and not _repeat_single_steps(batch, sampling):
        neighbours = np.mean(gaps < 1.5 * sampling.step_at(mz)) if len(pairs) else 0.0
        chance = np.mean(sampling.step_at(mz)) / np.mean(gaps) if len(pairs) else 0.0
        counts = (batch.intensity % 1 == 0).all() and np.median(batch.intensity) <= 2
        # Peaks that were picked from a profile lie on its steps too, but never side by side. Rounding to a few
        # decimals makes a lattice whose step never grows.
        grows = sampling.power > 0.2 and (counts or neighbours > chance / 2)
        believed = labelled_profile and (grows or neighbours > max(0.01, 0 if counts else 2 * chance))
        if (
            believed
            or (counts and labelled_profile is None)
            or neighbours > (0.05 if labelled_profile is None else 0.3)
        ):
            return Kind.PROFILE, "their points lie on the steps of a digitizer, with the zeros left out"
    if labelled_profile and (len(pairs) < 20 or ((smooth or sampling.even > 0.25) and _have_runs(mz, gaps, longest))):
        return Kind.PROFILE, ""
    return Kind.CENTROID, "their points are single peaks at uneven distances" * (labelled_profile is not False)


def _are_isotopes(sampling: Sampling, longest: int) -> bool:
    """Nearly all even steps are 1.003 Da over a charge. A digitizer's only pass through such a value."""
    steps = sampling.steps
    charges = np.round(1 / np.maximum(steps, 1e-9)).clip(1)
    fits = (charges <= _MOST_CHARGES) & (steps * charges > _ISOTOPE_DA[0]) & (steps * charges < _ISOTOPE_DA[1])
    # An even axis may have such a step by accident, but no ion has so many isotopes.
    fits &= (longest < _MOST_ISOTOPES) | ((sampling.even < 0.99) & (sampling.mz < 2 * _HIGHEST_UNIT_MASS))
    fits &= (charges <= 4) | (np.abs(steps * charges - 1.003) < 0.0007)
    return bool(len(steps) and fits.mean() > 0.8)


def _are_a_series(batch: Batch, sampling: Sampling, longest: int) -> bool:
    """Coarse steps that no digitizer or binning makes: unsteady ones, or those of a mass defect or of a polymer."""
    step = float(np.median(sampling.steps)) if len(sampling.steps) else 0.0
    if step < (1 / _MOST_CHARGES if longest < _MOST_ISOTOPES else _COARSE_DA):
        return False
    mz = batch.mz[:_MOST_POINTS]
    left, middle, right = np.diff(mz)[:-1], mz[1:-1], np.diff(mz)[1:]
    even = np.abs(left - right) <= 0.1 * (left + right)
    decimals = next((each for each in (1, 2, 3) if (np.abs(mz - mz.round(each)) < 1e-7 * mz).all()), 9)
    # What rounding, 32 bits and an analyzer's law can do to a step.
    allowed = 1.1 * 10.0**-decimals + 2.4e-7 * middle + right * (2e-3 + 2 * right / middle)
    if even.sum() >= 20 and np.mean((np.abs(left - right) > allowed)[even]) > 0.4:
        return True
    if np.ptp(sampling.steps) > 0.01 * step:
        return False
    if step > 1.5:
        is_round = abs(step - round(step * 2) / 2) < 1e-4 and step < _LEAST_REPEAT_DA
        return longest < _LONGEST_SERIES and step > _FINE_STEP / 2 * np.median(mz) and not is_round
    return bool(_PEPTIDE_DA[0] < step < _ISOTOPE_DA[1] and mz.max() < 2 * _HIGHEST_UNIT_MASS)


def _lie_between_zeros(batch: Batch, sampling: Sampling) -> bool:
    """Hardly a point has signal beside it, not even a tall one, and the zeros do not fill an even axis."""
    signal = np.pad(batch.intensity[:_MOST_POINTS] != 0, 1)
    at = np.flatnonzero(signal[1:-1])
    if not 0 < len(at) <= min(0.5, 2 * (1 - sampling.even)) * (len(signal) - 2):
        return False
    alone, heights = ~(signal[at] | signal[at + 2]), batch.intensity[at]
    are_single_ions = np.median(heights) == heights.min()  # these are mostly alone in a profile too
    return bool(
        min(alone.mean(), alone[heights >= np.quantile(heights, 0.98)].mean()) > (0.7, 0.99)[int(are_single_ions)]
    )


def _repeat_single_steps(batch: Batch, sampling: Sampling) -> bool:
    """All spectra have the same few steps of a lattice, and these seldom lie side by side."""
    mz = np.unique(points := batch.mz[:_MOST_POINTS])
    return bool(3 * len(mz) < len(points) and np.mean(np.diff(mz) < 1.5 * sampling.step_at(mz[1:])) < 0.3)


def _have_runs(mz: np.ndarray, gaps: np.ndarray, longest: int) -> bool:
    """A profile's smallest gap is also a common one. A list of peaks has all sizes, or those between ions."""
    zones = np.array_split(gaps[np.argsort(mz)], min(32, 1 + min(longest, len(gaps)) // 40))
    least = [np.quantile(zone, 0.05) for zone in zones]
    common = [np.mean((zone >= each) & (zone < 1.6 * each)) for zone, each in zip(zones, least, strict=True)]
    return bool(np.median(common) > 0.2 and np.median(least) < _COARSE_DA)


def _are_unit_masses(mz: np.ndarray, gaps: np.ndarray) -> bool:
    whole = np.abs(gaps - gaps.round()).max() < 0.02 and np.abs(mz - mz.round()).max() < 0.35
    return bool(whole and gaps.min().round() == 1 and mz.max() <= _HIGHEST_UNIT_MASS)


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Of the roots, so that no single tall peak decides."""
    first, second = (np.sqrt(np.abs(each)) - np.sqrt(np.abs(each)).mean() for each in (first, second))
    return float(first @ second / max(np.linalg.norm(first) * np.linalg.norm(second), 1e-300))
