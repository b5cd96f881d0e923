"""The long work that this process is doing, for progress bars and `msifs status`."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

_lock = threading.Lock()
_running: list["Task"] = []


@dataclass(eq=False)
class Task:
    label: str
    total: int
    done: int = 0

    def advance(self, amount: int = 1) -> None:
        with _lock:
            self.done += amount


@contextmanager
def task(label: str, total: int) -> Iterator[Task]:
    work = Task(label, total)
    with _lock:
        _running.append(work)
    try:
        yield work
    finally:
        with _lock:
            _running.remove(work)


def snapshot() -> dict[str, float]:
    """The finished fraction of each running task."""
    with _lock:
        return {work.label: min(1.0, work.done / max(work.total, 1)) for work in reversed(_running)}
