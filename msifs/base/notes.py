"""What a user should know about a dataset: warnings, and what was assumed."""

import logging
from collections.abc import Sequence
from pathlib import Path

log = logging.getLogger("msifs")


class Notes:
    """The reader's own, and those that arise later. Any thread may add one."""

    def __init__(self, path: Path, warnings: Sequence[str] = (), assumptions: Sequence[str] = ()) -> None:
        self._path, self._readers = path, (warnings, assumptions)
        self._warnings: dict[str, None] = {}
        self._assumptions: dict[str, None] = {}

    def warn(self, text: str) -> None:
        if text not in self._warnings:
            self._warnings[text] = None
            log.info("%s: %s", self._path, text)

    def assume(self, text: str) -> None:
        self._assumptions[text] = None

    def report(self) -> dict[str, list[str]]:
        warnings, assumptions = self._readers
        return {"warnings": [*warnings, *self._warnings], "assumptions": [*assumptions, *self._assumptions]}
