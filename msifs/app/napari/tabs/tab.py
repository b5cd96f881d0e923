"""What a tab has from the workbench, and hears from it."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Protocol

from qtpy import QtWidgets

from msifs.app.napari.background import Latest
from msifs.app.napari.session import Picture, Session, Subject
from msifs.base.windows import JointIon


class Workbench(Protocol):
    viewer: Any
    session: Session | None
    subject: Subject
    stage: Any

    def new_job(self) -> Latest: ...
    def reopen(self, label: str, changes: Callable[[], dict[str, Any]]) -> None: ...
    def say(self, message: str) -> None: ...
    def show_subject(self, subject: Subject, next_ions: Sequence[JointIon] = ()) -> None: ...
    def show_colours(self, ions: Sequence[JointIon]) -> None: ...
    def show_pixel(self, place: tuple[int, ...], number: int = 0) -> None: ...


class Tab(QtWidgets.QWidget):
    title: str

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        self.bench, self.column = bench, QtWidgets.QVBoxLayout(self)
        self.column.setContentsMargins(2, 4, 2, 2)

    def suits(self, session: Session) -> bool:
        return True

    def attach(self) -> None:
        """The workbench has another session, or none."""

    def shown(self, picture: Picture) -> None:
        """The canvas has a new image."""

    def renormalized(self) -> None:
        pass

    def add_row(self, *widgets: QtWidgets.QWidget) -> None:
        row = QtWidgets.QHBoxLayout()
        for widget in widgets:
            row.addWidget(widget)
        self.column.addLayout(row)

    def ask_for_path(self, name: str, kinds: str) -> Path | None:
        chosen, _ = QtWidgets.QFileDialog.getSaveFileName(self, "Save", name, kinds)
        return Path(chosen) if chosen else None

    def ask_for_file(self, kinds: str) -> Path | None:
        chosen, _ = QtWidgets.QFileDialog.getOpenFileName(self, "Open", "", f"{kinds};;All files (*)")
        return Path(chosen) if chosen else None


def button(text: str, tip: str, action: Callable[[], None]) -> QtWidgets.QPushButton:
    made = QtWidgets.QPushButton(text, toolTip=tip)
    made.clicked.connect(lambda *_: action())
    return made
