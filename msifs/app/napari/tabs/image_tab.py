"""A stained image under the ions, registered by itself or by landmarks."""

from pathlib import Path
from typing import Any

import numpy as np
from qtpy import QtWidgets
from qtpy.QtCore import Qt

from msifs.app.napari.layers import OVER_A_PHOTO, settings_of
from msifs.app.napari.session import Session
from msifs.app.napari.stain import Stain
from msifs.app.napari.tabs.tab import Tab, Workbench, button
from msifs.documents.registrations import read_registration
from msifs.registration import Registration, as_text

_HINT = "Open a stained image or a photograph of this section, and it is laid under the ions."
_CLICKING = (
    "Click a feature on the image, and the same on the ions. Make four or more such pairs, far apart, and press Fit. "
    "napari's tools move and delete points."
)


class Image(Tab):
    title = "Image"

    def __init__(self, bench: Workbench) -> None:
        super().__init__(bench)
        self._registering, self._saving = bench.new_job(), bench.new_job()
        self.landmarks = button("Landmarks", "Show the image beside the ions, to click pairs of points", self._switch)
        self.landmarks.setCheckable(True)
        self.fit = button("Fit", "Lay the image by the landmarks", lambda: self._register(self.points.data.copy()))
        self._save = button("Save…", "A .json file that --optical takes", self._ask)
        self.verdict = QtWidgets.QLabel(wordWrap=True, textFormat=Qt.TextFormat.PlainText)
        self.verdict.setAlignment(Qt.AlignmentFlag.AlignTop)
        open_one = button("Open…", "Register a TIFF, JPEG, PNG or BMP", self._ask_to_open)
        self.add_row(open_one, self.landmarks, self.fit, self._save)
        self.column.addWidget(self.verdict, 1)
        bench.viewer.layers.events.removed.connect(self._refresh)

    @property
    def layer(self) -> Any:
        """It keeps its `Stain`, so that each dataset has its own."""
        return next((each for each in self._layers("photo") if "stain" in each.metadata), None)

    @property
    def points(self) -> Any:
        return next(iter(self._layers("landmarks")), None)

    def suits(self, session: Session) -> bool:
        return session.live is not None and session.live.rows.ndim == 2

    def attach(self) -> None:
        self.landmarks.setChecked(self.points is not None and self.points.visible)
        self._refresh()

    def open(self, path: Path) -> None:
        if session := self.bench.session:
            self._registering.request(path.name, lambda: Stain(session, path), self._add)

    def save(self, path: Path) -> None:
        found, target = self.layer.metadata["stain"].registration, path if path.suffix else path.with_suffix(".json")
        self._saving.request(
            "the registration", lambda: found.save(target, overwrite=True), lambda at: self.bench.say(f"Saved {at}")
        )

    def _layers(self, role: str) -> list[Any]:
        return self.bench.stage.layers(role) if self.bench.stage else []

    def _add(self, stain: Stain) -> None:
        assert self.bench.session is not None
        viewer, self.bench.session.optical = self.bench.viewer, None
        for layer in (self.layer, self.points):
            if layer is not None:
                viewer.layers.remove(layer)
        for other in self._layers("photo"):
            other.visible = False
        data, settings, _ = stain.layer()
        layer = viewer.add_image(data, **settings)
        layer.metadata["stain"] = stain
        layer.events.visible.connect(self.bench.stage.uncover)
        viewer.layers.move(len(viewer.layers) - 1, 0)
        self._place(is_beside=False)
        self._register()

    def _register(self, points: np.ndarray | None = None) -> None:
        session, layer = self.bench.session, self.layer
        stain = layer.metadata["stain"]

        def show(found: Registration) -> None:
            if session and layer is self.layer:
                stain.registration = found
                session.optical = read_registration(as_text({"optical": found})["optical"])
                self._place(is_beside=points is None and self.landmarks.isChecked())
                self.bench.say("")

        self._registering.request("the registration", lambda: stain.registered(points), show)

    def _switch(self) -> None:
        self._place(self.landmarks.isChecked())

    def _place(self, is_beside: bool) -> None:
        viewer, session, stain = self.bench.viewer, self.bench.session, self.layer.metadata["stain"]
        assert session is not None
        self.landmarks.setChecked(is_beside)
        self.layer.affine = stain.affine(is_beside)
        if is_beside and self.points is None:
            look = {"size": session.sizes.max() / 50, "face_color": "red", "border_color": "white"}
            points = viewer.add_points(ndim=2, **look, **settings_of(session, 0, "landmarks", "landmarks"))
            points.events.data.connect(self._number)
        if self.points is not None:
            self.points.visible = is_beside
        for ions in self._layers("image"):
            ions.opacity = OVER_A_PHOTO if stain.registration and not is_beside else 1
        viewer.layers.selection.active = self.points if is_beside else self._layers("image")[0]
        if is_beside:
            self.points.mode = "add"
        self.bench.stage.uncover()
        viewer.reset_view()
        self._refresh()

    def _number(self, event: Any) -> None:
        """Both points of a pair bear its number."""
        points = event.source
        if points is self.points and self.layer is not None and len(points.data):
            on_image = self.layer.metadata["stain"].is_on_image(points.data)
            numbers = np.where(on_image, on_image.cumsum(), (~on_image).cumsum()).astype(str).tolist()
            points.text = {"string": numbers, "color": "red", "anchor": "upper_left", "size": 14}

    def _refresh(self, *_: object) -> None:
        stain = None if self.layer is None else self.layer.metadata["stain"]
        found = stain and stain.registration
        self.landmarks.setEnabled(bool(stain))
        self.fit.setEnabled(is_clicking := bool(stain and self.landmarks.isChecked() and self.points is not None))
        self._save.setEnabled(bool(found))
        lines = [_CLICKING] * is_clicking
        if stain and found:
            lines.append(f"{'Confident' if found.confident else 'NOT CONFIDENT'}: {found.verdict}.")
            lines += ["This is only a guess. Check it by eye, or set landmarks."] * (not found.confident)
            misses = ", ".join(f"{at}: {each:.1f}" for at, each in enumerate(found.residuals, 1))
            lines += [f"The landmarks are missed by, in {stain.unit}:\n{misses}"] * bool(misses)
        self.verdict.setText("\n\n".join(lines) or ("The image is not registered yet." if stain else _HINT))
        self.verdict.setStyleSheet("color: #f9c74f; font-weight: bold" if found and not found.confident else "")

    def _ask(self) -> None:
        if path := self.ask_for_path("registration.json", "Registration (*.json)"):
            self.save(path)

    def _ask_to_open(self) -> None:
        if path := self.ask_for_file("Images (*.tif *.tiff *.svs *.jpg *.jpeg *.png *.bmp)"):
            self.open(path)
