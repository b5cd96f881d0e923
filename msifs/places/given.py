"""What a user gives for a place, as a `Place`: a path, a mask, a shapely geometry, a GeoDataFrame or an element."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from msifs.base.errors import OptionError
from msifs.base.options import is_inline
from msifs.documents.regions.place import CIRCLE_SEGMENTS, Place, by_name, valid
from msifs.documents.regions.region_files import read_place
from msifs.documents.registrations import Optical


def place_of(what: Any, called: str, optical: Optical | None = None) -> Place:
    """`called` is the argument's name, for messages."""
    if isinstance(what, Place):
        return what
    if is_inline(what):
        return Place.from_text(called, what)
    if isinstance(what, str | os.PathLike):
        return read_place(Path(what).expanduser(), optical.size if optical else None)
    if hasattr(what, "geom_type"):
        return _of_shapes(what, called)
    if hasattr(what, "children") and "scale0" in what:  # a pyramid of labels
        what = next(iter(what["scale0"].data_vars.values()))
    values = np.asarray(what)
    if (
        values.dtype.kind not in "biuf"
        or values.ndim not in (2, 3)
        or (values.dtype.kind == "f" and (values % 1).any())
    ):
        found = f"an array of {values.dtype} with the shape {values.shape}" if values.ndim else repr(what)
        raise OptionError(
            f"{called} takes a region's name, a file, a shapely polygon, a GeoDataFrame, a boolean mask or a label "
            f"image of whole numbers, not {found}"
        )
    return Place.of_labels(called, values, systems=_systems_of(what))


def as_options(given: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `msifs.open`, with text in place of objects."""
    found = dict(given)
    for name in ("roi", "regions"):
        if (what := given.get(name)) is not None and not isinstance(what, str | os.PathLike):
            place = place_of(what, f"`{name}`")
            if place.shapes is not None:
                names = list(map(str, place.columns.get("name", place.names)))
                first, shapes = by_name(names, place.shapes)
                place = Place(place.source, [names[at] for at in first], shapes, systems=place.systems)
            found[name] = place.as_text()
    return found


def _of_shapes(given: Any, called: str) -> Place:
    """Points with a `radius` become circles."""
    import pandas as pd
    import shapely

    found = np.array([given] if isinstance(given, shapely.Geometry) else list(given.geometry), object)
    columns = pd.DataFrame(index=getattr(given, "index", [0]))
    if hasattr(given, "columns"):
        columns = pd.DataFrame(given).drop(columns=given.geometry.name)
    if "radius" in columns:
        circles = (shapely.get_type_id(found) == shapely.GeometryType.POINT) & columns["radius"].notna().to_numpy()
        radii = columns["radius"].to_numpy(float)[circles]
        found[circles] = shapely.buffer(found[circles], radii, quad_segs=CIRCLE_SEGMENTS)
    if not np.isfinite(shapely.get_coordinates(found)).all():
        raise OptionError("the shapes have coordinates that are no numbers")
    are_lines = (shapely.get_dimensions(found[~shapely.is_empty(found)]) % 2 == 1).all()
    if are_lines or (shapely.get_type_id(found) == shapely.GeometryType.POINT).any():
        raise OptionError("the shapes must be polygons, or points with a column 'radius'")
    return Place(
        called, [str(each) for each in columns.index], valid(found), systems=_systems_of(given), columns=columns
    )


def _systems_of(element: Any) -> dict[str, np.ndarray]:
    """Those of an element of a SpatialData object. Its planes stay as they are."""
    axes = ("x", "y", "z") if "z" in getattr(element, "dims", ()) else ("x", "y")
    transforms = getattr(element, "attrs", {}).get("transform") or {}
    return {name: each.to_affine_matrix(axes, axes)[[0, 1, -1]][:, [0, 1, -1]] for name, each in transforms.items()}
