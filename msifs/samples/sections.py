"""One dataset, or those of a folder, opened side by side."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

from msifs.base.budget import Budget
from msifs.base.errors import MsifsError, OptionError, SourceError, warn
from msifs.base.options import Options
from msifs.base.windows import JointIon, Window
from msifs.engine import Engine
from msifs.ions.catalogue import Catalogue
from msifs.ions.ion import spanning
from msifs.peaks.matching import match
from msifs.places.placing import open_dataset
from msifs.readers.detect import find_all, find_one, unreadable_beside
from msifs.samples.calibration import Calibration
from msifs.samples.handle import Handle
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
        opened = sections.each(lambda name: open_dataset(found[name], options, budget), found)
        for names in _by_polarity({name: ions.engine for name, ions in opened.items()}).values():
            calibration = Calibration([opened[name] for name in names])
            for number, name in enumerate(names if len(names) > 1 else []):
                opened[name].finder.offset_in_study = partial(calibration.offset, number)
        sections.handles = sections.each(lambda name: Handle(Layout(opened[name]), opened[name].engine), opened)
        for name, cause in unreadable_beside(folder, paths).items():
            sections._leave_out(name, cause)
        return sections

    @classmethod
    def at(cls, path: Path, options: Options, only_one: bool = False) -> "Sections":
        found = [find_one(path)] if only_one else find_all(path)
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
    def sources(self) -> list[Path]:
        return [path for engine in self.engines for path in engine.sources]

    @property
    def has_mobility(self) -> bool:
        return all(engine.description.has_mobility for engine in self.engines)

    def close(self) -> None:
        for handle in self.handles.values():
            handle.close()
        if self._budget:
            self._budget.close()

    def ions(self, listed: Callable[[Catalogue], Sequence[Window]]) -> list[JointIon]:
        """One list from each dataset's own."""
        lists = self.each(lambda name: listed(self[name].ions))
        if not self.is_study:
            return [_joint(each, {name: each}) for name, windows in lists.items() for each in windows]
        columns: list[JointIon] = []
        for polarity, names in self.by_polarity().items():
            if self.options.targets:
                rows = (
                    dict(zip(names, each, strict=True)) for each in zip(*(lists[name] for name in names), strict=True)
                )
                columns += [_joint(spanning(list(row.values())), row, polarity) for row in rows]
                continue
            monitored = [name for name in names if self[name].engine.transitions.channels]
            columns += _by_name({name: lists[name] for name in monitored}, polarity)
            names = [name for name in names if name not in monitored]
            for peak, windows in match([lists[name] for name in names]) if names else []:
                columns.append(JointIon(peak, dict(zip(names, windows, strict=True)), polarity))
        if self.options.targets:
            columns = _without_idle(columns, len(next(iter(lists.values()))))
        return sorted(columns, key=lambda column: column.window.mz)

    def by_polarity(self) -> dict[str, list[str]]:
        return _by_polarity({name: layout.engine for name, layout in self.items()})

    def say_warnings(self, look: bool = True) -> None:
        """To Python, those that are new. `look` first measures what the sample shows."""
        for layout in [handle.layout for handle in self.handles.values() if handle.is_open]:
            with suppress(SourceError):  # whoever reads it will hear of it
                if look:
                    layout.ions.notes()
            for text in layout.engine.notes.take_unsaid():
                warn(f"{layout.engine.found.path}: {text}")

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
        warn(f"the dataset {name} is left out: {cause}")


def _by_polarity(engines: Mapping[str, Engine]) -> dict[str, list[str]]:
    """Datasets that state none join the others, if those agree."""
    stated = {name: engine.selection.polarity() or "" for name, engine in engines.items()}
    known = set(stated.values()) - {""}
    usual = known.pop() if len(known) == 1 else "unknown"
    groups: dict[str, list[str]] = {}
    for name, polarity in stated.items():
        groups.setdefault(polarity or usual, []).append(name)
    return groups


def _joint(window: Window, own: dict[str, Window], polarity: str = "") -> JointIon:
    return JointIon(window, {name: each for name, each in own.items() if not each.unmeasured}, polarity)


def _without_idle(columns: list[JointIon], targets: int) -> list[JointIon]:
    """There is a column for each polarity and target. A target keeps those that were measured, or else one."""
    return [
        kept for at in range(targets) for kept in [each for each in columns[at::targets] if each.own] or [columns[at]]
    ]


def _by_name(transitions: dict[str, Sequence[Window]], polarity: str) -> list[JointIon]:
    """A transition that a dataset lacks was not measured there."""
    columns: dict[str, JointIon] = {}
    for dataset, windows in transitions.items():
        for window in windows:
            columns.setdefault(window.name, JointIon(window, {}, polarity)).own[dataset] = window
    return list(columns.values())
