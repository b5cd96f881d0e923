"""The dock widget: the mean spectrum and a pixel's spectrum, linked to the ion image."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import napari
import numpy as np
import pyqtgraph
from qtpy import QtWidgets
from qtpy.QtCore import QSize, Qt, QTimer

from msifs.app.napari.background import Latest
from msifs.app.napari.reader import KEY, layers
from msifs.app.napari.stores import Live, open_store
from msifs.base.text import number
from msifs.tree.pictures import display_limit

_CLICK_PIXELS = 5
_PIXEL_HINT = "Click a pixel to see its spectrum"


class Browser(QtWidgets.QWidget):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__()
        self._viewer = napari_viewer
        self._store: Live | None = None
        self._layer: Any = None
        self._bin = -1
        self._images, self._spectra, self._means, self._photos = (Latest(self, self._failed) for _ in range(4))

        self.mz = QtWidgets.QLineEdit(placeholderText="type a value and press Enter")
        self.ppm = QtWidgets.QDoubleSpinBox(prefix="± ", suffix=" ppm", decimals=1, minimum=0.1, maximum=1e5)
        self.ppm.setKeyboardTracking(False)
        self.status = QtWidgets.QLabel("Open a dataset, a mount or a materialized store.", wordWrap=True)
        self.status.setTextFormat(Qt.TextFormat.PlainText)
        self.mean_plot, self.pixel_plot = _plot("Mean spectrum"), _plot(_PIXEL_HINT)
        self.pixel_plot.setXLink(self.mean_plot)
        self.mean_curve = self.mean_plot.plot(pen="#7fc8f8", autoDownsample=True, clipToView=True)
        self.pixel_curve = self.pixel_plot.plot(pen="#f9c74f")
        self._marker = pyqtgraph.InfiniteLine(pen=pyqtgraph.mkPen("#ff6b6b", style=Qt.PenStyle.DashLine))
        self.mean_plot.addItem(self._marker, ignoreBounds=True)

        controls, column = QtWidgets.QHBoxLayout(), QtWidgets.QVBoxLayout(self)
        for control in (QtWidgets.QLabel("m/z"), self.mz, self.ppm):
            controls.addWidget(control)
        column.addLayout(controls)
        column.addWidget(self.status)
        column.addWidget(self.mean_plot, 1)
        column.addWidget(self.pixel_plot, 1)

        self.mz.returnPressed.connect(self._typed)
        self.ppm.valueChanged.connect(self._typed)
        for plot, curve in ((self.mean_plot, self.mean_curve), (self.pixel_plot, self.pixel_curve)):
            plot.scene().sigMouseClicked.connect(partial(self._plot_clicked, plot, curve))
        napari_viewer.dims.events.current_step.connect(self._slider_moved)
        napari_viewer.layers.events.inserted.connect(self._attach)
        self._attach()

    def sizeHint(self) -> QSize:
        return QSize(440, 600)

    @property
    def busy(self) -> bool:
        return any(each.busy for each in (self._images, self._spectra, self._means, self._photos))

    def show_mz(self, mz: float) -> None:
        store, ppm = self._store, self.ppm.value()
        if store is None:
            return
        self._move_slider(int(np.abs(store.mz - mz).argmin()), mz)
        note = f"summed from {store.windows_are}"
        if not store.mz[0] * (1 - ppm * 1e-6) <= mz <= store.mz[-1] * (1 + ppm * 1e-6):
            return self.status.setText(f"m/z {mz:g} is outside the axis, {store.mz[0]:g} to {store.mz[-1]:g}.")
        self._load(f"m/z {mz:.4f} ± {ppm:g} ppm", note, lambda: store.ion_image(mz, ppm))

    def show_pixel(self, place: tuple[int, ...]) -> None:
        store = self._store
        if store is None or not all(0 <= at < side for at, side in zip(place, store.rows.shape, strict=True)):
            return
        name = "Pixel " + ", ".join(f"{axis} = {at}" for axis, at in zip("xyz", reversed(place), strict=False))
        measured = store.rows[place] >= 0

        def show(spectrum: tuple[np.ndarray, np.ndarray]) -> None:
            mz, intensity = spectrum
            if store.is_profile:
                self.pixel_curve.setData(mz, intensity, connect="all")
            else:
                self.pixel_curve.setData(np.repeat(mz, 2), np.outer(intensity, [0, 1]).ravel(), connect="pairs")
            self.pixel_plot.setTitle(name if measured else f"{name} was not measured")

        self.pixel_plot.setTitle(f"{name}: reading ...")
        self._spectra.request(lambda: store.spectrum(place) if measured else (np.empty(0), np.empty(0)), show)

    def _attach(self, *_: object) -> None:
        """Follow the dataset that was opened last."""
        layer = next(
            (each for each in reversed(self._viewer.layers) if each.metadata.get(KEY, [""])[0] == "image"), None
        )
        if layer is None or layer.metadata[KEY][1] is self._store:
            return
        self._layer, self._store = layer, layer.metadata[KEY][1]
        store: Live = layer.metadata[KEY][1]
        self.ppm.blockSignals(True)
        self.ppm.setValue(store.ppm)
        self.ppm.blockSignals(False)
        layer.mouse_drag_callbacks.append(self._image_clicked)
        self._viewer.scale_bar.visible = store.in_micrometres
        self._move_slider(len(store.mz) // 2, None)
        self._load("Total ion current", "click a peak, type an m/z, or move the slider", store.tic)
        self.mean_plot.setTitle("Mean spectrum: reading all spectra ...")
        self.pixel_plot.setTitle(_PIXEL_HINT)
        self.pixel_curve.setData([], [])
        self._means.request(store.mean, partial(self._show_mean, store))
        photos = [each for each in self._viewer.layers if each.metadata.get(KEY) == ("photo", store)]

        def decode() -> None:
            for photo in photos:
                np.asarray((photo.data[-1] if photo.multiscale else photo.data)[:1, :1])

        def reveal(_: None) -> None:
            for photo in photos:
                photo.visible = True

        self._photos.request(decode, reveal)

    def _show_mean(self, store: Live, mean: np.ndarray) -> None:
        self.mean_curve.setData(store.mz, mean)
        self.mean_plot.setXRange(store.mz[0], store.mz[-1])
        self.mean_plot.setTitle("Mean spectrum: click a peak, scroll to zoom")

    def _load(self, name: str, note: str, read: Callable[[], np.ndarray]) -> None:
        layer, store = self._layer, self._store
        assert store is not None

        def show(image: np.ndarray) -> None:
            limit = display_limit(image)
            layer.data = np.where(store.rows >= 0, image, np.nan).astype(np.float32)
            layer.contrast_limits_range = min(0.0, float(image.min())), max(limit, float(image.max()))
            layer.contrast_limits, layer.name = (0, limit), name
            self.status.setText(f"{name}: {note if image.any() else 'no signal'}")

        self.status.setText(f"{name}: reading ...")
        self._images.request(read, show)

    def _failed(self, error: Exception) -> None:
        advice = " (`msifs status` has the cause)" if isinstance(error, OSError) else ""
        self.status.setText(f"Failed: {error}{advice}")

    def _typed(self, *_: object) -> None:
        try:
            mz = number(self.mz.text())
        except ValueError:
            mz = np.nan
        if 0 < mz < 1e9:
            self.show_mz(mz)
        elif self.mz.text():
            self.status.setText(f"{self.mz.text()!r} is no m/z value.")

    def _plot_clicked(self, plot: Any, curve: Any, event: Any) -> None:
        """The tallest peak near the click, at the mean m/z of its window."""
        (mz, height), box = curve.getOriginalDataset(), plot.getViewBox()
        if mz is None or not len(mz) or not box.sceneBoundingRect().contains(event.scenePos()):
            return
        distance = np.abs(mz - box.mapSceneToView(event.scenePos()).x())
        near = np.flatnonzero(distance <= max(_CLICK_PIXELS * box.viewPixelSize()[0], distance.min()))
        top = mz[near[height[near].argmax()]]
        window = (np.abs(mz - top) <= top * self.ppm.value() * 1e-6) & (height > 0)
        self.show_mz(round(float(np.average(mz[window], weights=height[window]) if window.any() else top), 5))

    def _image_clicked(self, layer: Any, event: Any) -> Iterator[None]:
        start = np.array(event.pos)
        yield
        while event.type == "mouse_move":
            yield
        if layer is self._layer or layer.metadata[KEY][1] is self._store:
            dragged = np.abs(event.pos - start).max() > _CLICK_PIXELS
            if not dragged:
                self.show_pixel(tuple(np.round(layer.world_to_data(event.position)).astype(int).tolist()))

    def _slider_axis(self) -> int:
        """Negative if the cube's layer was removed."""
        return self._viewer.dims.ndim - 1 - self._store.rows.ndim if self._store else -1

    def _move_slider(self, number: int, mz: float | None) -> None:
        self._bin, axis = number, self._slider_axis()
        self._marker.setVisible(mz is not None)
        if mz is not None:
            self._marker.setValue(mz)
            self.mz.setText(f"{mz:.5f}".removesuffix("0"))
        if axis >= 0:
            self._viewer.dims.set_point(axis, number)
            self._viewer.dims.set_axis_label(axis, "m/z" if mz is None else f"m/z {mz:.4f}")
            QTimer.singleShot(0, self._fit_slider_label)

    def _fit_slider_label(self) -> None:
        """napari leaves a label that was set from code cut off, or under its neighbours."""
        for label in self.window().findChildren(QtWidgets.QLineEdit, "axis_label"):
            label.textChanged.emit(label.text())
            label.parent().layout().invalidate()

    def _slider_moved(self, *_: object) -> None:
        store, axis = self._store, self._slider_axis()
        if store is None or axis < 0:
            return
        number = min(round(self._viewer.dims.point[axis]), len(store.mz) - 1)
        if number != self._bin:
            self._move_slider(number, store.mz[number])
            self._load(f"m/z {store.mz[number]:.4f}", "one bin", lambda: store.bin_image(number))


def _plot(title: str) -> Any:
    plot = pyqtgraph.PlotWidget(title=title, background="#262930", enableMenu=False)
    plot.setLabel("bottom", "m/z")
    plot.getAxis("bottom").enableAutoSIPrefix(False)
    plot.getAxis("left").setWidth(55)
    plot.setMouseEnabled(x=True, y=False)
    plot.getViewBox().setAutoVisible(y=True)
    return plot


def show(store: Live) -> tuple[napari.Viewer, Browser]:
    viewer = napari.Viewer(title=f"msifs: {store.name}")
    for data, settings, _ in layers(store, with_widget=True):
        viewer.add_image(data, **settings)
    browser = Browser(viewer)
    viewer.window.add_dock_widget(browser, name="Spectra")
    return viewer, browser


def view(path: Path, options: dict[str, Any]) -> None:
    from msifs.app import console

    with console.progress():
        store = open_store(path, options)
    show(store)
    napari.run()
