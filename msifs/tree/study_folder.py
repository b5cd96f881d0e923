"""Several datasets side by side, each opened when it is first entered."""

import os
import weakref
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

from msifs.base.budget import Budget
from msifs.base.errors import SourceError
from msifs.base.options import Options
from msifs.base.text import folded
from msifs.documents.target_lists import read_targets
from msifs.ions.catalogue import Catalogue
from msifs.places.placing import open_dataset
from msifs.readers.detect import DatasetPath
from msifs.tree.imzml.pair import Pair
from msifs.tree.layout import Layout
from msifs.tree.nodes import File, Folder, LazyFolder


class StudyFolder(Folder):
    """An opened dataset counts against the budget like any result, and is opened again after it was dropped."""

    def __init__(self, datasets: list[DatasetPath], options: Options, budget: Budget, as_imzml: bool = False) -> None:
        self._options, self._budget, self._as_imzml = options, budget, as_imzml
        self._opened: dict[DatasetPath, weakref.ref[Catalogue]] = {}
        self._first_seen: dict[DatasetPath, tuple[tuple[float, float] | None, str, dict[str, bytes]]] = {}
        if options.targets:  # a mistake in it should show now, and not as an I/O error in every dataset
            read_targets(Path(options.targets), options.adduct or (), lambda _: None, lambda _: None)
        names = [name.removesuffix(".zarr") if as_imzml else name for name in store_names(datasets)]
        named = dict(zip(names, datasets, strict=True))
        self.datasets = {name.removesuffix(".zarr"): partial(self._part, 1, found) for name, found in named.items()}
        super().__init__({name: LazyFolder(partial(self._part, 0, found)) for name, found in named.items()})

    def opened(self) -> list[Catalogue]:
        return [ions for reference in self._opened.copy().values() if (ions := reference())]

    def _part(self, which: int, found: DatasetPath) -> Any:
        """Of what `_open` gives."""
        return self._budget.cached((self, found), partial(self._open, found), lambda opened: opened[2])[which]

    def _open(self, found: DatasetPath) -> tuple[Folder, Catalogue, int]:
        ions = open_dataset(found, self._options, self._budget, self._first_seen.get(found, [None])[0])
        engine = ions.engine
        root = Pair(ions) if self._as_imzml else Layout(ions).live
        entries = {name: root.child(name) for name in root.names()}
        report = {name: file for name, file in entries.items() if isinstance(file, File)}
        # The kernel may still hold parts of the tree as it was.
        _, known, first = self._first_seen.setdefault(
            found, (engine.span, ions.state, {name: file.read() for name, file in report.items()})
        )
        if known != ions.state:
            raise SourceError(f"{found.path}: has changed since it was first opened; mount the study again")
        self._opened[found] = weakref.ref(ions)
        size = 120 * len(engine.axis) + 300 * len(engine.description.x) + engine.points // 3
        entries |= {name: File.of(partial(bytes, data)) for name, data in first.items()}
        return Folder(entries), ions, min(size, self._budget.capacity // 5)


def store_names(datasets: list[DatasetPath]) -> list[str]:
    """`<name>.zarr`. Datasets of one name also get their folders, then their extension, then a number."""
    top = Path(os.path.commonpath([found.path.parent for found in datasets]))
    folders = ["".join(f"{part}_" for part in found.path.parent.relative_to(top).parts) for found in datasets]
    names = [found.name for found in datasets]
    longer = (
        [folder + found.name for folder, found in zip(folders, datasets, strict=True)],
        [folder + found.path.name for folder, found in zip(folders, datasets, strict=True)],
        [f"{number}_{found.path.name}" for number, found in enumerate(datasets, 1)],
    )
    for others in longer:
        counts = Counter(map(folded, names))
        names = [name if counts[folded(name)] == 1 else other for name, other in zip(names, others, strict=True)]
    return [f"{name}.zarr" for name in (names if len(set(names)) == len(names) else longer[-1])]
