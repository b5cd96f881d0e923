"""The few images that hold most of what a dataset's peaks show, for the tissue, segments and registration."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace

import numpy as np

from msifs.base.budget import Budget
from msifs.base.errors import OptionError
from msifs.base.options import Options
from msifs.ions.catalogue import NO_PEAKS, Catalogue
from msifs.readers.detect import DatasetPath
from msifs.selection.pixels import Pixels

_SAMPLED_ROWS, _MOST_PEAKS, _PEAKS_AT_ONCE = 20_000, 500, 32
# They say what the spectra are. All other options only choose among the pixels, the peaks or the values.
_OF_THE_SOURCE = """treat_as pixel_size z_spacing section mobility ms_level precursor product scan_range repeats
polarity spectra recalibration rapiflex_axis by_time meander skip_damaged memory index"""


class Components:
    """Of the channels of images/peaks: hot spots are clipped, and roots are taken and standardized."""

    def __init__(self, ions: Catalogue, count: int = 6) -> None:
        self._ions, self.pixels, channels = ions, ions.engine.pixels, ions.channels
        if not channels:
            raise OptionError(f"{ions.engine.description.path}: {NO_PEAKS}")
        self._peaks = np.sort(
            np.argsort([-getattr(each, "strength", 0) for each in channels], kind="stable")[:_MOST_PEAKS]
        )
        self.rows = np.sort(np.random.default_rng(0).permutation(len(self.pixels))[:_SAMPLED_ROWS])
        self.sample = np.vstack([values[:, self.rows] for _, values in self._slabs()])  # [peak, sampled row]
        top = np.quantile(self.sample, 0.99, axis=1)
        self._top = np.where(top > 0, top, self.sample.max(axis=1))[:, None]
        roots = np.sqrt(self.sample.clip(0, self._top))
        mean, spread = roots.mean(axis=1, dtype=float), roots.std(axis=1, dtype=float)
        spread[spread <= 1e-6 * mean] = np.inf
        scaled = ((roots - mean[:, None]) / spread[:, None]).astype(np.float32)
        weights = np.linalg.eigh((scaled @ scaled.T).astype(float))[1][:, ::-1][:, :count].T
        weights *= np.where(weights.sum(axis=1, keepdims=True) < 0, -1, 1) / spread
        self.scores = self.weighted(weights) - (weights @ mean).astype(np.float32)[:, None]  # [component, row]

    def weighted(self, weights: np.ndarray) -> np.ndarray:
        """Sums of the peaks' roots, as `[sum, row]`."""
        out = np.zeros((len(weights), len(self.pixels)), np.float32)
        for some, values in self._slabs():
            out += weights[:, some].astype(np.float32) @ np.sqrt(values.clip(0, self._top[some]))
        return out

    def _slabs(self) -> Iterator[tuple[slice, np.ndarray]]:
        for start in range(0, len(self._peaks), _PEAKS_AT_ONCE):
            peaks = self._peaks[some := slice(start, start + _PEAKS_AT_ONCE)]
            values = self._ions.images(int(peaks[0]), int(peaks[-1]) + 1)[peaks - peaks[0]]
            yield some, np.nan_to_num(values.astype(np.float32, copy=False), copy=False)


def smoothed(pixels: Pixels, values: np.ndarray, sigma: float) -> np.ndarray:
    """`[..., row]`, within each plane and among the measured pixels."""
    from scipy.ndimage import gaussian_filter

    def blurred(own: np.ndarray) -> np.ndarray:
        return gaussian_filter(pixels.image(own.astype(np.float32)), sigma, mode="constant", axes=(-2, -1)).ravel()[
            pixels.cells
        ]

    each = np.array([blurred(own) for own in values.reshape(-1, len(pixels))])
    return each.reshape(values.shape) / blurred(np.ones(len(pixels)))


@contextmanager
def plain(found: DatasetPath, options: Options, budget: Budget, opened: Catalogue | None = None) -> Iterator[Catalogue]:
    """The whole dataset with its own peaks, less any baseline, so that no other option moves the tissue or an image."""
    kept = {each.name: getattr(options, each.name) for each in fields(options) if each.name in _OF_THE_SOURCE.split()}
    wanted = Options(**kept)

    def is_same(ions: Catalogue) -> bool:
        own = replace(
            ions.engine.options, table="auto", regions=None, optical=None, roi_units=None, sheet=None, scheduler=None
        )
        return own == replace(wanted, baseline="auto" if ions.engine.profiles.has_baseline else None)

    if opened and is_same(opened):
        yield opened
        return
    ions = Catalogue(found, wanted, budget)
    if not is_same(ions):
        ions.engine.close()
        ions = Catalogue(found, replace(wanted, baseline="auto"), budget)
    try:
        with ions.engine.without_indexing():
            yield ions
    finally:
        ions.engine.close()
