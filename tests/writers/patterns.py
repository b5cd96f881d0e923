"""Four ions with plain patterns."""

import numpy as np

from tests.writers import ions

X, Y = np.transpose(ions.PLACES)
NOISE = np.random.default_rng(0).integers(100, 200, (len(X), 4))
HEIGHTS = (NOISE + np.column_stack([500 * X, 900 * Y, 3000 * (X > 5), 0 * X])).astype(float)
MASSES, NAMES = ions.SPECIES[:4], ["rising", "Falling", "step", "flat"]


def truth(column, heights=HEIGHTS):
    return heights[:, column].reshape(ions.HEIGHT, ions.WIDTH)
