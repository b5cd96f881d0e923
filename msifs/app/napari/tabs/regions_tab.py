"""Regions in a Shapes layer: their mean spectra, and the peaks that differ between two."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Shapes
from qtpy import QtWidgets
from qtpy.QtCore import QTimer

from msifs.analyses.comparison import most_different_first
from msifs.app.napari import drawn
from msifs.app.napari.drawn import Region
from msifs.app.napari.layers import units
from msifs.app.napari.tabs.peaks_tab import linked_table
from msifs.app.napari.tabs.tab import Tab, Workbench, button
from msifs.app.napari.traces import PENS, Plot, Trace
from msifs.base.windows import JointIon

_HINT = "Draw regions to see their mean spectra"
_SETTLE_MS = 150


class Regions(Tab):
    title = "Regions"

    def __init__(self, bench: Workbench, ions: Callable[[], Sequence[JointIon]]) -> None:
        super().__init__(bench)
        self._ions, self._spectra, self._ranking, self._saving = ions, *(bench.new_job() for _ in range(3))
        self.layer: Any = None
        self._is_ours = False
        self._saved: list[Path] = []
        self.regions: list[Region] = []
        self.plot, self.table = Plot(_HINT), linked_table(bench)
        self.first, self.second = QtWidgets.QComboBox(), QtWidgets.QComboBox()
        draw = button("Draw", "Hold the mouse button and circle a region. Any Shapes layer works too.", self.draw)
        save = button("Save…", "GeoJSON that --roi takes", self._ask)
        self.add_row(draw, QtWidgets.QLabel("A"), self.first, QtWidgets.QLabel("B"), self.second, save)
        self.column.addWidget(self.plot, 1)
        self.column.addWidget(self.table, 1)
        self.settling = QTimer(self, singleShot=True, interval=_SETTLE_MS, timeout=self._read)
        for box in (self.first, self.second):
            box.setSizePolicy(QtWidgets.QSizePolicy.Policy.Expanding, QtWidgets.QSizePolicy.Policy.Fixed)
            box.activated.connect(self.compare)
        bench.viewer.layers.events.inserted.connect(self._inserted)
        bench.viewer.layers.events.removed.connect(self._removed)
        for layer in bench.viewer.layers:
            self._watch(layer)

    def attach(self) -> None:
        self.regions = []
        self.plot.set_traces([])
        self.table.set_ions([])
        self.renormalized()

    def renormalized(self) -> None:
        if self.layer is not None or self.regions:
            self.settling.start()

    def draw(self) -> None:
        if (session := self.bench.session) is None:
            return
        if self.layer is None:
            look = {"face_color": "transparent", "edge_width": float(session.sizes.max()) / 200, "opacity": 1}
            self.bench.viewer.add_shapes(
                name="regions", ndim=2, edge_color="white", **look, **units(session.stores[0], 2)
            )
            self._is_ours = True
        self.bench.viewer.layers.selection.active, self.layer.mode = self.layer, "add_polygon_lasso"

    def compare(self, *_: object) -> None:
        session, ions = self.bench.session, self._ions()
        if session is None or len(self.regions) < 2:
            self._ranking.cancel()
            return self.table.set_ions([])
        first, second = (self.regions[box.currentIndex()].chosen for box in (self.first, self.second))

        def show(found: dict[str, np.ndarray]) -> None:
            names = "mean A", "mean B", "log2 A/B", "AUC"
            self.table.set_ions(ions, dict(zip(names, found.values(), strict=True)), most_different_first(found))

        self._ranking.request(
            "the regions' peaks", lambda: session.differences(first, second, ions, session.normalize), show
        )

    def save(self, path: Path) -> None:
        if session := self.bench.session:
            regions, target = self.regions, path if path.suffix else path.with_suffix(".geojson")
            self._saving.request(
                "the regions", lambda: drawn.save(session, regions, target, self._saved), self._say_saved
            )

    def _say_saved(self, paths: list[Path]) -> None:
        self._saved += paths
        self.bench.say(f"Saved {', '.join(map(str, paths))}")

    def _inserted(self, event: Any) -> None:
        self._watch(event.value)

    def _removed(self, event: Any) -> None:
        if event.value is self.layer:
            self.layer = None
            self.settling.start()

    def _watch(self, layer: Any) -> None:
        if isinstance(layer, Shapes):
            layer.events.data.connect(self._changed)
            self.layer, self._is_ours = layer, False
            self.settling.start()

    def _changed(self, event: Any) -> None:
        self._is_ours &= event.source is self.layer
        self.layer = event.source
        if not str(event.action).endswith("ing"):  # it is still being drawn or moved
            self.settling.start()

    def _read(self) -> None:
        if (session := self.bench.session) is None:
            return
        layer, normalize = self.layer, session.normalize
        data = zip(layer.shape_type, layer.data, strict=True) if layer is not None else ()
        shapes = [(kind, np.array([layer.data_to_world(each)[-2:] for each in corners])) for kind, corners in data]

        def read() -> tuple[list[Region], list[Trace]]:
            found = [drawn.region(session, f"region {at + 1}", *shape) for at, shape in enumerate(shapes)]
            traces = [
                Trace(*spectrum, PENS[at % len(PENS)])
                for at, each in enumerate(found)
                for spectrum in (drawn.mean_spectra(session, each, normalize) if each else ())
            ]
            return [each for each in found if each], traces

        if self._is_ours and shapes:
            layer.edge_color = [PENS[at % len(PENS)] for at in range(len(shapes))]
        self._spectra.request("the regions' spectra", read, lambda found: self._show(*found))

    def _show(self, regions: list[Region], traces: list[Trace]) -> None:
        is_same, was_empty, self.regions = len(regions) == len(self.regions), not self.regions, regions
        for box, usual in ((self.first, 0), (self.second, 1)):
            at = box.currentIndex() if is_same else min(usual, len(regions) - 1)
            box.clear()
            box.addItems([f"{each.name.split()[-1]}: {each.chosen.sum():,} px" for each in regions])
            box.setCurrentIndex(at)
        self.plot.set_traces(traces)
        self.plot.say("The regions' mean spectra" if regions else _HINT)
        if was_empty:
            self.plot.show_all()
        self.compare()

    def _ask(self) -> None:
        if not self.regions:
            self.bench.say("There is no region yet: press “Draw”, and circle one")
        elif path := self.ask_for_path("regions.geojson", "GeoJSON (*.geojson)"):
            self.save(path)
