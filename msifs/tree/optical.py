"""The slide's photographs and planned areas as elements."""

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from msifs.base.errors import SourceError
from msifs.documents.photo import Photo
from msifs.documents.slide import Unaligned
from msifs.engine import Engine
from msifs.places.systems import Systems, Transforms
from msifs.selection import islands
from msifs.tree.arrays import Array
from msifs.tree.elements import Raster, Shapes

_TILE = 1024


def slide_elements(engine: Engine, systems: Systems) -> tuple[dict[str, Raster], dict[str, Shapes]]:
    """What cannot be aligned or read is named in a warning."""
    description, slide, notes = engine.description, engine.description.slide, engine.notes
    images: dict[str, Raster] = {}
    if slide is None or description.region is None:
        return {}, {}
    own = _name(slide.photo) if slide.photo else "optical"
    placed = np.setdiff1d(np.arange(len(description.x)), list(description.damaged))
    placed = placed[~islands.strays(description)[placed]]
    try:
        to_raster = slide.align(description.x[placed], description.y[placed], description.region[placed])
        to_raster[:2, 2] += 0.5 - np.array(engine.pixels.origin)
        transforms, unit = systems.flat_transforms(to_raster[[1, 0, 2]][:, [1, 0, 2]]), systems.unit
    except Unaligned as reason:
        transforms, unit = {own: np.eye(3)}, "unit"
        notes.warn(f"the photograph and the areas are not aligned, and have the coordinate system {own!r}: {reason}")
    for path in filter(None, [slide.photo, *slide.other_photos]):
        name = _name(path) + ("_original" if _name(path).lower() in map(str.lower, images) else "")
        try:
            if path == slide.photo:
                images[name] = _pyramid(name, Photo(path), transforms, unit)
            else:
                images[name] = _pyramid(name, Photo(path), {name: np.eye(3)}, "unit")
                notes.assume(f"{path.name} has no teach points, and has a coordinate system of its own")
        except SourceError as error:
            notes.warn(str(error))

    served = set(np.unique(description.region[engine.pixels.spectra]).tolist())
    areas = {n: area for n, area in enumerate(slide.areas) if area.outline is not None and n in served}

    def outlines() -> dict[str, Any]:
        import shapely

        polygons = [shapely.Polygon(area.outline) for area in areas.values()]
        return {"index": [n + 1 for n in areas], "geometry": polygons, "name": [area.name for area in areas.values()]}

    return images, {"areas": Shapes(outlines, transforms, unit)} if areas else {}


def _name(path: Path) -> str:
    return "optical_" + re.sub(r"[^A-Za-z0-9_-]", "_", path.stem)


def _pyramid(name: str, photo: Photo, transforms: Transforms, unit: str) -> Raster:
    count, levels = len(photo.channels), []
    for level, (height, width) in enumerate(photo.levels):
        chunks = count, min(height, _TILE), min(width, _TILE)
        levels.append(Array((count, height, width), photo.dtype, partial(photo.read, level), chunks, ("c", "y", "x")))
    return Raster(
        name, levels, transforms, lambda: photo.channels, unit=unit, bright=lambda: 256**photo.dtype.itemsize - 1
    )
