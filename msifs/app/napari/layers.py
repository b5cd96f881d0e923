"""The layers of a session: photographs, the cube, and the images that the workbench fills."""

import textwrap
from typing import Any

import numpy as np

from msifs.app.napari.backends import Store
from msifs.app.napari.session import Session

Layer = tuple[Any, dict[str, Any], str]
KEY = "msifs"  # in a layer's metadata: its role, its session, and the number of its store
OVER_A_PHOTO = 0.7  # the opacity of ions
_LETTERS_ACROSS = 66


def place_beside(session: Session, viewer: Any) -> None:
    """To the right of the datasets that are open."""
    others = {layer.metadata[KEY][1] for layer in viewer.layers if KEY in layer.metadata}
    session.corners[:, 1] += 1.1 * max(((each.corners + each.sizes)[:, 1].max() for each in others), default=0)


def layers(session: Session, with_widget: bool) -> list[Layer]:
    """napari reads a visible layer in the window's thread, so with the widget, all that is lazy starts hidden."""
    numbers = range(len(session.stores))
    found = [layer for number in numbers for layer in _photos(session, number, with_widget)]
    look = {
        "colormap": "viridis",
        "opacity": OVER_A_PHOTO if any(each[1]["metadata"][KEY][0] == "photo" for each in found) else 1,
    }
    for number, store in enumerate(session.stores):
        if len(numbers) == 1 or not with_widget:  # the sections of a study have axes of their own
            cube = image_settings(session, number, "cube", f"{store.name} bins", extra_axes=1)
            found.append((Cube(session, number), cube | look | {"visible": not with_widget}, "image"))
    for number, store in enumerate(session.stores if with_widget else ()):
        blank = np.full(store.rows.shape, np.nan, np.float32)
        found.append((blank, image_settings(session, number, "image", store.name) | look, "image"))
    return found + ([_names(session)] if with_widget and len(numbers) > 1 else [])


def _names(session: Session) -> Layer:
    """It lies on top, and long names are wrapped, so that no section hides its neighbour's."""
    width = max(_LETTERS_ACROSS // len(set(session.corners[:, 1])), 8)
    names = [textwrap.fill(store.name, width) for store in session.stores]
    text = {"string": names, "color": "white", "anchor": "center", "size": 9, "blending": "translucent_no_depth"}
    places = session.corners + session.sizes * (1, 0.5) + (0.09 * session.sizes.max(), 0)
    return places, settings_of(session, 0, "names", "sections") | {"size": 0, "border_width": 0, "text": text}, "points"


def image_settings(session: Session, number: int, role: str, name: str, extra_axes: int = 0) -> dict[str, Any]:
    scale = session.scales[number]
    # napari has a pixel's centre at whole numbers, and spatialdata its corner.
    translate = scale / 2 + [0, *session.corners[number]][-len(scale) :]
    place = {"scale": [*[1] * extra_axes, *scale], "translate": [*[0] * extra_axes, *translate]}
    return (
        settings_of(session, number, role, name, extra_axes + len(scale))
        | place
        | {"contrast_limits": (0, 1), "rgb": False}
    )


def on_canvas(session: Session, number: int, to_global: np.ndarray) -> np.ndarray:
    """A photograph's `affine`, from the matrix of its (y, x)."""
    affine = to_global @ [[1, 0, 0.5], [0, 1, 0.5], [0, 0, 1]]
    affine[:2, 2] += session.corners[number]
    return affine


def units(store: Store, dimensions: int) -> dict[str, Any]:
    return {"units": ["um"] * dimensions} if store.in_micrometres else {}


def settings_of(session: Session, number: int, role: str, name: str, dimensions: int = 2) -> dict[str, Any]:
    return {"name": name, "metadata": {KEY: (role, session, number)}, **units(session.stores[number], dimensions)}


def _photos(session: Session, number: int, with_widget: bool) -> list[Layer]:
    import dask.array as da

    store, found = session.stores[number], []
    for name, levels in store.photos().items():
        matrix, colour = store.to_global(name), levels[0].shape[0] == 3
        data = [da.moveaxis(da.from_zarr(level), 0, -1) if colour else da.from_zarr(level)[0] for level in levels]
        more = {"rgb": colour, "multiscale": len(data) > 1, "visible": matrix is not None and not with_widget}
        more["contrast_limits"] = (0, 255 if levels[0].dtype == np.uint8 else 65535)
        if matrix is not None:
            more["affine"] = on_canvas(session, number, matrix)
        # A whole slide would lie under the neighbouring sections too.
        role = "photo" if matrix is not None and len(session.stores) == 1 else "other"
        settings = settings_of(session, number, role, name if matrix is not None else f"{name} (not aligned)")
        found.append((data if len(data) > 1 else data[0], settings | more, "image"))
    return found


class Cube:
    """The bins as an array for napari, whether or not the store has images/ions."""

    def __init__(self, session: Session, number: int, dimensions: int = 0) -> None:
        """With more `dimensions`, it has axes of one step after that of the bins."""
        self._session, self._number, store = session, number, session.stores[number]
        self.shape = len(store.mz), *[1] * (dimensions - 1 - store.rows.ndim), *store.rows.shape
        self.dtype, self.ndim, self.size = np.dtype(np.float32), len(self.shape), len(store.mz) * store.rows.size

    def __getitem__(self, key: Any) -> np.ndarray:
        (bins, *rest), store = key if isinstance(key, tuple) else (key,), self._session.stores[self._number]
        chosen = np.arange(self.shape[0])[bins]
        planes, values = np.zeros((chosen.size, store.rows.size), self.dtype), np.empty(len(store.cells))
        for plane, number in zip(planes, np.ravel(chosen).tolist(), strict=True):
            store.bin(number, values)
            plane[store.cells] = values
        return planes.reshape(chosen.shape + self.shape[1:])[(*[slice(None)] * chosen.ndim, *rest)]
