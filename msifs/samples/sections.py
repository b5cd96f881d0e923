"""One dataset, or those of a folder, opened side by side."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

from msifs.base.budget import Budget
from msifs.base.errors import MsifsError, MsifsWarning, OptionError, SourceError
from msifs.base.options import Options
from msifs.base.windows import Ion, Window
from msifs.engine import Engine
from msifs.ions.catalogue import Catalogue
from msifs.peaks.matching import match
from msifs.readers.detect import find_all, unreadable_beside
from msifs.tree.handle import Handle
from msifs.tree.layout import Layout
from msifs.tree.study_folder import store_names

T = TypeVar("T")


class Sections(Mapping[str, Layout]):
    """By name. `errors` says why any were left out."""

    def __init__(self, path: Path, options: Options, handles: dict[str, Handle], budget: Budget | None = None) -> None:
        """Only a study has a `budget`, which its datasets share."""
        self.path, self.options, self.handles, self._budget = path, options, handles, budget
        self.errors: dict[str, str] = {}

    @classmethod
    def of_dataset(cls, handle: Handle) -> "Sections":
        return cls(handle.recipe.found.path, handle.recipe.options, {handle.recipe.found.name: handle})

    @classmethod
    def of_study(cls, folder: str | os.PathLike[str], options: Options) -> "Sections":
        paths, sections = find_all(folder), cls(Path(folder), options, {}, budget := Budget(options.memory_bytes))
        found = {name.removesuffix(".zarr"): path for name, path in zip(store_names(paths), paths, strict=True)}
        sections.handles = sections.each(lambda name: Handle.open(found[name], options, budget), found)
        for name, cause in unreadable_beside(folder, paths).items():
            sections._leave_out(name, cause)
        return sections

    @classmethod
    def at(cls, path: Path, options: Options) -> "Sections":
        found = find_all(path)
        return cls.of_dataset(Handle.open(found[0], options)) if len(found) == 1 else cls.of_study(path, options)

    def __getitem__(self, name: str) -> Layout:
        return self.handles[name].layout

    def __iter__(self) -> Iterator[str]:
        return iter(list(self.handles))

    def __len__(self) -> int:
        return len(self.handles)

    @property
    def is_study(self) -> bool:
        return self._budget is not None

    @property
    def engines(self) -> list[Engine]:
        return [layout.engine for layout in self.values()]

    @property
    def has_mobility(self) -> bool:
        return all(engine.description.has_mobility for engine in self.engines)

    def close(self) -> None:
        for handle in self.handles.values():
            handle.close()
        if self._budget:
            self._budget.close()

    def ions(self, listed: Callable[[Catalogue], Sequence[Window]]) -> list[Ion]:
        """One list from each dataset's own."""
        lists = self.each(lambda name: listed(self[name].ions))
        if not self.is_study:
            return [Ion(each, {name: each}) for name, windows in lists.items() for each in windows]
        columns: list[Ion] = []
        for polarity, names in self.by_polarity().items():
            if self.options.targets:
                matched = [(each[0], list(each)) for each in zip(*(lists[name] for name in names), strict=True)]
            elif monitored := [name for name in names if self[name].engine.transitions.channels]:
                columns += _by_name({name: lists[name] for name in monitored}, polarity)
                names = [name for name in names if name not in monitored]
                matched = match([lists[name] for name in names]) if names else []
            else:
                matched = match([lists[name] for name in names])
            columns += [Ion(peak, dict(zip(names, windows, strict=True)), polarity) for peak, windows in matched]
        return sorted(columns, key=lambda column: column.window.mz)

    def by_polarity(self) -> dict[str, list[str]]:
        """Datasets that state none join the others, if those agree."""
        stated = {name: self[name].engine.selection.polarity() or "" for name in self}
        known = set(stated.values()) - {""}
        usual = known.pop() if len(known) == 1 else "unknown"
        groups: dict[str, list[str]] = {}
        for name, polarity in stated.items():
            groups.setdefault(polarity or usual, []).append(name)
        return groups

    def each(self, work: Callable[[str], T], names: Iterable[str] | None = None) -> dict[str, T]:
        """A dataset that fails is named and left out, unless all do."""
        results: dict[str, T] = {}
        failures: dict[str, MsifsError] = {}
        for name in self if names is None else names:
            try:
                results[name] = work(name)
            except (SourceError, OptionError) as error:
                failures[name] = error
        if not results:
            raise next(iter(failures.values()))
        for name, failure in failures.items():
            self._leave_out(name, str(failure))
            if name in self.handles:
                self.handles.pop(name).close()
        return results

    def _leave_out(self, name: str, cause: str) -> None:
        self.errors[name] = cause
        warnings.warn(f"the dataset {name} is left out: {cause}", MsifsWarning, stacklevel=5)


def _by_name(transitions: dict[str, Sequence[Window]], polarity: str) -> list[Ion]:
    """A transition that a dataset lacks was not measured there."""
    columns: dict[str, Ion] = {}
    for dataset, windows in transitions.items():
        for window in windows:
            columns.setdefault(window.name, Ion(window, {}, polarity)).own[dataset] = window
    return list(columns.values())
