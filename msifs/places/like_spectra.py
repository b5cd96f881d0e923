"""Classes of like spectra, by k-means on the smoothed components."""

from numbers import Integral

import numpy as np

from msifs.base.errors import OptionError
from msifs.ions.catalogue import Catalogue
from msifs.places.components import Components, smoothed

_MOST_CLASSES, _STARTS, _ROUNDS, _FITTED_ROWS = 100, 8, 30, 6000


def segments(ions: Catalogue, count: int) -> np.ndarray:
    """Each row's class, from 1 for the largest."""
    from scipy.cluster.vq import vq

    pixels = ions.engine.pixels
    if not isinstance(count, Integral) or not 1 <= count <= (most := min(_MOST_CLASSES, len(pixels))):
        most = min(_MOST_CLASSES, len(pixels))
        raise OptionError(f"the number of segments is a whole number from 1 to {most}, not {count!r}")
    points = np.ascontiguousarray(smoothed(pixels, Components(ions, min(max(6, count), 20)).scores, 0.6).T, float)
    rng = np.random.default_rng(0)
    some = points[rng.permutation(len(points))[:_FITTED_ROWS]]
    centres = min((_fitted(some, count, rng) for _ in range(_STARTS)), key=lambda each: (vq(some, each)[1] ** 2).sum())
    classes = vq(points, centres)[0]
    sizes = np.bincount(classes)
    if np.count_nonzero(sizes) < count:
        ions.engine.notes.alert(f"the spectra fall into only {np.count_nonzero(sizes)} classes, not {count}")
    return (np.argsort(np.argsort(-sizes, kind="stable")) + 1).astype(np.int32)[classes]


def _fitted(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """scipy's k-means++ warns of classes that stay empty. Here they are left out."""
    from scipy.cluster.vq import vq

    centres = points[[rng.integers(len(points))]]
    while len(centres) < count and (squares := vq(points, centres)[1] ** 2).sum() > 1e-9:
        centres = np.vstack([centres, points[rng.choice(len(points), p=squares / squares.sum())]])
    for _ in range(_ROUNDS):
        sizes = np.bincount(classes := vq(points, centres)[0])
        centres = np.column_stack([np.bincount(classes, each) for each in points.T])[sizes > 0] / sizes[sizes > 0, None]
    return centres
