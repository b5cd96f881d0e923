"""Registers an image with a dataset, by itself or by landmarks."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from msifs.base import cache
from msifs.base.errors import OptionError
from msifs.base.identity import Identity
from msifs.documents.photo import Photo
from msifs.documents.photo_tiles import stated_pixel_size
from msifs.documents.regions import space_ranger
from msifs.documents.registrations import Optical
from msifs.ions.catalogue import Catalogue
from msifs.places.components import Components
from msifs.places.registration import automatic, landmarks
from msifs.places.systems import Systems

_LEAST_SIDE = 12


def registered(whole: Catalogue, image: Path, points: Any = None, pixel_size: float | None = None) -> Optical:
    """`whole` is from `components.plain`, and `pixel_size` is the image's, in µm."""
    engine, image = whole.engine, Path(os.path.abspath(image.expanduser()))
    description, extent = engine.description, engine.selection.extent
    if pixel_size is not None and not (isinstance(pixel_size, int | float | np.number) and 0 < pixel_size < math.inf):
        raise OptionError(f"an image's pixel size is a length in µm above 0, not {pixel_size!r}")
    image, stated = space_ranger.image(image) if image.is_dir() else (image, stated_pixel_size(image))
    photo, pitch = Photo(image), description.pixel_size or (1.0, 1.0)
    scale = (pixel_size or stated) if description.pixel_size else None

    def build() -> cache.Arrays:
        pixels = engine.pixels
        if len(pixels.shape) == 3:
            raise OptionError(f"{description.path}: has several planes; --section N chooses the one to register")
        if min(*pixels.shape, *photo.levels[0]) < _LEAST_SIDE:
            raise OptionError(
                f"{description.path}: it or {image.name} has too few pixels to be registered without landmarks"
            )
        images, measured = pixels.image(Components(whole).scores), pixels.image(np.ones(len(pixels), bool))
        found = automatic.match(images, measured, pitch, photo, scale, engine.budget)
        return {name: np.array(value) for name, value in found._asdict().items()}

    if points is None:
        scope = engine.feed.scope.plus(image=list(Identity([image]).stamps.values()), pitch=pitch, scale=scale)
        found, systems = scope.arrays("registration", build), Systems(extent)
        matrix = systems.from_grid("whole") @ np.linalg.inv(found["matrix"] @ systems.from_grid("global"))
        matrix[2], confident, verdict, residuals = (
            (0, 0, 1),
            bool(found["confident"]),
            str(found["verdict"]),
            tuple[float, ...](),
        )
        size = math.sqrt(abs(np.linalg.det(matrix)))
        if confident and scale and not 0.8 < size / scale < 1.25:
            verdict += (
                f"; the image's pixels come out {size:.3g} µm wide, and not {scale:.3g}, so a pixel size is wrong"
            )
    else:
        matrix, confident, verdict, residuals = landmarks.through(points, extent, pixel_size and scale)
    height, width = extent.whole.shape[-2:]
    rest = description.path.name, (width, height), pitch, residuals
    return Optical(image, photo.levels[0][::-1], matrix, confident, verdict, *rest)
