"""A tree as a SpatialData object, as `read_zarr` would give it from a mount."""

import io
from typing import Any

import anndata
import dask.array as da
import geopandas
import spatialdata
import xarray
import zarr
from spatialdata import models, transformations
from zarr.abc.store import Store

from msifs.places.systems import Transforms
from msifs.tree.elements import Raster, Shapes, simplest
from msifs.tree.nodes import File, Folder


def to_spatialdata(root: Folder, store: Store, ions: bool) -> spatialdata.SpatialData:
    group = zarr.open_group(store, mode="r", use_consolidated=False)
    elements: dict[str, dict[str, Any]] = {}
    for kind in ("images", "labels", "shapes", "tables"):
        folder, elements[kind] = root.child(kind), {}
        for name in folder.names() if isinstance(folder, Folder) else ():
            path = f"{kind}/{name}"
            node = root.find(path) if ions or path != "images/ions" else None
            if isinstance(node, Raster):
                elements[kind][name] = _raster(node, [group[f"{path}/s{level}"] for level in range(len(node.levels))])
            elif isinstance(node, Shapes) and isinstance(file := node.child("shapes.parquet"), File):
                frame = geopandas.read_parquet(io.BytesIO(file.read()))
                elements[kind][name] = models.ShapesModel.parse(frame, transformations=_affines(node.transforms))
            elif isinstance(node, Folder):
                elements[kind][name] = anndata.io.read_elem(group[path])
    return spatialdata.SpatialData(**elements, attrs={"msifs": group.attrs["msifs"]})


def _raster(node: Raster, arrays: list[Any]) -> Any:
    three, levels = "z" in node.dimensions, [da.from_zarr(array) for array in arrays]
    arguments = {"dims": node.dimensions, "transformations": _affines(node.transforms)}
    if node.channels is None:
        return (models.Labels3DModel if three else models.Labels2DModel).parse(levels[0], **arguments)
    if len(levels) == 1:
        model = models.Image3DModel if three else models.Image2DModel
        return model.parse(levels[0], c_coords=node.channels(), **arguments)
    scales = {}
    for number, level in enumerate(levels):
        coordinates = {"c": node.channels()}
        for axis, size, full in zip("yx", level.shape[1:], levels[0].shape[1:], strict=True):
            coordinates[axis] = [(at + 0.5) * full / size for at in range(size)]
        scales[f"scale{number}"] = xarray.Dataset({"image": xarray.DataArray(level, coordinates, node.dimensions)})
    pyramid = xarray.DataTree.from_dict(scales)
    transformations.set_transformation(pyramid, arguments["transformations"], set_all=True)
    return pyramid


def _affines(transforms: Transforms) -> dict[str, Any]:
    found = {}
    for system, matrix in transforms.items():
        axes, (kind, values) = ("z", "y", "x")[1 - len(matrix) :], simplest(system, matrix)
        plain = {"scale": transformations.Scale, "translation": transformations.Translation}.get(kind)
        if kind == "identity":
            found[system] = transformations.Identity()
        else:
            found[system] = plain(values, axes) if plain else transformations.Affine(matrix, axes, axes)
    return found
