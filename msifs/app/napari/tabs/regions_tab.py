"""Regions, drawn or given: their mean spectra, and the peaks that differ between two."""

import re
from collections.abc import Callable, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Shapes
from qtpy import QtWidgets
from qtpy.QtCore import QSignalBlocker, QSize, Qt, QTimer
from qtpy.QtGui import QColor

from msifs.analyses.comparison import most_different_first
from msifs.app.napari import drawn, found_regions
from msifs.app.napari.drawn import Region
from msifs.app.napari.layers import settings_of, units
from msifs.app.napari.session import Picture, Session
from msifs.app.napari.tabs.peaks_tab import linked_table
from msifs.app.napari.tabs.tab import Tab, Workbench, button
from msifs.app.napari.traces import PENS, Plot, Trace
from msifs.base.windows import JointIon
from msifs.outlets import saving

_HINT = "Draw or open regions to see their mean spectra"
_SETTLE_MS = 150


class Regions(Tab):
    title = "Regions"

    def __init__(self, bench: Workbench, ions: Callable[[], Sequence[JointIon]]) -> None:
        super().__init__(bench)
        self._ions, self._spectra, self._ranking, self._saving = ions, *(bench.new_job() for _ in range(3))
        self._warming, self._finding = bench.new_job(), bench.new_job()
        self.layer: Any = None
        self._is_ours = False
        self._saved: list[Path] = []
        self._given: dict[Session | None, list[Region]] = {}  # all but those of the Shapes layer
        self.regions: list[Region] = []
        self.plot, self.table = Plot(_HINT, x_label=""), linked_table(bench)
        self.first, self.second = QtWidgets.QComboBox(), QtWidgets.QComboBox()
        self.names = QtWidgets.QListWidget(maximumHeight=56, spacing=2)
        self.names.setFlow(QtWidgets.QListView.Flow.LeftToRight)
        self.names.setWrapping(True)
        self.names.setIconSize(QSize(10, 10))
        self.names.setResizeMode(QtWidgets.QListView.ResizeMode.Adjust)
        self.names.setSelectionMode(QtWidgets.QListView.SelectionMode.ExtendedSelection)
        self.names.setStyleSheet("QListWidget::item { padding: 0 4px; margin: 0; min-height: 0 }")
        self.names.itemChanged.connect(self._renamed)
        self.count = QtWidgets.QSpinBox(minimum=2, maximum=100, value=4, toolTip="The number of segments")
        self.segment = button("Segment", "Make regions of pixels with like spectra", self._segment)
        self._save = button("Save…", "GeoJSON that --roi and --regions take", self._ask)
        self._save_table = button("Save table…", "The comparison as CSV", self._ask_for_table)
        self.remove = button("Remove", "Remove the selected regions", self._remove)
        draw = button("Draw", "Hold the mouse button and circle a region. Any Shapes layer works too.", self.draw)
        open_one = button("Open…", "Any file that --roi takes", self._ask_to_open)
        self.count.setStyleSheet("min-width: 30px")
        self.add_row(draw, open_one, self.count, self.segment, self._save)
        self.add_row(self.names, self.remove)
        self.add_row(QtWidgets.QLabel("A"), self.first, QtWidgets.QLabel("B"), self.second, self._save_table)
        self.column.addWidget(self.plot, 1)
        self.column.addWidget(self.table, 1)
        self.settling = QTimer(self, singleShot=True, interval=_SETTLE_MS, timeout=self._read)
        for box in (self.first, self.second):
            box.setSizePolicy(QtWidgets.QSizePolicy.Policy.Expanding, QtWidgets.QSizePolicy.Policy.Fixed)
            box.setSizeAdjustPolicy(QtWidgets.QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
            box.activated.connect(self._chosen)
        bench.viewer.layers.events.inserted.connect(self._inserted)
        bench.viewer.layers.events.removed.connect(self._removed)
        for layer in bench.viewer.layers:
            self._watch(layer)

    def attach(self) -> None:
        self.regions = []
        self._show([], [])
        for control in (self.count, self.segment):
            control.setEnabled(bool(self.bench.session and self.bench.session.live))
        self.renormalized()

    def shown(self, picture: Picture) -> None:
        """The regions of --regions wait for the first image, as their spectra take a pass."""
        if (session := self.bench.session) and session not in self._given:
            self._given[session] = []
            if any(store.engine and store.engine.options.regions for store in session.stores):
                self._find("the regions", lambda: (found_regions.of_option(session), []))

    def showEvent(self, event: Any) -> None:
        if not self._warming.busy and self.layer is None:
            self._when_warm(lambda: None)

    def renormalized(self) -> None:
        if self.layer is not None or self._given.get(self.bench.session):
            self.settling.start()

    def draw(self) -> None:
        if self.layer is None:
            self.bench.say("Preparing to draw…")
            self._when_warm(self._start_drawing)
        else:
            self._start_drawing()

    def _when_warm(self, then: Callable[[], None]) -> None:
        """napari's first Shapes layer has numba compile for seconds, so one is made off the window's thread."""
        self._warming.request("the drawing tools", lambda: Shapes(ndim=2), lambda _: then())

    def _start_drawing(self) -> None:
        if (session := self.bench.session) is None:
            return
        if self.layer is None:
            look = {"face_color": "transparent", "edge_width": _line_width(session), "opacity": 1}
            self.bench.viewer.add_shapes(
                name="regions", ndim=2, edge_color="white", **look, **units(session.stores[0], 2)
            )
            self._is_ours = True
        self.bench.viewer.layers.selection.active, self.layer.mode = self.layer, "add_polygon_lasso"
        self.bench.say("")

    def open(self, path: Path) -> None:
        if session := self.bench.session:
            self._find(path.name, lambda: found_regions.of_file(session, path))

    def _segment(self) -> None:
        if session := self.bench.session:
            number = self.count.value()
            self._find("the segments", lambda: (found_regions.of_segments(session, number), []), r"segment \d+")

    def _find(self, label: str, work: Callable[[], tuple[list[Region], list[str]]], replaced: str = "") -> None:
        """They take the place of those whose names match `replaced`."""

        def add(found: list[Region], doubts: list[str]) -> None:
            kept = [each for each in self._given.get(self.bench.session, []) if not re.fullmatch(replaced, each.name)]
            taken = {each.name for each in kept} | {each.name for each in self.regions if each.shape is not None}
            for each in found:
                each.name = _free(each.name, taken, each.name + " ({})", 2)
            self._given[self.bench.session] = kept + found
            self.bench.say("; ".join(doubts))
            self.settling.start()

        self._finding.request(label, work, lambda result: add(*result))

    def _remove(self) -> None:
        gone = [self.regions[each.row()] for each in self.names.selectedIndexes()]
        self.names.clearSelection()
        self._given[self.bench.session] = [each for each in self._given.get(self.bench.session, []) if each not in gone]
        if self.layer is not None:
            self.layer.selected_data = {each.shape for each in gone} - {None}
            self.layer.remove_selected()
        self.settling.start()

    def _renamed(self, item: Any) -> None:
        region, name = self.regions[self.names.row(item)], item.text().strip()
        if any(each.name == name for each in self.regions if each is not region):
            self.bench.say(f"Another region is called {name}")
        elif name:
            region.name = name
            if region.shape is not None and self.layer is not None:
                self.layer.features.loc[region.shape, "name"] = name
        with QSignalBlocker(self.names):
            item.setText(region.name)
        for box in (self.first, self.second):
            box.setItemText(self.names.row(item), region.name)

    def _chosen(self, at: int) -> None:
        self.compare() if len(self.regions) <= len(PENS) else self.settling.start()

    def compare(self, *_: object) -> None:
        session, ions = self.bench.session, self._ions()
        self._save_table.setEnabled(False)
        if session is None or len(self.regions) < 2:
            self._ranking.cancel()
            return self.table.set_ions([])
        first, second = (self.regions[box.currentIndex()].chosen for box in (self.first, self.second))

        def show(found: dict[str, np.ndarray]) -> None:
            names = "mean A", "mean B", "log2 A/B", "AUC"
            self.table.set_ions(ions, dict(zip(names, found.values(), strict=True)), most_different_first(found))
            self._save_table.setEnabled(True)

        self._ranking.request(
            "the regions' peaks", lambda: session.differences(first, second, ions, session.normalize), show
        )

    def save(self, path: Path) -> None:
        if session := self.bench.session:
            regions, target = self.regions, path if path.suffix else path.with_suffix(".geojson")
            self._saving.request(
                "the regions", lambda: drawn.save(session, regions, target, self._saved), self._say_saved
            )

    def save_table(self, path: Path) -> None:
        import pandas

        if session := self.bench.session:
            first, second = (self.regions[box.currentIndex()].name for box in (self.first, self.second))
            table = pandas.DataFrame(self.table.columns).rename(columns={"m/z": "mz"}).assign(A=first, B=second)
            target = path if path.suffix else path.with_suffix(".csv")
            self._saving.request(
                "the table",
                lambda: saving.peaks(session.sources, lambda: table, target, overwrite=True),
                lambda _: self.bench.say(f"Saved {target}"),
            )

    def _say_saved(self, paths: list[Path]) -> None:
        self._saved += paths
        self.bench.say(f"Saved {', '.join(map(str, paths))}")

    def _inserted(self, event: Any) -> None:
        self._watch(event.value)

    def _removed(self, event: Any) -> None:
        if event.value is self.layer:
            self.layer, self._is_ours = None, False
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

        given = self._given.get(session, [])
        names, compared = self._names_of_shapes(given), {box.currentIndex() for box in (self.first, self.second)}

        def read() -> tuple[list[Region], list[Trace]]:
            found = [drawn.region(session, names[at], *shape, at) for at, shape in enumerate(shapes)]
            regions = given + [each for each in found if each]
            traces = [
                Trace(*spectrum, _pen(at), sticks=not any(store.is_profile for store in session.stores))
                for at, each in enumerate(regions)
                if at < len(PENS) or at in compared  # more could not be told apart
                for spectrum in drawn.mean_spectra(session, each, normalize)
            ]
            return regions, traces

        self._outline(session, given)
        self._spectra.request("the regions' spectra", read, lambda found: self._show(*found))

    def _names_of_shapes(self, given: list[Region]) -> list[str]:
        """They are kept in the layer's features, where napari gives a new shape the name of another."""
        if self.layer is None or not self.layer.nshapes:
            return []
        features, taken = self.layer.features, {each.name for each in given}
        stated = features["name"] if "name" in features else [""] * len(features)
        names = [_free(each if isinstance(each, str) else "", taken, "region {}", 1) for each in stated]
        self.layer.features = features.assign(name=np.array(names, object))
        return names

    def _outline(self, session: Session, given: list[Region]) -> None:
        """As vectors, since a Shapes layer has no regions of several parts, and is slow with many corners."""
        viewer, layers = self.bench.viewer, self.bench.stage.layers("outlines")
        if layers and layers[0].metadata["regions"] == given:
            return
        active = viewer.layers.selection.active
        for layer in layers:
            viewer.layers.remove(layer)
        if lines := [drawn.edges(session, each) for each in given]:
            colours = np.repeat([QColor(_pen(at)).getRgbF() for at in range(len(lines))], list(map(len, lines)), 0)
            look = {"edge_color": colours, "edge_width": _line_width(session), "vector_style": "line", "opacity": 1}
            layer = viewer.add_vectors(np.concatenate(lines), **look, **settings_of(session, 0, "outlines", "outlines"))
            layer.metadata["regions"] = given
        if active is not None and active in viewer.layers:
            viewer.layers.selection.active = active

    def _show(self, regions: list[Region], traces: list[Trace]) -> None:
        is_same, was_empty, self.regions = len(regions) == len(self.regions), not self.regions, regions
        for box, usual in ((self.first, 0), (self.second, 1)):
            at = box.currentIndex() if is_same else min(usual, len(regions) - 1)
            box.clear()
            box.addItems([each.name for each in regions])
            box.setCurrentIndex(at)
        self.names.clear()
        for at, each in enumerate(regions):
            item = QtWidgets.QListWidgetItem(each.name)
            item.setToolTip(f"{each.chosen.sum():,} pixels. Double-click to rename it.")
            item.setFlags(item.flags() | Qt.ItemFlag.ItemIsEditable)
            item.setData(Qt.ItemDataRole.DecorationRole, QColor(_pen(at)))
            self.names.addItem(item)
        if self._is_ours and (pens := {each.shape: _pen(at) for at, each in enumerate(regions)}) and self.layer.nshapes:
            self.layer.edge_color = [pens.get(at, "white") for at in range(self.layer.nshapes)]
        self._save.setEnabled(bool(regions))
        for control in (self.names, self.remove):
            control.setVisible(bool(regions))
        self.plot.set_traces(traces)
        self.plot.say("The regions' mean spectra" if regions else _HINT)
        if was_empty and regions:
            self.plot.show_all()
        self.compare()

    def _ask(self) -> None:
        if path := self.ask_for_path("regions.geojson", "GeoJSON (*.geojson)"):
            self.save(path)

    def _ask_for_table(self) -> None:
        if path := self.ask_for_path("comparison.csv", "Table (*.csv)"):
            self.save_table(path)

    def _ask_to_open(self) -> None:
        if path := self.ask_for_file(
            "Regions (*.geojson *.json *.roi *.zip *.png *.tif *.tiff *.npy *.txt *.csv *.xml)"
        ):
            self.open(path)


def _free(name: str, taken: set[str], pattern: str, first: int) -> str:
    """The name, or else the first free one of the pattern. It joins `taken`: a file has one region of each name."""
    others = (pattern.replace("{}", str(number)) for number in count(first))
    taken.add(name := name if name and name not in taken else next(each for each in others if each not in taken))
    return name


def _pen(at: int) -> str:
    return PENS[at % len(PENS)]


def _line_width(session: Session) -> float:
    return float(session.sizes.max()) / 200
