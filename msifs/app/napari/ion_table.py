"""A table of ions that can be sorted and searched. numpy does both, as Qt would call Python for every comparison."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from qtpy import QtWidgets
from qtpy.QtCore import QAbstractTableModel, QModelIndex, Qt, Signal

from msifs.base.windows import JointIon

_FORMATS = {"m/z": "{:.4f}", "1/K0": "{:.3f}", "likeness": "{:.2f}", "AUC": "{:.2f}", "log2 A/B": "{:+.2f}"}
_DISPLAY, _ALIGNMENT = Qt.ItemDataRole.DisplayRole, Qt.ItemDataRole.TextAlignmentRole
_RIGHT = Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter


class _Model(QAbstractTableModel):
    def __init__(self) -> None:
        super().__init__()
        self.columns: dict[str, np.ndarray] = {}
        self.shown = np.empty(0, int)

    def rowCount(self, parent: QModelIndex | None = None) -> int:
        return len(self.shown)

    def columnCount(self, parent: QModelIndex | None = None) -> int:
        return len(self.columns)

    def headerData(self, section: int, orientation: Any, role: int = _DISPLAY) -> str | None:
        return list(self.columns)[section] if role == _DISPLAY and orientation == Qt.Orientation.Horizontal else None

    def data(self, index: QModelIndex, role: int = _DISPLAY) -> Any:
        if role != _DISPLAY and role != _ALIGNMENT:
            return None
        name = list(self.columns)[index.column()]
        value = self.columns[name][self.shown[index.row()]]
        if isinstance(value, str):
            return str(value) if role == _DISPLAY else None
        plain = "{:,.0f}" if 100 <= abs(value) < 1e9 else "{:.3g}"
        return _RIGHT if role == _ALIGNMENT else "" if np.isnan(value) else _FORMATS.get(name, plain).format(value)


class IonTable(QtWidgets.QTableView):
    chosen = Signal(list)  # the selected ions

    def __init__(self) -> None:
        super().__init__()
        self.ions: Sequence[JointIon] = ()
        self._model, self._order, self._search = _Model(), np.empty(0, int), ""
        self._texts: list[str] = []
        self.setModel(self._model)
        self.setSelectionBehavior(QtWidgets.QAbstractItemView.SelectionBehavior.SelectRows)
        self.setShowGrid(False)
        self.setWordWrap(False)
        self.setMinimumHeight(90)
        self.verticalHeader().hide()
        self.verticalHeader().setDefaultSectionSize(20)
        header = self.horizontalHeader()
        header.setSectionResizeMode(QtWidgets.QHeaderView.ResizeMode.Stretch)
        header.setHighlightSections(False)
        header.setSortIndicatorShown(True)
        header.setSortIndicator(-1, Qt.SortOrder.AscendingOrder)
        header.sortIndicatorChanged.connect(self._sort)
        self.selectionModel().selectionChanged.connect(self._selected)

    @property
    def columns(self) -> Mapping[str, np.ndarray]:
        """As they are shown: in this order, and only what the search finds."""
        return {name: values[self._model.shown] for name, values in self._model.columns.items()}

    def set_ions(
        self, ions: Sequence[JointIon], more: Mapping[str, np.ndarray] | None = None, order: Any = None
    ) -> None:
        windows = [ion.window for ion in ions]
        columns = {
            "m/z": np.array([each.mz for each in windows]),
            "name": np.array([each.name for each in windows], str),
            "1/K0": np.array([sum(each.mobility) / 2 if each.mobility else np.nan for each in windows]),
        }
        if len({ion.polarity for ion in ions}) > 1:
            columns["polarity"] = np.array([ion.polarity for ion in ions], str)
        unused = {"name": not any(columns["name"]), "1/K0": np.isnan(columns["1/K0"]).all()}
        self.ions, self._texts = ions, [f"\0{each.mz:.4f}\0{each.name.casefold()}" for each in windows]
        self._model.beginResetModel()
        self._model.columns = {name: each for name, each in columns.items() if not unused.get(name)} | dict(more or {})
        self._model.shown, self._order = np.empty(0, int), np.arange(len(ions)) if order is None else order
        self._model.endResetModel()
        self.horizontalHeader().setSortIndicator(-1, Qt.SortOrder.AscendingOrder)
        self._refresh()

    def set_column(self, name: str, values: np.ndarray, sort: bool = False) -> None:
        self._refresh({name: values})
        if sort:
            column = list(self._model.columns).index(name)
            self.horizontalHeader().setSortIndicator(column, Qt.SortOrder.DescendingOrder)
            self._sort(column, Qt.SortOrder.DescendingOrder)
            self.scrollToTop()

    def search(self, text: str) -> None:
        """For a part of a name, or the start of an m/z."""
        self._search = text.strip().casefold()
        self._refresh()

    def step(self, by: int) -> None:
        if count := len(self._model.shown):
            self.selectRow(int(np.clip(self.currentIndex().row() + by, 0, count - 1)))

    def selected(self) -> list[JointIon]:
        return [self.ions[self._model.shown[each.row()]] for each in self.selectionModel().selectedRows()]

    def neighbours(self) -> list[JointIon]:
        row, shown = self.currentIndex().row(), self._model.shown
        return [self.ions[shown[at]] for at in (row + 1, row - 1) if 0 <= at < len(shown)]

    def _sort(self, column: int, direction: Any) -> None:
        if 0 <= column < len(self._model.columns):
            values = list(self._model.columns.values())[column]
            keys = np.unique(np.char.lower(values), return_inverse=True)[1] if values.dtype.kind == "U" else values
            self._order = np.argsort(keys if direction == Qt.SortOrder.AscendingOrder else -keys, kind="stable")
            self._refresh()

    def _refresh(self, more: Mapping[str, np.ndarray] | None = None) -> None:
        """The current ion stays so, without being chosen again."""
        model, text, row = self._model, self._search, self.currentIndex().row()
        current, mz = model.shown[row] if row >= 0 else -1, "\0" + text.replace(",", ".")
        found = [mz in each or text in each.rpartition("\0")[2] for each in self._texts]
        model.beginResetModel()
        model.columns, model.shown = model.columns | dict(more or {}), self._order[np.array(found, bool)[self._order]]
        model.endResetModel()
        self.blockSignals(True)
        for at in np.flatnonzero(model.shown == current).tolist():
            self.selectRow(at)
        self.blockSignals(False)

    def _selected(self, *_: object) -> None:
        if ions := self.selected():
            self.chosen.emit(ions)
