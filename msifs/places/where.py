"""Which rows a user means by a mask, a polygon or a region's name, and how much of each row many shapes hold."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from msifs.base import activity
from msifs.base.errors import OptionError
from msifs.base.ragged import joined, partition, ranges
from msifs.documents.region_files import CIRCLE_SEGMENTS
from msifs.engine import Engine
from msifs.selection.choosing import region_number
from msifs.selection.pixels import Pixels

_SQUARES_AT_ONCE = 20_000
_SLIVER = 1e-9  # of a pixel; less is rounding, where a shape ends at its edge


@dataclass(frozen=True)
class Shares:
    """Each shape that touches a row, and the part of the pixel that it holds."""

    shape: np.ndarray
    row: np.ndarray
    part: np.ndarray


def rows_of(where: Any, engine: Engine, name: str = "`where`") -> np.ndarray:
    """A mask of the rows. A polygon is in the system `global`, and holds the pixels whose centres it holds."""
    pixels, description, pixel_size = engine.pixels, engine.description, engine.description.pixel_size
    if isinstance(where, str | int | np.integer) and not isinstance(where, bool):
        number = region_number(description, where if isinstance(where, str) else int(where))
        chosen = pixels.of_rows(np.asarray(description.region)) == number
    elif hasattr(where, "geom_type"):
        import shapely

        chosen = pixels.inside(shapely.union_all(areas(where)), pixel_size or (1.0, 1.0))
    elif (mask := np.asarray(where)).dtype == bool and mask.ndim:
        chosen = pixels.masked(mask, name)
    else:
        found = f"an array of {mask.dtype} with the shape {mask.shape}" if mask.ndim else repr(where)
        raise OptionError(
            f"{name} takes a region's name, a shapely polygon, or a boolean mask of the shape {pixels.shape}, "
            f"not {found}"
        )
    if not chosen.any():
        width, height = np.multiply(pixels.shape[:-3:-1], pixel_size or 1)
        unit = "µm" if pixel_size else "pixels"
        hint = f"; polygons are in {unit}, and the image is {width:g} x {height:g}" * hasattr(where, "geom_type")
        raise OptionError(f"{description.path}: {name} holds no measured pixel{hint}")
    return chosen


def areas(shapes: Any) -> np.ndarray:
    """A geometry, or those of a GeoDataFrame, made valid and in `global`. Points with a `radius` become circles."""
    import shapely

    found = np.array([shapes] if isinstance(shapes, shapely.Geometry) else list(shapes.geometry), object)
    if "radius" in getattr(shapes, "columns", ()):
        circles = (shapely.get_type_id(found) == shapely.GeometryType.POINT) & shapes["radius"].notna().to_numpy()
        found[circles] = shapely.buffer(
            found[circles], shapes["radius"].to_numpy(float)[circles], quad_segs=CIRCLE_SEGMENTS
        )
    if transforms := getattr(shapes, "attrs", {}).get("transform"):  # an element of a SpatialData object
        if "global" not in transforms:
            raise OptionError(f"the shapes are not in the coordinate system 'global', only in {', '.join(transforms)}")
        matrix = transforms["global"].to_affine_matrix(("x", "y"), ("x", "y"))
        found = shapely.transform(found, lambda points: points @ matrix[:2, :2].T + matrix[:2, 2])
    if not np.isfinite(shapely.get_coordinates(found)).all():
        raise OptionError("the shapes have coordinates that are no numbers")
    if (shapely.get_dimensions(found[~shapely.is_empty(found)]) % 2 == 1).all() or (
        shapely.get_type_id(found) == shapely.GeometryType.POINT
    ).any():
        raise OptionError("the shapes must be polygons, or points with a column 'radius'")
    return np.asarray(shapely.make_valid(found))


def shares_of_labels(labels: np.ndarray, pixels: Pixels) -> tuple[np.ndarray, Shares]:
    """The labels other than 0, and their pixels."""
    if labels.dtype.kind not in "biuf" or not labels.ndim or (labels.dtype.kind == "f" and (labels % 1 != 0).any()):
        raise OptionError("`by` takes a GeoDataFrame, or a label image of whole numbers")
    own, names = pixels.masked(labels, "`by`").astype(np.int64), np.unique(labels).astype(np.int64)
    names, rows = names[names != 0], np.flatnonzero(own)
    return names, Shares(np.searchsorted(names, own[rows]), rows, np.ones(len(rows)))


def shares_of_shapes(shapes: np.ndarray, engine: Engine) -> Shares:
    """A shape goes through all planes."""
    import shapely

    pixels, (height, width) = engine.pixels, engine.pixels.shape[-2:]
    shapes = shapely.transform(shapes, lambda points: points / (engine.description.pixel_size or (1.0, 1.0)))
    bounds = np.nan_to_num(shapely.bounds(shapes))
    left, top = np.floor(bounds[:, :2]).clip(0, (width, height)).astype(np.int64).T
    right, bottom = np.ceil(bounds[:, 2:]).clip(0, (width, height)).astype(np.int64).T
    # A strip is one line of pixels in one shape's box.
    owner, line = np.repeat(np.arange(len(shapes)), bottom - top), ranges(top, bottom - top)
    flat = pixels.y.astype(np.int64) * width + pixels.x
    order = np.argsort(flat, kind="stable")
    first, last = (np.searchsorted(flat[order], line * width + side[owner]) for side in (left, right))

    def overlap(strips: slice) -> tuple[np.ndarray, ...]:
        counts = (last - first)[strips]
        shape, row = np.repeat(owner[strips], counts), order[ranges(first[strips], counts)]
        # Copies, as two threads must not share a prepared geometry.
        distinct, which = np.unique(shape, return_inverse=True)
        shapely.prepare(own := shapely.from_wkb(shapely.to_wkb(shapes[distinct])))
        squares = shapely.box(pixels.x[row], pixels.y[row], pixels.x[row] + 1, pixels.y[row] + 1)
        part = shapely.contains(own[which], squares).astype(np.float64)
        edge = np.flatnonzero(part == 0)
        edge = edge[shapely.intersects(own[which[edge]], squares[edge])]
        part[edge] = shapely.area(shapely.intersection(own[which[edge]], squares[edge]))
        task.advance()
        return shape[part > _SLIVER], row[part > _SLIVER], part[part > _SLIVER]

    parts = partition(last - first, _SQUARES_AT_ONCE)
    with activity.Task("Laying the shapes on the pixels", len(parts)) as task:
        found = list(engine.budget.map(overlap, parts))
    return Shares(*(joined([each[at] for each in found], kind) for at, kind in enumerate((np.int64, np.int64, float))))
