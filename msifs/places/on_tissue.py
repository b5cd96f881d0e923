"""Which pixels lie on the tissue. Beside it, towards the border, many of its ions are gone."""

from typing import NamedTuple

import numpy as np

from msifs.base import cache
from msifs.ions.catalogue import Catalogue
from msifs.places.components import Components, plain, smoothed
from msifs.selection.pixels import Pixels

# An ion's mean on one side over that on the other.
_GONE, _LOW, _ALIKE = 0.03, 0.25, 2.0
_LEAST_PIXELS, _SPECK_PIXELS, _SPECK_SHARE = 5, 3, 0.002


class _Side(NamedTuple):
    """A guess at what lies beside the tissue, with shares of the peaks."""

    beside: np.ndarray
    ratios: np.ndarray
    gone: float
    low: float
    alike: float

    @property
    def evidence(self) -> float:
        """1 or more is enough. Two tissues share many ions, and each keeps a trace of the other's."""
        return max(self.gone / min(max(0.12, 1.5 * self.alike), 0.35), self.low / max(0.45, 3 * self.alike))


def tissue_rows(ions: Catalogue) -> np.ndarray:
    """A mask of the rows. It is found in the whole dataset, whatever part of it is served."""
    engine = ions.engine

    def build() -> cache.Arrays:
        with plain(engine.found, engine.options, engine.budget, ions) as whole:
            return found_in(whole)

    if engine.options.tissue:
        return np.ones(len(engine.pixels), bool)
    found = engine.feed.scope.arrays("own-tissue", build)
    if doubt := str(found["doubt"]):
        engine.notes.alert(doubt)
    return engine.pixels.of_rows(found["spectra"])


def lie_beside(images: np.ndarray, on_tissue: np.ndarray) -> np.ndarray:
    """Which of `[ion, row]` are higher beside the tissue than on it."""
    if on_tissue.all() or not on_tissue.any():
        return np.zeros(len(images), bool)
    return np.asarray(images[:, ~on_tissue].mean(axis=1, dtype=float) > images[:, on_tissue].mean(axis=1, dtype=float))


def found_in(whole: Catalogue) -> cache.Arrays:
    """A mask of all "spectra", and any "doubt" in words."""
    engine = whole.engine

    def build() -> cache.Arrays:
        rows, doubt = np.ones(len(engine.pixels), bool), ""
        if whole.channels and not engine.description.timeline:
            rows, doubt = _tissue(Components(whole))
        spectra = np.ones(len(engine.description.x), bool)
        at = engine.pixels.rows_of(engine.description, np.arange(len(spectra)))
        spectra[at >= 0] = rows[at[at >= 0]]
        return {"spectra": spectra, "doubt": np.array(doubt)}

    return engine.feed.scope.arrays("tissue", build)


def _tissue(components: Components) -> tuple[np.ndarray, str]:
    from scipy import ndimage

    pixels = components.pixels
    is_border = ~ndimage.binary_erosion(pixels.image(np.ones(len(pixels), bool)), _in_plane(pixels)).ravel()[
        pixels.cells
    ]
    splits = [each > _otsu(each) for each in smoothed(pixels, components.scores[:4], 1)]
    sides = [side for each in splits for beside in (each, ~each) if (side := _judged(components, beside, is_border))]
    # A split that is roughly right shows the tissue's ions, and those draw the line better.
    sides += [side for each in sides if (side := _judged(components, ~_by_own_ions(components, each), is_border))]
    best = max(sides, key=lambda side: side.evidence, default=None)
    if best is None or best.evidence < 1:
        doubt = (
            f"all pixels are taken to be tissue, although {best.beside.mean():.0%} of them, towards the border, lack "
            "some ions; if that is matrix, give the tissue as --roi"
            if best and best.evidence > 0.8
            else ""
        )
        return np.ones(len(pixels), bool), doubt
    return _without_specks(pixels, _by_own_ions(components, best)), ""


def _judged(components: Components, beside: np.ndarray, is_border: np.ndarray) -> _Side | None:
    if beside[is_border].mean() < max(0.05, 0.75 * beside.mean()):
        return None
    off, on = (each[components.rows] for each in _cores(components.pixels, beside))
    if min(off.sum(), on.sum()) < _LEAST_PIXELS:
        return None
    means = [(components.sample @ each.astype(np.float32)).clip(0) / each.sum() for each in (off, on)]
    ratios = (means[0] + 1e-30) / (means[1] + 1e-30)
    # An ion in a few pixels is gone anywhere, and one that no pixel has tells nothing.
    counts = np.maximum(*(np.count_nonzero(components.sample[:, each] > 0, axis=1) / each.sum() for each in (off, on)))
    if not len(telling := ratios[counts > 0.2]):
        return None
    is_alike = (telling > 1 / _ALIKE) & (telling < _ALIKE)
    return _Side(beside, ratios, *(float(each.mean()) for each in (telling < _GONE, telling < _LOW, is_alike)))


def _cores(pixels: Pixels, beside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both sides, without the pixels where they meet."""
    around = smoothed(pixels, beside, 1)
    return around > 0.85, around < 0.15


def _by_own_ions(components: Components, side: _Side) -> np.ndarray:
    """Smoothed no more than the noise demands."""
    pixels, is_own = components.pixels, side.ratios <= max(_LOW, side.ratios.min())
    levels = np.sqrt(np.quantile(components.sample, 0.95, axis=1).clip(0))
    (score,) = components.weighted((is_own / np.where(levels > 0, levels, np.inf))[None])
    off, on = _cores(pixels, side.beside)
    for sigma in (0, 0.7, 1, 1.5):
        own = smoothed(pixels, score, sigma) if sigma else score
        found = own > (np.median(own[off]) + np.quantile(own[on], 0.25)) / 2
        if found[off].mean() + (~found[on]).mean() < 0.005:
            break
    return found


def _without_specks(pixels: Pixels, rows: np.ndarray) -> np.ndarray:
    """And without pinholes."""
    from scipy import ndimage

    least = max(_SPECK_PIXELS, _SPECK_SHARE * rows.sum() / len(pixels.planes))
    for side in (True, False):
        pieces = ndimage.label(pixels.image(rows == side), _in_plane(pixels))[0].ravel()[pixels.cells]
        rows = rows ^ ((pieces > 0) & (np.bincount(pieces)[pieces] <= least))
    return rows if rows.any() else ~rows


def _in_plane(pixels: Pixels) -> np.ndarray:
    cross = np.array([[0, 1, 0], [1, 1, 1], [0, 1, 0]], bool)
    return cross if len(pixels.shape) == 2 else np.pad(cross[None], [(1, 1), (0, 0), (0, 0)])


def _otsu(values: np.ndarray) -> float:
    from skimage.filters import threshold_otsu

    return float(threshold_otsu(values.astype(float)))
