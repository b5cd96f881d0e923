"""What a user should know about a dataset: warnings, and what was assumed."""

import logging
import threading
from collections import deque
from collections.abc import Sequence
from pathlib import Path
from typing import Any

_KEPT_ALERTS = 20

log = logging.getLogger("msifs")


class Notes:
    """The reader's own, and those that arise later. Any thread may add one."""

    def __init__(self, path: Path, warnings: Sequence[str] = (), assumptions: Sequence[str] = ()) -> None:
        self._path, self._readers = path, (warnings, assumptions)
        self._warnings: dict[str, None] = {}
        self._assumptions: dict[str, None] = {}
        self._alerts, self._fresh = deque[str](maxlen=_KEPT_ALERTS), deque[str](maxlen=_KEPT_ALERTS)
        self._said: set[str] = set()
        self._lock = threading.Lock()

    def warn(self, text: str) -> None:
        if text not in self._warnings:
            self._warnings[text] = None
            log.info("%s: %s", self._path, text)

    def assume(self, text: str) -> None:
        self._assumptions[text] = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def go_on_with(self, earlier: "Notes") -> None:
        """From now on the two are one, as for a dataset that is opened again."""
        earlier.add(self)
        vars(self).update(vars(earlier))

    def add(self, others: "Notes") -> None:
        for text in list(others._fresh):
            self.alert(text)
        self._warnings |= dict.fromkeys(others.report()["warnings"])
        self._assumptions |= dict.fromkeys(others.report()["assumptions"])

    def alert(self, text: str) -> None:
        """Warns of one answer, each time that it is given. It is no part of the `report`, which stores keep."""
        log.info("%s: %s", self._path, text)
        with self._lock:
            self._alerts.append(text)
            self._fresh.append(text)

    def report(self) -> dict[str, list[str]]:
        warnings, assumptions = self._readers
        return {"warnings": [*warnings, *self._warnings], "assumptions": [*assumptions, *self._assumptions]}

    def with_alerts(self) -> list[str]:
        """The warnings, and the latest alerts."""
        with self._lock:
            return list(dict.fromkeys([*self.report()["warnings"], *self._alerts]))

    def take_unsaid(self) -> list[str]:
        """The warnings and alerts that have arisen since the last call."""
        with self._lock:
            new = [text for text in self.report()["warnings"] if text not in self._said]
            self._said.update(new)
            new += self._fresh
            self._fresh.clear()
        return list(dict.fromkeys(new))
