"""Photographs and the outlines of regions as elements."""

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from msifs.base.errors import SourceError
from msifs.documents.photo import Photo
from msifs.documents.slide import Unaligned
from msifs.engine import Engine
from msifs.places.slides import photo_to_grid
from msifs.places.systems import Systems, Transforms, swapped
from msifs.tree.arrays import Array
from msifs.tree.elements import Raster, Shapes

_TILE = 1024


def slide_elements(engine: Engine, systems: Systems) -> tuple[dict[str, Raster], dict[str, Shapes]]:
    """The image of --optical comes first, and the regions of --regions take the place of the slide's areas."""
    images: dict[str, Raster] = {}
    optical, regions = engine.selection.extent.optical, engine.selection.regions
    if optical and engine.options.optical:
        transforms = systems.flat_transforms(swapped(np.linalg.inv(systems.from_grid("optical"))))
        name = _name(optical.image)
        images[name] = _pyramid(name, Photo(optical.image), transforms | {"optical": np.eye(3)}, systems.unit)
    shapes = _of_slide(engine, systems, images)
    if regions and (outline := regions.outline):

        def outlines() -> dict[str, Any]:
            served = np.zeros(len(regions.of_spectra), bool)
            served[engine.pixels.spectra] = True
            numbers = [n for n, own in (regions.members or {}).items() if served[own].any()]
            numbers = numbers or np.setdiff1d(regions.of_spectra[served], -1).tolist()
            classes = {"class": [regions.classes.get(n) for n in numbers]} if regions.classes else {}
            named = {"index": [n + 1 for n in numbers], "name": [regions.names[n] for n in numbers]}
            return named | classes | {"geometry": list(map(outline, numbers))}

        transforms = systems.flat_transforms(swapped(np.linalg.inv(systems.from_grid("whole"))))
        is_any = (regions.of_spectra[engine.pixels.spectra] >= 0).any()
        shapes = {"areas": Shapes(outlines, transforms | {"whole": np.eye(3)}, systems.unit)} if is_any else {}
    return images, shapes


def _of_slide(engine: Engine, systems: Systems, images: dict[str, Raster]) -> dict[str, Shapes]:
    """Adds its photographs to the `images`. What cannot be aligned or read is named in a warning."""
    description, slide, notes = engine.description, engine.description.slide, engine.notes
    if slide is None or description.region is None:
        return {}
    own = _name(slide.photo) if slide.photo else "optical" + "_areas" * ("optical" in systems.transforms)
    try:
        transforms, unit = systems.flat_transforms(swapped(photo_to_grid(engine.selection.extent))), systems.unit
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

    return {"areas": Shapes(outlines, transforms, unit)} if areas else {}


def _name(path: Path) -> str:
    return "optical_" + re.sub(r"[^A-Za-z0-9_-]", "_", path.stem)


def _pyramid(name: str, photo: Photo, transforms: Transforms, unit: str) -> Raster:
    count, levels = len(photo.channels), []
    for level, (height, width) in enumerate(photo.levels):
        chunks = count, min(height, _TILE), min(width, _TILE)
        levels.append(Array((count, height, width), photo.dtype, partial(photo.read, level), chunks, ("c", "y", "x")))
    return Raster(
        name,
        levels,
        transforms,
        lambda: photo.channels,
        unit=unit,
        bright=lambda: 255 if photo.dtype == np.uint8 else 65535,
    )
