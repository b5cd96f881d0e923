"""A study's datasets, of which only so many are open as the memory and the limit of open files allow."""

import gc
import threading
import weakref
from collections.abc import Callable, Sequence
from typing import Any

from msifs.base import system
from msifs.base.budget import Budget, Share
from msifs.base.errors import MsifsError, SourceError
from msifs.base.notes import Notes
from msifs.base.options import Options
from msifs.places.placing import open_dataset
from msifs.readers.detect import DatasetPath
from msifs.samples.cards import Card
from msifs.samples.handle import Handle, Recipe
from msifs.tree.layout import Layout

_FILES_OF_ONE, _OTHER_FILES = 4, 32
_LEAST_BYTES = 50 * 10**6


class Shelf:
    def __init__(self, budget: Budget) -> None:
        self.budget, self.is_full, self._lock = budget, False, threading.Lock()
        self._open: dict[Layout, int] = {}
        self._most = max(2, (system.most_open_files() - _OTHER_FILES) // _FILES_OF_ONE)

    def keep(self, layout: Layout) -> None:
        """When it is full, all others are let go at once. Whoever still uses one keeps it alive."""
        size = 32 * len(layout.engine.axis) + 300 * len(layout.engine.description.x) + 10**6
        with self._lock:
            if layout in self._open:
                return
            if len(self._open) >= self._most or size + sum(self._open.values()) > max(
                self.budget.capacity // 2, _LEAST_BYTES
            ):
                self.is_full = True
                while self._open:
                    self._open.popitem()[0].engine.budget.close()
                gc.collect()  # a source closes with its last reference, and those lie in circles
            self._open[layout] = size

    def let_go(self, layout: Layout) -> None:
        with self._lock:
            self._open.pop(layout, None)
        layout.engine.close()
        layout.engine.budget.close()


class Shelved(Handle):
    """It is opened whenever it is needed. Its notes last."""

    card: Card | None = None

    def __init__(self, found: DatasetPath, options: Options, shelf: Shelf) -> None:
        self.found, self.options, self.notes, self.is_open = found, options, Notes(found.path), True
        self.offset: Callable[[Sequence[float]], float] = lambda _: 0.0  # as its study shows it, for these masses
        self._shelf, self._lock = shelf, threading.Lock()
        self._last: Callable[[], Any] = lambda: None
        self._offset: float | None = None

    @property
    def recipe(self) -> Recipe:
        assert self.card is not None
        if self._offset is None:
            self._offset = self.offset(self.card.masses) if self.card.masses else 0.0
        return Recipe(self.found, self.options, self.card.span, self._offset, self.card.state)

    @property
    def at_hand(self) -> Layout | None:
        return self._last() if self.is_open else None

    @property
    def layout(self) -> Layout:
        if not self.is_open:
            raise MsifsError(f"{self.found.path}: was closed")
        with self._lock:
            layout = self._last() or self._opened()
        self._shelf.keep(layout)
        return layout

    def close(self) -> None:
        if layout := self.at_hand:
            self._shelf.let_go(layout)
        self.is_open = False

    def _opened(self) -> Layout:
        ions = open_dataset(self.found, self.options, Share(self._shelf.budget), self.card and self.card.span)
        if self.card and ions.state != self.card.state:
            raise SourceError(f"{self.found.path}: has changed since it was opened; open the study again")
        ions.engine.notes.go_on_with(self.notes)
        ions.finder.offset_in_study = lambda masses: self.offset(masses)
        self._last = weakref.ref(layout := Layout(ions, in_study=True))
        return layout
