"""A binned spectrum for the eye: bin edges cut peaks at random, so each peak's bins are drawn as one stick."""

import numpy as np


def as_sticks(
    centres: np.ndarray, values: np.ndarray, mz: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Ascending m/z values and heights with the same total. A bin goes to the nearest peak whose window it touches."""
    if len(centres) < 2 or not len(mz):
        return centres, values
    half, after = np.gradient(centres) / 2, np.searchsorted(mz, centres)
    sides = np.array([after - 1, after]).clip(0, len(mz) - 1)
    away = np.where(
        (low[sides] < centres + half) & (high[sides] >= centres - half), np.abs(mz[sides] - centres), np.inf
    )
    owner, is_owned = np.where(away[0] <= away[1], *sides), np.isfinite(away).any(axis=0)
    peaks, which = np.unique(owner[is_owned], return_inverse=True)
    places = np.r_[centres[~is_owned], mz[peaks]]
    order = np.argsort(places, kind="stable")
    return places[order], np.r_[values[~is_owned], np.bincount(which, values[is_owned], len(peaks))][order]
