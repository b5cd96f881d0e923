"""A stained image that was opened in the workbench: its pyramid, and where it lies on the canvas."""

import uuid
from pathlib import Path
from typing import Any

import numpy as np

from msifs.app.napari.layers import Layer, on_canvas, settings_of
from msifs.app.napari.session import Session
from msifs.base.errors import OptionError
from msifs.documents.photo import Photo
from msifs.places.systems import Systems, applied, swapped
from msifs.registration import Registration, register

_TILE, _GAP = 1024, 0.05


class Stain:
    def __init__(self, session: Session, path: Path) -> None:
        """It decodes the image, so that the window's thread reads only tiles."""
        assert session.live is not None
        self._session, self._ions, self.photo = session, session.live.ions, Photo(path)
        self.registration: Registration | None = None
        self.unit = "µm" if session.live.in_micrometres else "pixels"
        systems = Systems(self._ions.engine.selection.extent)
        self._to_whole = systems.from_grid("whole") @ np.linalg.inv(systems.from_grid("global"))
        (height, width), size = session.sizes[0], self.photo.levels[0]
        step = max(height, width) / max(size)
        self._beside = np.array([[step, 0, width * (1 + _GAP)], [0, step, 0], [0, 0, 1]])  # from (x, y) to `global`
        self._levels = [self._level(number) for number in range(len(self.photo.levels))]
        self._top = 255 if self.photo.dtype == np.uint8 else float(self._levels[-1].max()) or 1
        self.photo.read(len(self._levels) - 1, np.s_[:, 0:1, 0:1])

    def layer(self) -> Layer:
        look = {"rgb": len(self.photo.channels) == 3, "multiscale": len(self._levels) > 1}
        look |= settings_of(self._session, 0, "photo", self.photo.path.name)
        data = self._levels if look["multiscale"] else self._levels[0]
        return data, look | {"contrast_limits": (0, self._top), "affine": self.affine(is_beside=True)}, "image"

    def affine(self, is_beside: bool) -> np.ndarray:
        found = self.registration
        matrix = self._beside if is_beside or not found else np.linalg.solve(self._to_whole, found.matrix)
        return on_canvas(self._session, 0, swapped(matrix))

    def is_on_image(self, points: np.ndarray) -> np.ndarray:
        """Of the canvas's (y, x), while the image lies beside the ions."""
        return points[:, 1] - self._session.corners[0, 1] > self._session.sizes[0, 1] * (1 + _GAP / 2)

    def registered(self, points: np.ndarray | None = None) -> Registration:
        """By itself, or by landmarks: the n-th point on the image is the n-th on the ions."""
        pairs = None
        if points is not None:
            own, on_image = (points - self._session.corners[0])[:, ::-1], self.is_on_image(points)
            sides = applied(np.linalg.inv(self._beside), own[on_image]), applied(self._to_whole, own[~on_image])
            if len(sides[0]) != len(sides[1]):
                raise OptionError(
                    f"landmarks are pairs, but the image has {len(sides[0])} and the ions {len(sides[1])}"
                )
            pairs = np.hstack(sides)
        return register(self._ions, self.photo.path, pairs, None)

    def _level(self, number: int) -> Any:
        import dask.array as da

        photo, depth = self.photo, len(self.photo.channels)

        def tile(block_info: Any) -> np.ndarray:
            return photo.read(number, tuple(slice(*ends) for ends in block_info[None]["array-location"]))

        chunks = da.core.normalize_chunks((depth, _TILE, _TILE), (depth, *photo.levels[number]))
        # napari caches tiles by this name.
        name, meta = f"stain-{uuid.uuid4().hex}", np.empty((0, 0, 0), photo.dtype)
        level = da.map_blocks(tile, name=name, chunks=chunks, dtype=photo.dtype, meta=meta)
        return da.moveaxis(level, 0, -1) if depth == 3 else level[0]
