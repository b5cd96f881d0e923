"""A grid of known heights with one hole, and a ring on it."""

import numpy as np
import shapely

from tests.writers import imzml, ions

PLACES = [(x, y) for y in range(9) for x in range(13) if (x, y) != (4, 3)]
HEIGHTS = np.random.default_rng(0).integers(100, 9000, (len(PLACES), 3)).astype(float)
SIZE = 20, 30
RING = shapely.Polygon([(33, 41), (215, 70), (190, 222), (52, 180)], [[(90, 100), (150, 100), (120, 170)]])
IN_RING = [RING.contains(shapely.Point((x + 0.5) * 20, (y + 0.5) * 30)) for x, y in PLACES]


def write(folder):
    return imzml.write(folder / "a.imzML", ions.centroids(ions.SPECIES[:3], HEIGHTS, places=PLACES))
