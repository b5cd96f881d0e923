"""Images, labels and shapes, with the metadata that spatialdata writes for them."""

import io
import json
from collections.abc import Callable
from typing import Any

import numpy as np

from msifs.places.systems import GRID, IN_PIXELS, Transforms, swapped
from msifs.tree.arrays import Array
from msifs.tree.encoders import display_limit
from msifs.tree.nodes import File, Group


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
        bright: Callable[[], float] | None = None,
        own: dict[str, Any] | None = None,
    ) -> None:
        """`bright` gives the value that viewers should show brightest, and `own` is the attribute `msifs`."""
        self.levels, self.transforms, self.channels = levels, transforms, channels
        self.dimensions = dimensions = levels[0].dimensions or ()
        axes = _axes(dimensions, channel_type, unit)
        own_system = {"name": "".join(dimensions)}  # tells napari-ome-zarr to go on with the first transformation

        def attributes() -> dict[str, Any]:
            shrink = [np.divide(levels[0].shape, level.shape).tolist() for level in levels]
            multiscale = {
                "name": name,
                "axes": axes,
                "datasets": [
                    {
                        "path": f"s{level}",
                        "coordinateTransformations": [{"type": "scale", "scale": scale, "output": own_system}],
                    }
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
                    if bright:
                        channel["window"] = {"min": 0, "start": 0, "end": bright(), "max": bright()}
            else:
                ome["image-label"] = {"version": "0.5"}
            return {"ome": ome, "spatialdata_attrs": {"version": "0.3"}} | ({"msifs": own} if own else {})

        super().__init__({f"s{level}": array for level, array in enumerate(levels)}, attributes)

    def under(self, system: str, box: tuple[np.ndarray, np.ndarray], side: int) -> tuple[np.ndarray, np.ndarray] | None:
        """A photograph's colours in a box of (x, y), from 0 to 1, and the matrix from their (x, y) to the system.

        Only that part is read, from the finest level on which it has at most `side` pixels a side.
        """
        corners = np.array([[y, x, 1] for x in (box[0][0], box[1][0]) for y in (box[0][1], box[1][1])]).T
        for level in self.levels:
            matrix = self.transforms[system] @ np.diag([*np.divide(self.levels[0].shape, level.shape)[1:], 1])
            places = np.linalg.solve(matrix, corners)[:2]
            start, stop = (np.clip(each, 0, level.shape[1:]).astype(int) for each in (places.min(1), places.max(1) + 1))
            if (stop - start).max() <= side:
                break
        if (stop <= start).any():
            return None
        values = level.read((slice(0, level.shape[0]), *map(slice, start.tolist(), stop.tolist())))
        colours = np.moveaxis(values[:3] if len(values) >= 3 else values[[0, 0, 0]], 0, -1)
        colours = (colours / (255 if values.dtype == np.uint8 else np.quantile(values, 0.999) or 1)).clip(0, 1)
        matrix[:, 2] = matrix @ [*start, 1]
        return colours, swapped(matrix)


class PlainImage(Group):
    """OME-Zarr 0.5 without spatialdata's additions, which strict readers refuse."""

    def __init__(
        self, name: str, array: Array, scale: np.ndarray, unit: str, channels: Callable[[], dict[str, np.ndarray]]
    ) -> None:
        """`channels` gives each one's label, and some of its values to set a viewer's contrast by."""

        def attributes() -> dict[str, Any]:
            level = {"path": "s0", "coordinateTransformations": [{"type": "scale", "scale": [1.0, *scale.tolist()]}]}
            multiscale = {"name": name, "axes": _axes(array.dimensions or (), "channel", unit), "datasets": [level]}
            listed = [
                {"label": label, "color": "FFFFFF", "active": not number, "window": _contrast(values)}
                for number, (label, values) in enumerate(channels().items())
            ]
            return {"ome": {"version": "0.5", "multiscales": [multiscale], "omero": {"channels": listed}}}

        super().__init__({"s0": array}, attributes)


class Shapes(Group):
    """`columns` gives an "index", a "geometry" of shapely polygons, and any more columns."""

    def __init__(self, columns: Callable[[], dict[str, Any]], transforms: Transforms, unit: str = "unit") -> None:
        self.transforms = transforms
        in_xy = {system: swapped(matrix) for system, matrix in transforms.items()}
        attributes = {
            "encoding-type": "ngff:shapes",
            "axes": ["x", "y"],
            "coordinateTransformations": _transformations(("x", "y"), in_xy, unit),
            "spatialdata_attrs": {"version": "0.3"},
        }
        super().__init__({"shapes.parquet": File.of(lambda: _geoparquet(columns()))}, lambda: attributes)


def simplest(system: str, matrix: np.ndarray) -> tuple[str, np.ndarray]:
    """A matrix as the identity, a translation, a scale or an affine."""
    if system == GRID and (matrix == np.eye(len(matrix))).all():
        return "identity", matrix
    if system == "source" and (matrix[:, :-1] == np.eye(len(matrix))[:, :-1]).all():
        return "translation", matrix[:-1, -1]
    if (matrix == np.diag(np.diag(matrix))).all():
        return "scale", np.diag(matrix)[:-1].copy()
    return "affine", matrix[:-1]


def _contrast(values: np.ndarray) -> dict[str, float]:
    bright = display_limit(values)
    return {
        "min": 0.0,
        "start": 0.0,
        "end": bright,
        "max": float(values.max(initial=bright, where=np.isfinite(values))),
    }


def _axes(dimensions: tuple[str, ...], channel_type: str, unit: str) -> list[dict[str, str]]:
    space = {"type": "space"} | ({} if unit == "unit" else {"unit": unit})
    return [{"name": axis} | ({"type": channel_type} if axis == "c" else space) for axis in dimensions]


def _geoparquet(columns: dict[str, Any]) -> bytes:
    import pandas as pd
    import pyarrow as pa
    import shapely
    from pyarrow import parquet

    index = columns.pop("index")
    frame = pd.DataFrame(columns | {"geometry": shapely.to_wkb(columns["geometry"])}, index)
    table = pa.Table.from_pandas(frame, preserve_index=True)
    kinds = {each.geom_type for each in columns["geometry"]}
    geometry = {"encoding": "WKB", "crs": None, "geometry_types": sorted(kinds)}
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
        transformation = {"type": kind} | ({} if kind == "identity" else {kind: values.tolist()})
        output = system(name, "unit" if name in IN_PIXELS else unit)
        found.append(transformation | {"input": system("".join(dimensions), "unit"), "output": output})
    return found
