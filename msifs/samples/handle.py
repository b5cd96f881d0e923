"""An open dataset that can be closed and pickled."""

import threading
from typing import Any, NamedTuple

from msifs.base import system
from msifs.base.budget import Budget
from msifs.base.errors import MsifsError, SourceError
from msifs.base.options import Options
from msifs.base.windows import Range
from msifs.engine import Engine
from msifs.ions.catalogue import Catalogue
from msifs.places.placing import open_dataset
from msifs.readers.detect import DatasetPath
from msifs.tree.layout import Layout
from msifs.tree.nodes import Folder

_lock = threading.Lock()
_reopened: dict[tuple[str, Options], Layout] = {}


class Recipe(NamedTuple):
    """Opens the same again, in any process."""

    found: DatasetPath
    options: Options
    span: Range | None
    offset: float
    state: str

    @classmethod
    def of(cls, ions: Catalogue) -> "Recipe":
        return cls(ions.engine.found, ions.engine.options, ions.engine.span, ions.offset, ions.state)

    def open(self, budget: Budget | None = None) -> Layout:
        budget = budget or Budget(self.options.memory_bytes)
        return Layout(open_dataset(self.found, self.options, budget, self.span, self.offset))

    def layout(self) -> Layout:
        """A worker unpickles a dataset for every task, so the latest few are shared, with their caches."""
        with _lock:
            layout = _reopened.pop((self.state, self.options), None) or self.open()
            if layout.ions.state != self.state:
                raise SourceError(f"{self.found.path}: has changed since it was opened; open it again")
            _reopened[self.state, self.options] = layout
            while len(_reopened) > 2:
                del _reopened[next(iter(_reopened))]
        return layout


class Handle:
    def __init__(self, layout: Layout, *owned: Engine | Budget) -> None:
        """What is `owned` closes with it."""
        self._layout, self._owned, self.is_open = layout, list(owned), True
        self.found, self.options, self.notes = layout.engine.found, layout.engine.options, layout.engine.notes
        self._recipe = Recipe.of(layout.ions)

    @classmethod
    def open(cls, found: DatasetPath, options: Options) -> "Handle":
        ions = open_dataset(found, options, budget := Budget(options.memory_bytes))
        return cls(Layout(ions), ions.engine, budget)

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopen, (self.recipe,)

    def __repr__(self) -> str:
        shape = self.is_open and (len(self.layout.engine.axis), *self.layout.engine.pixels.shape)
        return f"<msifs.Dataset {self.found.path.name} {shape or '(closed)'}>"

    @property
    def recipe(self) -> Recipe:
        return self._recipe

    @property
    def layout(self) -> Layout:
        if not self.is_open:
            raise MsifsError(f"{self.found.path}: was closed")
        return self._layout

    @property
    def at_hand(self) -> Layout | None:
        return self._layout if self.is_open else None

    def tree(self) -> Folder:
        """Lazy arrays may outlive a `with` block, so for them a closed dataset is opened again."""
        return (self.layout if self.is_open else self.recipe.layout()).live

    def close(self) -> None:
        self.is_open = False
        vars(self).pop("_layout", None)
        while self._owned:
            self._owned.pop(0).close()
        system.release_files()


def _reopen(recipe: Recipe) -> Handle:
    return Handle(recipe.layout())
