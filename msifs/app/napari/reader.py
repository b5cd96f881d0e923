"""The layers of a dataset: photographs, the cube, and the image that the widget fills."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from msifs.app.napari.stores import Cube, Live, is_store, open_store
from msifs.base.errors import MsifsError
from msifs.readers.detect import find_all

Layer = tuple[Any, dict[str, Any], str]
KEY = "msifs"  # in a layer's metadata: its role, and its store


def get_reader(path: str | list[str]) -> Callable[[str], list[Layer]] | None:
    try:
        return _read if isinstance(path, str) and (is_store(Path(path)) or find_all(path)) else None
    except MsifsError:
        return None


def _read(path: str) -> list[Layer]:
    import napari

    store, viewer = open_store(Path(path), {}), napari.current_viewer()
    if viewer is not None:
        from qtpy.QtCore import QTimer

        QTimer.singleShot(0, lambda: viewer.window.add_plugin_dock_widget("msifs", "Spectra"))
    return layers(store, with_widget=viewer is not None)


def layers(store: Live, with_widget: bool) -> list[Layer]:
    """napari reads a visible layer in the window's thread, so with the widget, all that is lazy starts hidden."""
    import dask.array as da

    def settings(role: str, name: str, dimensions: int, **more: Any) -> dict[str, Any]:
        units = {"units": ["um"] * dimensions} if store.in_micrometres else {}
        return {"name": name, "metadata": {KEY: (role, store)}, **units, **more}

    found: list[Layer] = []
    for name, levels in store.photos().items():
        matrix, colour = store.to_global(name), levels[0].shape[0] == 3
        data = [da.moveaxis(da.from_zarr(level), 0, -1) if colour else da.from_zarr(level)[0] for level in levels]
        more = {"rgb": colour, "multiscale": len(data) > 1, "visible": matrix is not None and not with_widget}
        more["contrast_limits"] = (0, 255 if levels[0].dtype == np.uint8 else 65535)
        if matrix is not None:  # napari has a pixel's centre at whole numbers, and spatialdata its corner
            more["affine"] = matrix @ [[1, 0, 0.5], [0, 1, 0.5], [0, 0, 1]]
        role, name = ("photo", name) if matrix is not None else ("other", f"{name} (not aligned)")
        found.append((data if len(data) > 1 else data[0], settings(role, name, 2, **more), "image"))

    look = {"colormap": "viridis", "contrast_limits": (0, 1), "rgb": False, "opacity": 0.7 if found else 1.0}
    place = {"scale": [1, *store.scale], "translate": [0, *store.scale / 2], "visible": not with_widget}
    found.append((Cube(store), settings("cube", f"{store.name} bins", 1 + store.rows.ndim, **look, **place), "image"))
    if with_widget:
        place = {"scale": store.scale, "translate": store.scale / 2}
        blank = np.full(store.rows.shape, np.nan, np.float32)
        found.append((blank, settings("image", store.name, store.rows.ndim, **look, **place), "image"))
    return found
