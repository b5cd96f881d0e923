"""A plot of spectra or chromatograms that stays quick with a million points."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyqtgraph
from qtpy.QtCore import Qt, Signal

PENS = "#7fc8f8", "#f9844a", "#90be6d", "#f9c74f", "#d291e4", "#f28fad"
_CLICK_PIXELS, _COLUMNS = 5, 900


class Trace(NamedTuple):
    x: np.ndarray  # ascending
    y: np.ndarray
    colour: str = PENS[0]
    sticks: bool = False


class Plot(pyqtgraph.PlotWidget):
    picked = Signal(object, int)  # a trace, and the place of its tallest point near a click

    def __init__(self, title: str = "", x_label: str = "m/z") -> None:
        super().__init__(background="#262930", enableMenu=False)
        self.traces: Sequence[Trace] = ()
        self._curves: list[Any] = []
        self.say(title)
        self.setLabel("bottom", x_label or None)
        self.getAxis("bottom").enableAutoSIPrefix(False)
        self.getAxis("left").setWidth(55)
        self.setMouseEnabled(x=True, y=False)
        self.setMinimumHeight(110)
        self.getViewBox().setAutoVisible(y=True)
        self.getViewBox().sigXRangeChanged.connect(self._draw)
        self.scene().sigMouseClicked.connect(self._clicked)
        self._marker = pyqtgraph.InfiniteLine(pen=pyqtgraph.mkPen("#ff6b6b", style=Qt.PenStyle.DashLine))
        self.addItem(self._marker, ignoreBounds=True)
        self.plotItem.autoBtn.clicked.connect(self.show_all)
        self.mark(None)

    def say(self, title: str) -> None:
        self.title = title
        self.plotItem.setTitle(title.replace("&", "&amp;").replace("<", "&lt;"), size="9pt")

    def mark(self, x: float | None) -> None:
        self._marker.setVisible(x is not None)
        self._marker.setValue(x or 0)

    def set_traces(self, traces: Sequence[Trace]) -> None:
        for curve in self._curves:
            self.removeItem(curve)
        self.traces, self._curves = traces, [self.plot(pen=each.colour) for each in traces]
        self._draw()

    def show_all(self, *_: object) -> None:
        if filled := [each.x for each in self.traces if len(each.x)]:
            self.setXRange(min(x[0] for x in filled), max(x[-1] for x in filled))

    def _draw(self, *_: object) -> None:
        """In a wide view, each column of the screen gets its tallest point."""
        low, high = self.getViewBox().viewRange()[0]
        for (x, y, _colour, sticks), curve in zip(self.traces, self._curves, strict=True):
            first, last = np.searchsorted(x, [low, high])
            x, y = x[max(first - 1, 0) : last + 1], y[max(first - 1, 0) : last + 1]
            if len(x) > 2 * _COLUMNS:
                starts = np.unique(np.searchsorted(x, np.linspace(x[0], x[-1], _COLUMNS, endpoint=False)))
                x, y, sticks = x[starts], np.maximum.reduceat(y, starts), True
            if sticks:
                curve.setData(np.repeat(x, 2), np.outer(y, [0, 1]).ravel(), connect="pairs")
            else:
                curve.setData(x, y, connect="finite")

    def _clicked(self, event: Any) -> None:
        box, found = self.getViewBox(), []
        if not box.sceneBoundingRect().contains(event.scenePos()) or event.isAccepted():
            return
        for trace in self.traces:
            distance = np.abs(trace.x - box.mapSceneToView(event.scenePos()).x())
            if len(distance):
                near = np.flatnonzero(distance <= max(_CLICK_PIXELS * box.viewPixelSize()[0], distance.min()))
                found.append((trace, int(near[trace.y[near].argmax()])))
        if found:
            self.picked.emit(*max(found, key=lambda each: each[0].y[each[1]]))
