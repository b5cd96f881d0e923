"""Sections of animals with a known truth. Each has matrix beside it, which gives more signal than the tissue."""

import numpy as np

from tests.writers import imzml

LIPIDS = np.array([281.2486, 303.2330, 327.2330, 701.5127, 766.5392, 788.5447, 834.5291, 857.5186, 885.5499, 888.6240])
MATRIX = np.array([193.0771, 315.1139, 385.1459, 577.2146])  # the last is only beside the tissue
AMOUNTS = np.linspace(300, 900, len(LIPIDS))


def section(path, rng, amounts=AMOUNTS, ppm=0.0, radius=0.75, shape=(18, 22), terms=""):
    """Returns the mask of the tissue."""
    y, x = (np.indices(shape) + 0.5) / np.reshape(shape, (2, 1, 1)) * 2 - 1
    on, spectra = np.hypot(x, y) < radius, []
    for row, column in np.ndindex(shape):
        heights = (
            np.r_[[1200, 900, 1000, 0], amounts] if on[row, column] else np.r_[[9000, 4000, 5000, 200], 0 * amounts]
        )
        mz = np.r_[MATRIX, LIPIDS][heights > 0] * (1 + 1e-6 * rng.normal(ppm, 1.2, np.count_nonzero(heights)))
        mz, heights = np.r_[mz, rng.uniform(150, 1000, 10)], np.r_[heights[heights > 0], np.full(10, 10)]
        heights = (heights * rng.lognormal(0, 0.2, len(mz))).round()
        spectra.append(imzml.Spectrum(column + 1, row + 1, np.sort(mz), heights[mz.argsort()], terms=terms))
    imzml.write(path, spectra)
    return on
