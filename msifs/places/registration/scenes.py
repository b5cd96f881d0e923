"""The two sides of a registration on a grid of square cells, with only the detail that they can have in common."""

from typing import NamedTuple

import numpy as np

from msifs.documents.photo import Photo
from msifs.places.systems import applied

_FINE, _COARSE = 0.8, 3.0  # the band of detail, as Gaussians in cells
_CHANNELS, _SOFTNESS = 3, 0.03
_LONGEST = 3  # times the side of a square of as many cells


class Detail(NamedTuple):
    values: np.ndarray  # [channel, y, x], of about equal strength everywhere
    strength: np.ndarray  # before that was evened out

    @classmethod
    def of(cls, images: np.ndarray, known: np.ndarray) -> "Detail":
        weights = known.astype(np.float32)
        stack = np.concatenate([images * weights, weights[None]], dtype=np.float32)
        fine, coarse = (_blurred(stack, sigma) for sigma in (_FINE, _COARSE))
        band = (fine[:-1] / fine[-1].clip(1e-3) - coarse[:-1] / coarse[-1].clip(1e-3)) * weights
        flat = band.reshape(len(band), -1)
        powers, axes = np.linalg.eigh((flat @ flat.T).astype(float) / max(weights.sum(), 1))
        whitening = axes[:, -_CHANNELS:] / np.sqrt(np.abs(powers[-_CHANNELS:]) + _SOFTNESS * powers[-1] + 1e-9)
        white = (whitening.T.astype(np.float32) @ flat).reshape(-1, *known.shape)
        # Or the outline would decide alone. Blank glass must not be raised to the tissue's strength, though.
        strength = _blurred((white**2).sum(axis=0), _COARSE) / coarse[-1].clip(1e-3) * weights
        usual = (strength.sum() / max(np.sqrt(strength).sum(), 1e-9)) ** 2
        return cls(white / np.sqrt(strength + 0.25 * usual + 1e-3), strength)


class Ions(NamedTuple):
    detail: np.ndarray
    known: np.ndarray
    step: float  # a cell's side, in the system `global`

    @classmethod
    def of(cls, images: np.ndarray, measured: np.ndarray, pixel_size: tuple[float, float], side: int) -> "Ions":
        """With about side x side cells that were measured, unless the pixels are fewer."""
        from scipy import ndimage

        pitch = np.array(pixel_size[::-1])
        size = pitch * measured.shape
        step = max(np.sqrt(measured.sum() * pitch.prod()) / side, size.max() / side / _LONGEST, pitch.min())
        places = (np.indices(np.ceil(size / step - 0.5).astype(int).clip(1)) + 0.5) * (step / pitch)[
            :, None, None
        ] - 0.5
        sigmas = 0.4 * np.sqrt(np.maximum((step / pitch) ** 2 - 1, 0))
        *sums, weights = (
            ndimage.map_coordinates(
                ndimage.gaussian_filter(each * np.float32(1), sigmas), places, order=1, mode="nearest"
            )
            for each in (*images * measured, measured)
        )
        known = weights > min(0.5, weights.max() / 2)
        return cls(Detail.of(np.array(sums) / weights.clip(1e-3), known).values, known, float(step))

    @property
    def to_global(self) -> np.ndarray:
        return np.diag([self.step, self.step, 1])

    def corners(self) -> np.ndarray:
        """In the system `global`."""
        height, width = self.known.shape
        return np.array([[0, 0], [width, 0], [0, height], [width, height]]) * self.step


class Stain(NamedTuple):
    """A part of the image. Its logarithm turns uneven light into a slope, which is no detail."""

    values: np.ndarray
    to_image: np.ndarray  # from its own (x, y) to the image's pixels

    @classmethod
    def of(cls, photo: Photo, step: float, around: np.ndarray | None = None) -> "Stain":
        """`step` is a cell's side in the image's pixels, and `around` has points of the image that it must cover."""
        size = np.array(photo.levels[0][::-1], float)
        first, last = (0 * size, size) if around is None else (around.min(axis=0), around.max(axis=0))
        margin = 0.1 * (last - first).max()
        first, last = (first - margin).clip(0, size - 1), (last + margin).clip(1, size)
        width, height = np.floor((last - first) / step).astype(int).clip(1).tolist()
        values = np.nan_to_num(photo.reduced(first, (height, width), step)).clip(0)
        matrix = np.array([[step, 0, first[0]], [0, step, first[1]], [0, 0, 1]])
        return cls(np.log(values + 0.15 * np.quantile(values[:, ::3, ::3], 0.99) + 1e-6), matrix)

    def under(self, ions: Ions, pose: np.ndarray) -> tuple[Detail, np.ndarray]:
        """Its detail on the ions' cells, and where both are known. A pose takes `global` to the image's pixels."""
        from scipy.ndimage import map_coordinates

        cells = np.indices(ions.known.shape)[::-1].reshape(2, -1).T + 0.5
        x, y = applied(np.linalg.solve(self.to_image, pose @ ions.to_global), cells).T.reshape(2, *ions.known.shape)
        known = ions.known & (x >= 0) & (y >= 0) & (x <= self.values.shape[2]) & (y <= self.values.shape[1])
        values = [map_coordinates(each, [y - 0.5, x - 0.5], order=1, mode="nearest") for each in self.values]
        return Detail.of(np.array(values), known), known


def _blurred(images: np.ndarray, sigma: float) -> np.ndarray:
    from scipy.ndimage import gaussian_filter

    return gaussian_filter(images, sigma, mode="constant", truncate=3, axes=(-2, -1))
