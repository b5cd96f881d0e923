"""A region of interest from a file: GeoJSON as QuPath and shapely write it, or a mask image."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from msifs.base.errors import SourceError, reading
from msifs.base.text import read_text

CIRCLE_SEGMENTS = 16  # for each quarter, as spatialdata draws them


def is_geojson(path: Path) -> bool:
    with reading(path), path.open("rb") as file:
        start = file.read(200).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")
    return start[:1] in (b"{", b"[") or path.suffix.lower() in (".geojson", ".json")


def read_outline(path: Path) -> tuple[Any, int]:
    """All its areas as one shapely geometry, and the number of points and lines, which have none."""
    import shapely

    try:
        shapes = list(_shapes(json.loads(read_text(path))))
    except (
        ValueError,
        KeyError,
        TypeError,
        IndexError,
        AttributeError,
        RecursionError,
        shapely.errors.ShapelyError,
    ) as error:
        raise SourceError(f"{path}: is no GeoJSON that can be read: {error}") from None
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise SourceError(f"{path}: has coordinates that are no numbers")
    areas = [each for each in shapely.make_valid(np.array(shapes, object)) if each.area > 0]
    if not areas:
        raise SourceError(f"{path}: holds no polygon")
    return shapely.union_all(areas), len(shapes) - len(areas)


def read_mask(path: Path) -> np.ndarray:
    """Where the image is neither black nor transparent."""
    import tifffile
    from PIL import Image

    try:
        if path.suffix.lower() == ".npy":
            values, is_colour = np.load(path), False
        elif path.suffix.lower() in (".tif", ".tiff"):
            with tifffile.TiffFile(path) as file:
                values, is_colour = file.asarray(), file.series[0].axes.endswith("S")
        else:
            with Image.open(path) as image:
                if image.format == "JPEG":
                    raise ValueError("JPEG blurs its edges; save it as PNG")
                is_colour = len(image.getbands()) > 1 or image.mode == "P"
                values = np.asarray(image.convert("RGBA") if is_colour else image)
        marked = np.nan_to_num(values) != 0
    except Exception as error:  # a damaged image fails in many ways
        raise SourceError(f"{path}: is neither GeoJSON nor a mask image that can be read: {error}") from None
    if not is_colour:
        return marked
    coloured, opaque = marked[..., :3].any(axis=-1), marked[..., 3:].all(axis=-1)
    return opaque & coloured if (opaque & coloured).any() or opaque.all() else opaque  # black on transparent


def _shapes(item: Any) -> Iterator[Any]:
    from shapely.geometry import shape

    if isinstance(item, list) or item["type"] in ("FeatureCollection", "GeometryCollection"):
        for part in item if isinstance(item, list) else item.get("features", item.get("geometries")):
            yield from _shapes(part)
    elif item["type"] != "Feature":
        yield shape(item)
    elif item["geometry"]:
        radius = (item.get("properties") or {}).get("radius")
        for each in _shapes(item["geometry"]):
            yield (
                each.buffer(float(radius), quad_segs=CIRCLE_SEGMENTS) if radius and each.geom_type == "Point" else each
            )
