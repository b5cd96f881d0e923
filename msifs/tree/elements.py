"""Images, labels and shapes, with the metadata that spatialdata writes for them."""

import io
import json
from collections.abc import Callable
from typing import Any

import numpy as np

from msifs.tree.arrays import Array
from msifs.tree.nodes import File, Group

# By coordinate system: the matrix that takes (z, y, x, 1) or (y, x, 1) there.
Transforms = dict[str, np.ndarray]


class Raster(Group):
    """An image, or labels where it has no channels."""

    def __init__(
        self,
        name: str,
        levels: list[Array],
        transforms: Transforms,
        channels: Callable[[], list[str]] | None = None,
        channel_type: str = "channel",
        unit: str = "unit",
    ) -> None:
        self.levels, self.transforms, self.channels = levels, transforms, channels
        self.dimensions = dimensions = levels[0].dimensions or ()
        axes = [{"name": axis, "type": channel_type if axis == "c" else "space"} for axis in dimensions]

        def attributes() -> dict[str, Any]:
            shrink = [np.divide(levels[0].shape, level.shape).tolist() for level in levels]
            multiscale = {
                "name": name,
                "axes": axes,
                "datasets": [
                    {"path": f"s{level}", "coordinateTransformations": [{"type": "scale", "scale": scale}]}
                    for level, scale in enumerate(shrink)
                ],
                "coordinateTransformations": _transformations(dimensions, transforms, unit),
            }
            ome: dict[str, Any] = {"version": "0.5-dev-spatialdata", "multiscales": [multiscale]}
            if channels:
                ome["omero"] = {"channels": [{"label": label} for label in channels()]}
                # napari-ome-zarr needs a colour for each layer that it makes, and is slow with more.
                colours = ["FF0000", "00FF00", "0000FF"] if channels() == ["r", "g", "b"] else ["FFFFFF"]
                for channel, colour in zip(ome["omero"]["channels"], colours, strict=False):
                    channel["color"] = colour
            else:
                ome["image-label"] = {"version": "0.5"}
            return {"ome": ome, "spatialdata_attrs": {"version": "0.3"}}

        super().__init__({f"s{level}": array for level, array in enumerate(levels)}, attributes)


class Shapes(Group):
    """`columns` gives an "index", a "geometry" of shapely polygons, and any more columns."""

    def __init__(self, columns: Callable[[], dict[str, Any]], transforms: Transforms, unit: str = "unit") -> None:
        self.transforms = transforms
        swap = [1, 0, 2]
        in_xy = {system: matrix[swap][:, swap] for system, matrix in transforms.items()}
        attributes = {
            "encoding-type": "ngff:shapes",
            "axes": ["x", "y"],
            "coordinateTransformations": _transformations(("x", "y"), in_xy, unit),
            "spatialdata_attrs": {"version": "0.3"},
        }
        super().__init__({"shapes.parquet": File.of(lambda: _geoparquet(columns()))}, lambda: attributes)


def simplest(system: str, matrix: np.ndarray) -> tuple[str, np.ndarray]:
    """A matrix as a translation, a scale or an affine. Strict OME-Zarr readers take one scale and one translation."""
    if system == "source" and (matrix[:, :-1] == np.eye(len(matrix))[:, :-1]).all():
        return "translation", matrix[:-1, -1]
    if (matrix == np.diag(np.diag(matrix))).all():
        return "scale", np.diag(matrix)[:-1].copy()
    return "affine", matrix[:-1]


def _geoparquet(columns: dict[str, Any]) -> bytes:
    import pandas as pd
    import pyarrow as pa
    import shapely
    from pyarrow import parquet

    index = columns.pop("index")
    frame = pd.DataFrame(columns | {"geometry": shapely.to_wkb(columns["geometry"])}, index)
    table = pa.Table.from_pandas(frame, preserve_index=True)
    geometry = {"encoding": "WKB", "crs": None, "geometry_types": ["Polygon"]}
    geo = {"version": "1.1.0", "primary_column": "geometry", "columns": {"geometry": geometry}}
    out = io.BytesIO()
    parquet.write_table(table.replace_schema_metadata(table.schema.metadata | {b"geo": json.dumps(geo).encode()}), out)
    return out.getvalue()


def _transformations(dimensions: tuple[str, ...], transforms: Transforms, unit: str) -> list[dict[str, Any]]:
    def system(name: str, unit: str) -> dict[str, Any]:
        axes = [{"type": "channel"} if axis == "c" else {"type": "space", "unit": unit} for axis in dimensions]
        return {"name": name, "axes": [{"name": axis} | rest for axis, rest in zip(dimensions, axes, strict=True)]}

    found = []
    for name, spatial in transforms.items():
        matrix = np.eye(len(dimensions) + 1)
        matrix[-len(spatial) :, -len(spatial) :] = spatial
        kind, values = simplest(name, matrix)
        transformation = {"type": kind, kind: values.tolist()}
        output = system(name, "unit" if name == "source" else unit)
        found.append(transformation | {"input": system("".join(dimensions), "unit"), "output": output})
    return found
