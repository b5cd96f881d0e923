"""Work off the window's thread, where only the latest request counts."""

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from qtpy.QtCore import QObject, Signal


class Latest(QObject):
    """While one request runs, later ones replace each other. Results and errors arrive in the window's thread."""

    _finished = Signal(object, object)

    def __init__(self, parent: QObject, on_error: Callable[[Exception], None]) -> None:
        super().__init__(parent)
        self.busy = False
        self._on_error = on_error
        self._waiting: tuple[Callable[[], Any], Callable[[Any], None]] | None = None
        self._finished.connect(self._deliver)

    def request(self, work: Callable[[], Any], show: Callable[[Any], None]) -> None:
        self._waiting = work, show
        if not self.busy:
            self._start()

    def _start(self) -> None:
        assert self._waiting is not None
        (work, show), self._waiting, self.busy = self._waiting, None, True

        def run() -> None:
            try:
                outcome = show, work()
            except Exception as error:
                outcome = self._on_error, error
            with suppress(RuntimeError):  # the widget was closed
                self._finished.emit(*outcome)

        threading.Thread(target=run, daemon=True).start()

    def _deliver(self, show: Callable[[Any], None], result: Any) -> None:
        self.busy = False
        show(result)
        if self._waiting and not self.busy:
            self._start()
