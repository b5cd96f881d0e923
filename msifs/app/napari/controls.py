"""The top of the workbench: which ion, how it is scaled, what is shown, and what is being read."""

import html
from collections.abc import Sequence
from typing import Any

import numpy as np
from qtpy import QtGui, QtWidgets
from qtpy.QtCore import Qt

from msifs.app.napari.background import Latest
from msifs.app.napari.session import Session, Subject
from msifs.base import activity
from msifs.base.progress import describe

_NORMALIZATIONS = {"none": "not normalized", "tic": "by total (TIC)", "rms": "by RMS"}
_BASELINES = {None: "with baseline", "auto": "less baseline", "snip": "less SNIP"}
_QUIET_S = 0.3


class ColourBar(QtWidgets.QWidget):
    """Follows a layer's colour map and contrast limits."""

    def __init__(self) -> None:
        super().__init__()
        self.layer: Any = None
        self.setSizePolicy(QtWidgets.QSizePolicy.Policy.Expanding, QtWidgets.QSizePolicy.Policy.Fixed)
        self.setFixedHeight(self.fontMetrics().height())

    def follow(self, layer: Any) -> None:
        if layer is not None and layer is not self.layer:
            for event in (
                layer.events.contrast_limits,
                layer.events.colormap,
                layer.events.gamma,
                layer.events.visible,
            ):
                event.connect(self._changed)
        self.layer = layer
        self.update()

    def _changed(self, _: Any) -> None:
        self.update()

    def paintEvent(self, _: Any) -> None:
        if self.layer is None or not self.layer.visible:
            return
        painter, margin, steps = QtGui.QPainter(self), 5 * self.height(), np.linspace(0, 1, 32)
        bar = self.rect().adjusted(margin // 2, 2, -margin, -2)
        gradient = QtGui.QLinearGradient(bar.left(), 0, bar.right(), 0)
        for step, colour in zip(steps, self.layer.colormap.map(steps**self.layer.gamma), strict=True):
            gradient.setColorAt(step, QtGui.QColor.fromRgbF(*colour[:3]))
        painter.fillRect(bar, gradient)
        low, high = (f"{end:,.0f}" if 100 <= abs(end) < 1e7 else f"{end:.3g}" for end in self.layer.contrast_limits)
        painter.drawText(0, 0, bar.left() - 6, self.height(), Qt.AlignmentFlag.AlignRight, low)
        painter.drawText(bar.right() + 6, 0, margin, self.height(), Qt.AlignmentFlag.AlignLeft, high)


class Controls(QtWidgets.QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.mz = QtWidgets.QLineEdit(placeholderText="m/z, name or formula, and Enter")
        self.stated_mz = ""
        self.ppm = QtWidgets.QDoubleSpinBox(
            prefix="± ", suffix=" ppm", decimals=2, maximum=1e6, specialValueText="auto"
        )
        self.ppm.setToolTip("The window's half-width. At 0, it is that of the ion's own peak.")
        self.normalize = QtWidgets.QComboBox(toolTip="What each pixel is divided by")
        self.baseline = QtWidgets.QComboBox(toolTip="Whether each spectrum's baseline is subtracted", visible=False)
        for method, words in _BASELINES.items():
            self.baseline.addItem(words, method)
        self.clip = QtWidgets.QDoubleSpinBox(
            prefix="clip at ", suffix=" %", decimals=1, minimum=50, maximum=100, value=99
        )
        self.clip.setToolTip("The percentile at which the colours end, so that hot spots do not darken all else")
        self.add_to_list = QtWidgets.QPushButton("Add to list", toolTip="Put this ion on My list")
        self.add_colour = QtWidgets.QPushButton("Add colour", toolTip="Overlay this ion with those added before")
        self.no_colours = QtWidgets.QPushButton("No colours", toolTip="Remove the coloured layers", visible=False)
        self.status, self.warnings = QtWidgets.QLabel(wordWrap=True), QtWidgets.QLabel(wordWrap=True)
        self.status.setMinimumHeight(3 * self.status.fontMetrics().lineSpacing() + 4)
        self.status.setAlignment(Qt.AlignmentFlag.AlignTop)
        self.colour_bar = ColourBar()
        self.warnings.setStyleSheet("color: #f9c74f")
        self.progress, self.cancel = QtWidgets.QProgressBar(textVisible=True), QtWidgets.QPushButton("Cancel")
        for label in (self.status, self.warnings):
            label.setTextFormat(Qt.TextFormat.PlainText)
        for box in (self.ppm, self.clip):
            box.setKeyboardTracking(False)
        column = QtWidgets.QVBoxLayout(self)
        column.setContentsMargins(0, 0, 0, 0)
        for widgets in (
            (QtWidgets.QLabel("m/z"), self.mz, self.ppm, self.add_to_list),
            (self.normalize, self.baseline, self.clip),
            (self.colour_bar, self.no_colours, self.add_colour),
            (self.status,),
            (self.warnings,),
            (self.progress, self.cancel),
        ):
            column.addLayout(row := QtWidgets.QHBoxLayout())
            for widget in widgets:
                row.addWidget(widget)
        self.show_progress([])

    def attach(self, session: Session | None) -> None:
        warnings = session.warnings if session else []
        more = f"\n… and {len(warnings) - 2} more (point here to read them)" if len(warnings) > 2 else ""
        self.warnings.setText("\n".join(warnings[:2]) + more)
        self.warnings.setToolTip(_as_tip(warnings))
        self.warnings.setVisible(bool(warnings))
        self.status.setToolTip(_as_tip(session.stores[0].notes["assumptions"] if session else []))
        self.normalize.clear()
        self.baseline.setVisible(
            bool(session and all(s.engine and s.engine.profiles.can_have_baseline for s in session.stores))
        )
        if session:
            self.baseline.setCurrentIndex(list(_BASELINES).index(session.stores[0].options.get("baseline")))
            for name in ["none", *session.normalizations]:
                self.normalize.addItem(_NORMALIZATIONS[name] if session.normalizations else "as it was opened", name)
            self.normalize.setCurrentIndex(self.normalize.findData(session.normalize))

    def follow(self, subject: Subject, mz: float | None) -> None:
        """The fields never state another window than the one that is summed."""
        window = subject.ion.window if subject.ion and mz else None
        self.stated_mz = f"{mz:.5f}".removesuffix("0") if mz else ""
        self.mz.setText(self.stated_mz)
        self.ppm.blockSignals(True)
        self.ppm.setSpecialValueText("auto" if subject.bin is None else "one bin")
        self.ppm.setValue(window.tolerance / window.mz * 1e6 if window else 0)
        self.ppm.blockSignals(False)

    def show_progress(self, jobs: Sequence[Latest]) -> None:
        slow, tasks = [job for job in jobs if job.seconds > _QUIET_S], activity.snapshot()
        self.progress.setVisible(bool(slow))
        self.cancel.setVisible(bool(slow))
        if slow:
            ahead = max(tasks.values(), key=lambda each: each.fraction, default=None)
            self.progress.setRange(0, 100 if ahead else 0)
            self.progress.setValue(int(100 * ahead.fraction) if ahead else 0)
            self.progress.setFormat(f"Reading {slow[0].label}: {describe(ahead)}" if ahead else "")


def _as_tip(lines: Sequence[str]) -> str:
    return "".join(f"<p>{html.escape(line)}</p>" for line in lines)
