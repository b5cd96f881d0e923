"""By how much a dataset reads too high, going by where it has the peaks of a list."""

import math

import numpy as np

from msifs.base.ragged import ranges
from msifs.peaks.curves import poisson_surprise

_CHANCE_PPM = 2000.0  # peaks this near to a listed mass show how often one fits by chance
_LEAST_SURPRISE = 5.0
_CLEAR_LEAD = 1.5  # related ions lie alike apart, so a far offset must win clearly over a near one


def offset_ppm(listed: np.ndarray, peaks: np.ndarray, usual_ppm: float, most_ppm: float) -> float | None:
    """None unless more of the listed masses agree on it than chance explains. `peaks` is ascending.

    Absent ions may all lie alike far from their isobars. So a far offset yields to a near one that other masses show.
    """
    found = _agreed(listed, peaks, usual_ppm, most_ppm)
    if found is None or abs(found) <= usual_ppm:
        return found
    first, stop = _within(listed * (1 + found * 1e-6), peaks, usual_ppm / 2)
    near = _agreed(listed[first == stop], peaks, usual_ppm, usual_ppm / 2)
    return found if near is None else near


def _agreed(listed: np.ndarray, peaks: np.ndarray, usual_ppm: float, most_ppm: float) -> float | None:
    listed, tolerance = np.unique(listed), max(1.0, usual_ppm / 4)
    most_ppm = most_ppm + tolerance
    errors = np.sort(_errors(listed, peaks, most_ppm))
    if not len(errors):
        return None
    first, stop = np.searchsorted(errors, errors - tolerance), np.searchsorted(errors, errors + tolerance, "right")
    votes = stop - first
    best = int(np.argmax(votes * np.where(np.abs(errors) <= usual_ppm, _CLEAR_LEAD, 1) - np.abs(errors) / most_ppm / 2))
    wide = max(_CHANCE_PPM, 4 * most_ppm)
    by_chance = (len(_errors(listed, peaks, wide)) - votes[best] + 1) * tolerance / wide
    surprise = poisson_surprise(votes[best : best + 1], np.array([by_chance]))[0] - math.log(most_ppm / tolerance)
    if votes[best] < (2 if len(listed) <= 3 else 3) or surprise < _LEAST_SURPRISE:
        return None
    return float(np.median(errors[first[best] : stop[best]]))


def _errors(listed: np.ndarray, peaks: np.ndarray, ppm: float) -> np.ndarray:
    first, stop = _within(listed, peaks, ppm)
    return (peaks[ranges(first, stop - first)] / np.repeat(listed, stop - first) - 1) * 1e6


def _within(listed: np.ndarray, peaks: np.ndarray, ppm: float) -> np.ndarray:
    """For each mass, the first of the peaks so near to it, and the one after the last."""
    return np.searchsorted(peaks, np.outer([1 - ppm * 1e-6, 1 + ppm * 1e-6], listed))


def in_words(ppm: float) -> str:
    return f"{abs(ppm):.1f} ppm too {'high' if ppm > 0 else 'low'}"
