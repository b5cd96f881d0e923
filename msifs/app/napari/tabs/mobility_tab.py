"""Ion mobility: the heat map, the mobilogram of the ion that is shown, and a range that gates its image."""

from typing import Any

import numpy as np
import pyqtgraph
from qtpy import QtWidgets
from qtpy.QtCore import QRectF

from msifs.app.napari.backends import Store
from msifs.app.napari.session import Picture, Session, Subject
from msifs.app.napari.tabs.tab import Tab, Workbench
from msifs.app.napari.traces import PENS, Plot, Trace
from msifs.base.windows import Window

_COLUMNS = 1024


class Mobility(Tab):
    title = "Mobility"

    def __init__(self, bench: Workbench) -> None:
        super().__init__(bench)
        self._mapping, self._summing = bench.new_job(), bench.new_job()
        self._is_mapped = False
        self._drawn: tuple[float, float] | None = None
        self.heat_plot, self.mobilogram = Plot(), Plot(x_label="1/K0")
        self.heat_plot.setLabel("left", "1/K0")
        self.heat_plot.getAxis("left").enableAutoSIPrefix(False)
        self.heat_plot.getViewBox().setAutoVisible(y=False)
        self.heat_map = pyqtgraph.ImageItem(axisOrder="row-major", colorMap=pyqtgraph.colormap.get("magma"))
        self.heat_map.setZValue(-1)
        self.heat_plot.addItem(self.heat_map)
        self.range = pyqtgraph.LinearRegionItem(brush=(127, 200, 248, 40))
        self.range.sigRegionChangeFinished.connect(self._dragged)
        self.mobilogram.addItem(self.range, ignoreBounds=True)
        self.gate = QtWidgets.QCheckBox("Only the shaded range of 1/K0 (drag its edges)")
        self.gate.clicked.connect(self._apply)
        self.column.addWidget(self.heat_plot, 1)
        self.column.addWidget(self.mobilogram, 1)
        self.column.addWidget(self.gate)

    def suits(self, session: Session) -> bool:
        return any(store.has_mobility for store in session.stores)

    def attach(self) -> None:
        self._is_mapped, self._drawn = False, None
        self.heat_map.clear()
        self.mobilogram.set_traces([])

    def showEvent(self, event: Any) -> None:
        self._refresh()

    def shown(self, picture: Picture) -> None:
        if self.isVisible():  # the heat map costs a pass
            self._refresh()

    def _refresh(self) -> None:
        session, ion = self.bench.session, self.bench.subject.ion
        if session is None or not self.suits(session):
            return
        stores = [store for store in session.stores if store.has_mobility]
        if not (self._is_mapped or self._mapping.busy):
            self.heat_plot.say(f"All pixels of {stores[0].name}, on a log scale")
            self._mapping.request("the heat map", lambda: _even(stores[0]), lambda found: self._show_map(*found))
        engines = [store.engine for store in stores if store.engine]
        for control in (self.range, self.gate):
            control.setVisible(bool(ion and engines))
        self.heat_plot.mark(ion.window.mz if ion else None)
        if ion is None or not engines:
            self._drawn = None
            self._summing.cancel()
            self.mobilogram.set_traces([])
            return self.mobilogram.say("Pick an ion for its mobilogram" if engines else "A copy has no mobilograms")
        self.gate.setChecked(bool(ion.window.mobility))
        if ion.window.mobility:
            self._move(ion.window.mobility)
        if (ends := (ion.window.low, ion.window.high)) != self._drawn:
            window, self._drawn = Window(ion.window.mz, ion.window.tolerance, bounds=ends), ends
            own = [ion.own.get(store.name, window) for store in stores if store.engine]
            self._summing.request(
                "the mobilogram",
                lambda: [
                    Trace(*each.mobility.mobilogram(own[at]), PENS[at % len(PENS)]) for at, each in enumerate(engines)
                ],
                lambda traces: self._show_mobilogram(window, traces),
            )

    def _show_map(self, values: np.ndarray, box: QRectF) -> None:
        self._is_mapped = True
        self.heat_map.setImage(values, levels=(0, float(values.max()) or 1))
        self.heat_map.setRect(box)
        self.heat_plot.setRange(box, padding=0)

    def _show_mobilogram(self, window: Window, traces: list[Trace]) -> None:
        self.mobilogram.set_traces(traces)
        self.mobilogram.say(f"Mobilogram of {window}")
        self.mobilogram.show_all()
        if not self.gate.isChecked() and len(x := traces[0].x):
            top, reach = x[traces[0].y.argmax()], np.ptp(x) / 30
            self._move((top - reach, top + reach))

    def _move(self, ends: tuple[float, float]) -> None:
        self.range.blockSignals(True)
        self.range.setRegion(ends)
        self.range.blockSignals(False)

    def _dragged(self, *_: object) -> None:
        self.gate.setChecked(True)
        self._apply()

    def _apply(self, *_: object) -> None:
        session, ion = self.bench.session, self.bench.subject.ion
        low, high = (round(float(end), 3) for end in self.range.getRegion())  # as the label states them
        if session and ion:
            self.bench.show_subject(Subject(session.gated(ion, (low, high) if self.gate.isChecked() else None)))


def _even(store: Store) -> tuple[np.ndarray, QRectF]:
    """The heat map on even steps of m/z, and where it lies."""
    mobility, mz, values = store.heat_map()
    low, high = mz[0], max(mz[-1], mz[0] + 1)
    starts = np.searchsorted((mz[:-1] + mz[1:]) / 2, np.linspace(low, high, _COLUMNS, endpoint=False))
    step = mobility[1] - mobility[0]
    box = QRectF(low, mobility[0] - step / 2, high - low, step * len(mobility))
    return np.log1p(np.maximum.reduceat(values, starts, axis=1).clip(0)), box
