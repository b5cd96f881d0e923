"""A timsTOF TDF run's raw detector events, as columns."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from msifs.base import activity
from msifs.base.budget import once
from msifs.base.errors import OptionError
from msifs.base.options import checked_range
from msifs.base.ragged import offsets_of, partition, ranges
from msifs.base.windows import Range
from msifs.engine import BLOCK_POINTS, Engine
from msifs.readers.protocol import EVENT_COLUMNS, EventReader, Events
from msifs.selection.kinds import isolating

Table = dict[str, np.ndarray]


@dataclass(frozen=True)
class EventQuery:
    """As `Dataset.points` takes it."""

    frames: Any = None
    pixels: Any = None
    mobility: Range | None = None
    isolation: Range | None = None
    mz: Range | None = None
    intensity: Range | None = None
    columns: Iterable[str] | None = None


class EventTable:
    """The events that a query asks for, in the order of frames, scans and m/z."""

    def __init__(self, engine: Engine, query: EventQuery) -> None:
        if not isinstance(engine.reader, EventReader):
            raise OptionError(f"{engine.description.path}: has no raw detector events; only timsTOF TDF runs do")
        self._engine, self._reader, self._alignment = engine, engine.reader, engine.alignment
        given = {name: getattr(query, name) for name in ("mz", "mobility", "intensity", "isolation")}
        self._ranges = {name: checked_range(name, value) for name, value in given.items() if value is not None}
        self._isolation = self._ranges.pop("isolation", None)
        known = EVENT_COLUMNS | ({} if engine.description.timeline else {"x": "i8", "y": "i8"})
        asked = known if query.columns is None else query.columns
        names = list(asked) if isinstance(asked, Iterable) and not isinstance(asked, str) else [asked]
        if not names or not all(isinstance(name, str) and name in known for name in names):
            raise OptionError(f"columns takes some of {', '.join(known)}, not {names!r}")
        self._types = {name: known[name] for name in names}
        self._spectra = self._chosen_spectra(query.frames, query.pixels)

    def parts(self) -> Iterator[Table]:
        """There is at least one."""
        if (found := self._from_index()) is not None:
            yield self._table(self._spectra, found)
            return
        with activity.Task("Reading events", len(self._parts)) as task:
            for table in self._engine.budget.map(lambda part: self._table(*self._read(part)), self._parts):
                yield table
                task.advance()

    def whole(self) -> Table:
        options, sizes = self._engine.options, self._engine.description.points[self._spectra]
        if self._ranges or self._isolation or options.mobility or options.precursor_mz:
            parts = list(self.parts())
            return {name: np.concatenate([part.pop(name) for part in parts]) for name in self._types}
        # Every event is wanted, so each frame's place is known, and the threads write there.
        starts = offsets_of(sizes)
        table = {name: np.empty(starts[-1], dtype) for name, dtype in self._types.items()}
        with activity.Task("Reading events", len(self._parts)) as task:

            def fill(part: slice) -> None:
                spectra, events = self._read(part)
                for name, column in table.items():
                    self._column(name, spectra, events, column[starts[part.start] : starts[part.stop]])
                task.advance()

            self._engine.budget.each(fill, self._parts)
        return table

    @once
    def _parts(self) -> list[slice]:
        return partition(self._engine.description.points[self._spectra], BLOCK_POINTS) or [slice(0, 0)]

    def _read(self, part: slice) -> tuple[np.ndarray, Events]:
        spectra, mz = self._spectra[part], self._ranges.get("mz")
        with self._engine.reading(len(spectra)):
            return spectra, self._reader.read_events(spectra, self._steps if mz else None, self._isolation)

    @once
    def _steps(self) -> range:
        return self._reader.digitizer.steps_between(*self._alignment.as_measured(self._ranges["mz"]))

    @once
    def _rows(self) -> np.ndarray:
        """Of each spectrum; -1 for those of another MS level, which are not corrected."""
        pixels, rows = self._engine.pixels, np.full(len(self._engine.description.x), -1)
        rows[pixels.spectra] = np.repeat(np.arange(len(pixels)), np.diff(pixels.starts))
        return rows

    def _table(self, spectra: np.ndarray, events: Events) -> Table:
        for name, (low, high) in self._ranges.items():
            values = self._column(name, spectra, events)
            events = events.where((values >= low) & (values <= high))
        return {
            name: self._column(name, spectra, events).astype(kind, copy=False) for name, kind in self._types.items()
        }

    def _column(self, name: str, spectra: np.ndarray, events: Events, out: Any = None) -> np.ndarray:
        if name in EVENT_COLUMNS:
            values = self._reader.column(name, spectra, events, self._isolation, out)
            if name == "mz" and self._alignment.shifts is not None:
                rows = self._rows[spectra]
                corrected = self._alignment.corrected(values, events.offsets, rows)
                np.copyto(values, corrected, where=np.repeat(rows >= 0, np.diff(events.offsets)))
            return values
        places = getattr(self._engine.description, name)[spectra] - self._engine.pixels.origin["xy".index(name)]
        return np.take(places, np.repeat(np.arange(len(spectra)), np.diff(events.offsets)), out=out, mode="clip")

    def _from_index(self) -> Events | None:
        """For a narrow m/z range of all that is served."""
        engine, span = self._engine, self._ranges.get("mz")
        if not span or self._isolation or not np.array_equal(self._spectra, np.sort(engine.pixels.spectra)):
            return None
        if engine.selection.kinds.window or (parts := engine.feed.indexed_events(span)) is None:
            return None
        sizes = np.concatenate([np.diff(part.offsets) for part in parts])
        scan, step, counts = (np.concatenate([part[column] for part in parts]) for column in (1, 2, 3))
        by_frame = np.argsort(engine.pixels.spectra)
        order = ranges(offsets_of(sizes)[by_frame], sizes[by_frame])
        order = order[np.lexsort((scan[order], np.repeat(np.arange(len(sizes)), sizes[by_frame])))]
        return Events(offsets_of(sizes[by_frame]), scan[order], step[order], counts[order])

    def _chosen_spectra(self, frames: Any, pixels: Any) -> np.ndarray:
        engine, description, grid = self._engine, self._engine.description, self._engine.pixels
        wanted = engine.selection.of_any_kind  # each event names its own precursor
        # Frames and windows name MS/MS frames themselves, so they look past the MS level that is served by default.
        if (frames is not None or self._isolation) and pixels is None and not engine.options.ms_level:
            wanted = engine.selection.at_any_level
        if pixels is not None:
            pixels = list(pixels)
            if not all(np.ndim(pixel) == 1 and len(pixel) in (2, 3) for pixel in pixels):
                raise OptionError("pixels is a list of positions, like [(3, 4)]")
            rows = np.array([grid.row_at(*pixel) for pixel in pixels], np.int64)
            every = np.arange(len(wanted))
            wanted = wanted & (
                np.isin(every, grid.members(rows)[0])
                if description.timeline
                else np.isin(grid.rows_of(description, every), rows)
            )
        if frames is not None:
            numbers = description.columns()["frame"]
            if isinstance(frames, range) and frames.step == 1:
                wanted = wanted & (numbers >= frames.start) & (numbers < frames.stop)
            else:
                frames = np.array(list(frames) if isinstance(frames, Iterable) else [frames])
                if len(unknown := np.setdiff1d(frames, numbers[wanted])):
                    raise OptionError(f"{description.path}: frame {unknown[0]} is missing, damaged or not selected")
                wanted = wanted & np.isin(numbers, frames)
        return np.flatnonzero(wanted & isolating(description, *self._isolation) if self._isolation else wanted)
