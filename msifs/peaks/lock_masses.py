"""Which points are a lock mass."""

import numpy as np

from msifs.peaks.shape import PeakShape
from msifs.spectra.recalibration import SEARCH_PPM, Anchors

_ISOTOPE_REACH_DA = 0.45


def lock_anchors(shape: PeakShape, masses: tuple[float, ...]) -> Anchors:
    """Each mass is looked for around the recurring peak at it, or else the strongest one near it."""
    true, clusters = np.unique(masses), shape.clusters
    seen, window = true.copy(), shape.window(true)
    short_of_isotopes = np.maximum(window, _ISOTOPE_REACH_DA / true * 1e6)
    search = max(SEARCH_PPM, float(np.minimum(3 * window, short_of_isotopes).max()))
    for at, mass in enumerate(true):
        distances = np.abs(clusters.mz / mass - 1) * 1e6
        if (distances <= window[at]).any():
            seen[at] = clusters.mz[distances.argmin()]
        elif (distances <= search).any():
            seen[at] = clusters.mz[np.where(distances <= search, clusters.total, -1).argmax()]
    radius = 1.5 * window.max() + shape.drift_range / 2 if np.isin(seen, clusters.mz).all() else search
    return Anchors(seen, true, np.maximum(shape.sigma(true), 1.0), shape.strong(true), radius, 1)
