"""One dataset, or those of a folder, side by side."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from msifs.base import activity, system
from msifs.base.budget import Budget, once
from msifs.base.cluster import cluster
from msifs.base.errors import OptionError, SourceError, warn
from msifs.base.facts import some
from msifs.base.notes import Notes
from msifs.base.options import Options, provenance
from msifs.base.text import printable, readable
from msifs.documents.sheets import Sample, read_sheet
from msifs.places.placing import open_dataset
from msifs.readers.detect import DatasetPath, find_all, find_one, unreadable_beside
from msifs.samples.calibration import Calibration, Sampled
from msifs.samples.cards import Card
from msifs.samples.handle import Handle
from msifs.samples.shelf import Shelf, Shelved
from msifs.selection.kinds import classes
from msifs.tree.layout import Layout
from msifs.tree.study_folder import store_names

T = TypeVar("T")
_SAME_PRECURSOR = 0.2  # Da


class Kind(NamedTuple):
    """Sections of different kinds never share a column."""

    polarity: str
    ms_level: int
    precursor: float | None


class Sections(Mapping[str, Layout]):
    """By name. `errors` says why any were left out. Whoever keeps all the layouts keeps all the files open."""

    def __init__(self, path: Path, options: Options, handles: dict[str, Handle], shelf: Shelf | None = None) -> None:
        """Only a study has a `shelf`."""
        self.path, self.options, self.handles, self._shelf = path, options, handles, shelf
        self.errors: dict[str, str] = {}
        self.notes, self.offsets = Notes(path), dict[str, float]()  # in ppm, once their peaks were matched
        self._calibrations: list[Calibration] = []

    @classmethod
    def of_dataset(cls, handle: Handle) -> "Sections":
        return cls(handle.found.path, handle.options, {handle.found.name: handle})

    @classmethod
    def of_study(cls, folder: str | os.PathLike[str], options: Options) -> "Sections":
        paths, shelf = find_all(folder), Shelf(Budget(options.memory_bytes))
        names = [name.removesuffix(".zarr") for name in store_names(paths)]
        shelved = {name: Shelved(found, options, shelf) for name, found in zip(names, paths, strict=True)}
        sections = cls(Path(folder), options, dict(shelved), shelf)
        _ = sections.samples  # a mistake in the sheet shows before anything is read
        for name, card in sections.cards.items():
            shelved[name].card = card
        for own in sections.by_kind().values():
            sampled = partial(sections.surveyed, Sampled.of, own, is_calibrated=False)
            sections._calibrations.append(
                calibration := Calibration(sampled, {name: shelved[name].notes for name in own})
            )
            for name in own if len(own) > 1 else []:
                shelved[name].offset = partial(calibration.offset, name)
        for name, cause in unreadable_beside(folder, paths).items():
            sections._leave_out(name, cause)
        return sections

    @classmethod
    def at(cls, path: Path, options: Options, only_one: bool = False) -> "Sections":
        found = [find_one(path)] if only_one else find_all(path)
        return cls.of_dataset(Handle.open(found[0], options)) if len(found) == 1 else cls.of_study(path, options)

    def __getitem__(self, name: str) -> Layout:
        return self.handles[name].layout

    def __contains__(self, name: object) -> bool:
        return name in self.handles

    def __iter__(self) -> Iterator[str]:
        return iter(list(self.handles))

    def __len__(self) -> int:
        return len(self.handles)

    @property
    def is_study(self) -> bool:
        return self._shelf is not None

    @once
    def cards(self) -> dict[str, Card]:
        return self.surveyed(Card.of, is_calibrated=False)

    @once
    def samples(self) -> dict[str, list[Sample]]:
        """Each dataset's rows of the sheet. Without one, each dataset is a sample."""
        if not self.options.sheet:
            return {name: [Sample(name)] for name in self}
        sheet, owners = read_sheet(self.options.sheet), dict[int, str]()
        for name, handle in self.handles.items():
            for row in sheet.rows_of(handle.found.path):
                if owners.setdefault(row.line, name) != name:
                    raise SourceError(
                        f"{sheet.path}: line {row.line}: {row.dataset} could be {owners[row.line]} or {name}"
                    )
        if not owners:
            raise SourceError(f"{sheet.path}: names none of the datasets, which are {some(list(self))}")
        for row in sheet.samples if self.is_study else ():
            if row.line not in owners:
                self.notes.warn(
                    f"{sheet.path.name}: line {row.line}: there is no dataset {row.dataset!r}, so the row is left out"
                )
        for text in sheet.warnings:
            self.notes.warn(text)
        return {name: sheet.samples_of(handle.found.path, self.notes.warn) for name, handle in self.handles.items()}

    @property
    def sources(self) -> list[Path]:
        return list({path for name in self for path in self.cards[name].sources})

    @property
    def has_mobility(self) -> bool:
        return all(self.cards[name].has_mobility for name in self)

    def by_kind(self) -> dict[Kind, list[str]]:
        """Datasets that state no polarity join the others, if those agree."""
        cards = {name: card for name, card in self.cards.items() if name in self}
        known = {card.polarity for card in cards.values()} - {""}
        usual, groups = known.pop() if len(known) == 1 else "unknown", dict[Kind, list[str]]()
        numbers = classes(np.array([card.precursor or 0 for card in cards.values()]), _SAME_PRECURSOR).tolist()
        precursors = dict(zip(numbers, (card.precursor for card in cards.values()), strict=True))
        for (name, card), number in zip(cards.items(), numbers, strict=True):
            groups.setdefault(Kind(card.polarity or usual, card.ms_level, precursors[number]), []).append(name)
        return groups

    def relative_offsets(self) -> dict[str, float]:
        """In ppm against the middle one of their kind, as their common peaks show it."""
        found = [each.relative for each in self._calibrations]
        return {
            name: ppm - float(np.median(list(own.values()))) for own in found for name, ppm in own.items()
        } | self.offsets

    def warnings(self) -> list[str]:
        """All so far, with the latest alerts."""
        own = [
            f"{name}: " * self.is_study + text
            for name, each in self.handles.items()
            for text in each.notes.with_alerts()
        ]
        return [
            *(f"{name} is left out: {cause}" for name, cause in self.errors.items()),
            *self.notes.with_alerts(),
            *own,
        ]

    def provenance(self) -> dict[str, str]:
        """With a line for each source, and for each warning so far."""
        sources = "\n".join(printable(readable(each.found.path.name)) for each in self.handles.values())
        return provenance("", self.options) | {
            "source": sources,
            "warnings": "\n".join(map(printable, self.warnings())),
        }

    def look(self) -> None:
        """Measures what the samples show, which may give warnings. Others were looked at when they were open."""
        for handle in self.handles.values():
            with suppress(SourceError):  # whoever reads it will hear of it
                if layout := handle.at_hand:
                    layout.ions.notes()

    def say_warnings(self) -> None:
        """To Python, those that are new."""
        for path, notes in (self.path, self.notes), *((each.found.path, each.notes) for each in self.handles.values()):
            for text in notes.take_unsaid():
                warn(f"{path}: {text}")

    def close(self) -> None:
        for handle in self.handles.values():
            handle.close()
        if self._shelf:
            self._shelf.budget.close()
            system.release_files()

    def each(
        self, work: Callable[[str, Layout], T], names: Iterable[str] | None = None, look: bool = True
    ) -> dict[str, T]:
        """One after another, here. A dataset that fails is named and left out, unless all do."""

        def outcome(name: str) -> Any:
            try:
                layout = self[name]
                # An index that is built in the background would keep it open.
                with layout.engine.without_indexing() if self._shelf and self._shelf.is_full else nullcontext():
                    result = work(name, layout)
                    if look:
                        layout.ions.notes()
                return result
            except (SourceError, OptionError) as error:
                return error

        return self._gathered(own := [name for name in names or self if name in self], map(outcome, own))

    def surveyed(
        self, work: Callable[..., T], given: Mapping[str, Any] | list[str] | None = None, is_calibrated: bool = True
    ) -> dict[str, T]:
        """`work(ions)`, or `work(ions, given[name])`, as `each` does it, or else on the cluster of --scheduler."""
        calls = {name: (given[name],) if isinstance(given, Mapping) else () for name in given or self if name in self}
        if not (self.options.scheduler and self.is_study):
            return self.each(lambda name, layout: work(layout.ions, *calls[name]), calls, is_calibrated)
        offsets = {name: self.handles[name].recipe.offset if is_calibrated else None for name in calls}
        tasks = [_Task(self.handles[name].found, self.options, offsets[name], work, own) for name, own in calls.items()]

        def outcomes(found: Iterator[tuple[Any, Notes]]) -> Iterator[Any]:
            for name, (result, notes) in zip(calls, found, strict=True):
                self.handles[name].notes.add(notes)
                yield result

        with cluster(self.options.scheduler) as run:
            return self._gathered(list(calls), outcomes(run(_Task.run, tasks)))

    def _gathered(self, names: list[str], outcomes: Iterator[Any]) -> dict[str, Any]:
        found = {}
        with (
            activity.Task(f"Going through {len(names):,} datasets", len(names))
            if self.is_study
            else nullcontext() as task
        ):
            for name, outcome in zip(names, outcomes, strict=True):
                found[name] = outcome
                if task:
                    task.advance()
        failures = {name: each for name, each in found.items() if isinstance(each, SourceError | OptionError)}
        if failures and len(failures) == len(found):
            raise next(iter(failures.values()))
        for name, failure in failures.items():
            self._leave_out(name, str(failure))
            self.handles.pop(name).close()
        return {name: each for name, each in found.items() if name not in failures}

    def _leave_out(self, name: str, cause: str) -> None:
        self.errors[name] = cause
        warn(f"the dataset {name} is left out: {cause}")


class _Task(NamedTuple):
    found: DatasetPath
    options: Options
    offset: float | None
    work: Callable[..., Any]
    arguments: tuple[Any, ...]

    def run(self) -> tuple[Any, Notes]:
        """On a worker."""
        budget = Budget(self.options.memory_bytes)
        try:
            ions = open_dataset(self.found, self.options, budget, offset=self.offset or 0)
            with ions.engine.without_indexing():
                result = self.work(ions, *self.arguments)
                if self.offset is not None:
                    ions.notes()
            ions.engine.close()
            return result, ions.engine.notes
        except (SourceError, OptionError) as error:
            return error, Notes(self.found.path)
        finally:
            budget.close()
