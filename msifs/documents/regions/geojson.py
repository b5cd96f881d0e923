"""GeoJSON, as QuPath, shapely and the workbench write it."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from msifs.base.errors import SourceError
from msifs.base.text import read_text
from msifs.documents.regions.place import CIRCLE_SEGMENTS, Place, by_name, valid

_OF_QUPATH = {"objectType", "object_type", "classification", "isLocked"}


def read(path: Path) -> Place:
    """Features of one name are one part. One without a name has its class, unless it is a cell."""
    import shapely

    try:
        features = list(_features(json.loads(read_text(path))))
        classes = [_class_of(properties) for _, properties in features]
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError, shapely.errors.ShapelyError) as error:
        raise SourceError(f"{path}: is no GeoJSON that can be read: {error}") from None
    shapes = [shape for shape, _ in features]
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise SourceError(f"{path}: has coordinates that are no numbers")
    if not (kept := np.flatnonzero(shapely.area(areas := valid(shapes)) > 0).tolist()):
        raise SourceError(f"{path}: holds no polygon")
    names = [_name_of(features[at][1], classes[at], number) for number, at in enumerate(kept, 1)]
    first, unions = by_name(names, areas[kept])
    unused = f"{len(shapes) - len(kept):,} points or lines in {path.name} enclose nothing, and are not used"
    return Place(
        str(path),
        [names[at] for at in first],
        unions,
        is_file=True,
        drawn_in="QuPath" * any(_OF_QUPATH & properties.keys() for _, properties in features),
        columns={"class": [classes[kept[at]] or None for at in first]} if any(classes) else {},
        warnings=[unused] * (len(kept) < len(shapes)),
    )


def _name_of(properties: dict[str, Any], kind: str, number: int) -> str:
    if (name := properties.get("name", properties.get("Name"))) not in (None, ""):
        return str(name)
    what = properties.get("objectType") or properties.get("object_type")
    return f"{what} {number}" if what in ("cell", "detection", "tile") else kind or f"region {number}"


def _class_of(properties: dict[str, Any]) -> str:
    stated = properties.get("classification") or ""
    return str(stated.get("name") or ": ".join(stated.get("names", [])) if isinstance(stated, dict) else stated)


def _features(item: Any, properties: dict[str, Any] | None = None) -> Iterator[tuple[Any, dict[str, Any]]]:
    from shapely.geometry import shape

    if isinstance(item, list) or item["type"] in ("FeatureCollection", "GeometryCollection"):
        for part in item if isinstance(item, list) else item.get("features", item.get("geometries")):
            yield from _features(part, properties)
    elif item["type"] != "Feature":
        found, radius = shape(item), (properties or {}).get("radius") or 0
        is_circle = radius and found.geom_type == "Point"
        yield found.buffer(float(radius), quad_segs=CIRCLE_SEGMENTS) if is_circle else found, properties or {}
    elif item["geometry"]:
        yield from _features(item["geometry"], item.get("properties"))
