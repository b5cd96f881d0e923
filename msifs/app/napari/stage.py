"""What a session shows in napari's own window: its layers, the slider, the scale bar and the caption."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from qtpy import QtWidgets
from qtpy.QtCore import QTimer

from msifs.app.napari.layers import KEY, Cube, image_settings
from msifs.app.napari.session import Picture, Session

COLOURS = "magenta", "green", "cyan", "yellow", "red", "blue"


def role_of(layer: Any) -> str:
    return str(layer.metadata.get(KEY, [""])[0])


def session_of(layer: Any) -> Session | None:
    return layer.metadata[KEY][1] if layer is not None and KEY in layer.metadata else None


class Stage:
    def __init__(self, viewer: Any, session: Session) -> None:
        self._viewer, self._session = viewer, session
        self.bin: int | None = None  # where the slider was put
        self._label_length = 0
        self._picture: Picture | None = None
        for photo in self._photos():
            photo.events.visible.connect(self.uncover)

    def layers(self, role: str) -> list[Any]:
        return [each for each in self._viewer.layers if role_of(each) == role and session_of(each) is self._session]

    def enter(self) -> None:
        viewer, stores = self._viewer, self._session.stores
        self.part_the_sliders()
        if viewer.layers.selection.active in self.layers("names"):  # so that napari shows the image's controls
            viewer.layers.selection.active = self.layers("image")[-1]
        every = [session.stores[each.metadata[KEY][2]] for each in viewer.layers if (session := session_of(each))]
        # One bar cannot serve both µm and pixels, and an LC run has no length.
        has_one_unit = len({store.in_micrometres for store in every}) == 1
        viewer.canvas.overlays.scale_bar.visible = has_one_unit and stores[0].times is None
        names = ("x", "y", "z") if stores[0].times is None else ("frame", "y")
        for axis, name in enumerate(names[: max(store.rows.ndim for store in stores)], 1):
            viewer.dims.set_axis_label(-axis, name)

    def part_the_sliders(self) -> None:
        """napari lines axes up from the last, so a flat dataset's m/z would be a stack's z."""
        others = [each.ndim for each in self._viewer.layers if role_of(each) in ("image", "colour")]
        for layer in self._viewer.layers:
            if role_of(layer) == "cube" and layer.ndim <= max(others, default=0):
                _, session, number = layer.metadata[KEY]
                place = image_settings(session, number, "cube", "", extra_axes=2)
                layer.data = Cube(session, number, 4)
                layer.scale, layer.translate = place["scale"], place["translate"]
                layer.units = place.get("units")

    def show(self, picture: Picture, title: str) -> None:
        for layer in self.layers("colour"):
            layer.visible = False
        self._picture = picture
        for layer in self.layers("image"):
            number = layer.metadata[KEY][2]
            _fill(layer, self._cleared(picture, number), picture)
            layer.name = f"{title}, {self._session.stores[number].name}"
            if not layer.visible:
                layer.visible = True

    def uncover(self, *_: object) -> None:
        """For when a photograph has come or gone."""
        if self._picture:
            for layer in self.layers("image"):
                layer.data = self._cleared(self._picture, layer.metadata[KEY][2])

    def _photos(self) -> list[Any]:
        return self.layers("photo") + self.layers("other")

    def _cleared(self, picture: Picture, number: int) -> np.ndarray:
        """Over a photograph, pixels without signal are blank."""
        image, is_over = picture.images[number], any(each.visible for each in self._photos())
        return np.where(image == 0, np.nan, image) if is_over else image

    def show_colours(self, pictures: Sequence[Picture], titles: Sequence[str]) -> None:
        for layer in self.layers("colour"):
            self._viewer.layers.remove(layer)
        for picture, title, colour in zip(pictures, titles, COLOURS, strict=False):
            for number, image in enumerate(picture.images):
                settings = image_settings(self._session, number, "colour", title)
                _fill(self._viewer.add_image(image, colormap=colour, blending="additive", **settings), image, picture)
        for layer in self.layers("image"):
            layer.visible = not pictures

    def caption(self, text: str, is_warning: bool = False) -> None:
        """Sparingly: like napari's own colour bar, it doubles the time of a frame where there is no graphics card."""
        overlay = self._viewer.canvas.overlays.text
        overlay.update(
            {"text": text, "position": "top_left", "visible": bool(text), "color": "orange" if is_warning else "white"}
        )

    def pixel_at(self, position: Any) -> tuple[int, tuple[int, ...]] | None:
        """The number of the store, and the place in its image."""
        for layer in self.layers("image"):
            place = np.round(layer.world_to_data(position)).astype(int)
            if ((place >= 0) & (place < layer.data.shape)).all():
                return layer.metadata[KEY][2], tuple(place.tolist())
        return None

    @property
    def _slider_axis(self) -> int | None:
        cubes = self.layers("cube")
        return self._viewer.dims.ndim - cubes[0].ndim if cubes else None

    def slider_bin(self) -> int | None:
        axis = self._slider_axis
        return None if axis is None else min(round(self._viewer.dims.point[axis]), len(self._session.stores[0].mz) - 1)

    def move_slider(self, number: int, mz: float | None) -> None:
        """napari shows the bin's index after the label."""
        self.bin, label = number, "bin" if mz is None else f"m/z {mz:.4f}, bin"
        if (axis := self._slider_axis) is not None:
            self._viewer.dims.set_point(axis, number)
            self._viewer.dims.set_axis_label(axis, label)
            if len(label) != self._label_length:
                self._label_length = len(label)
                QTimer.singleShot(0, _fit_slider_labels)


def _fill(layer: Any, image: np.ndarray, picture: Picture) -> None:
    layer.data = image
    with layer.events.contrast_limits.blocker():
        layer.contrast_limits_range = picture.extremes
    layer.contrast_limits = 0, picture.limit


def _fit_slider_labels() -> None:
    """napari leaves a label that was set from code cut off, or under its neighbours."""
    for window in QtWidgets.QApplication.topLevelWidgets():
        for label in window.findChildren(QtWidgets.QLineEdit, "axis_label"):
            label.textChanged.emit(label.text())
            label.parent().layout().invalidate()
