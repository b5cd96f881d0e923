"""A block: the points of some rows, within a span of m/z. Every route delivers these."""

import math
from typing import NamedTuple

import numpy as np

from msifs.base.budget import once
from msifs.base.kernel import kernel
from msifs.base.windows import Range
from msifs.readers.protocol import Batch, EventReader, Events
from msifs.spectra.clean import Cleaned, clean, crop, in_order

EVERYTHING = (0.0, math.inf)
Rows = slice | np.ndarray


class Block:
    """It has all points within `span`, and may have some outside. What it works out, it keeps."""

    def __init__(self, rows: Rows, stored: Batch, span: Range = EVERYTHING, in_stored_order: bool = True) -> None:
        self.rows, self.span, self.stored, self.in_stored_order = rows, span, stored, in_stored_order

    @once
    def cleaned(self) -> Cleaned:
        return clean(self.stored)

    @property
    def with_mobility(self) -> Batch:
        """Each point with its 1/K0, and nothing summed."""
        return self.stored

    @property
    def points(self) -> int:
        return len(self.stored.intensity)

    def covers(self, span: Range) -> bool:
        return self.span[0] <= max(span[0], 0) and span[1] <= self.span[1]

    def within(self, span: Range) -> "Block":
        if self.stored.mobility is None:
            return Block(self.rows, crop(self.cleaned.batch, *span), span)
        return Block(self.rows, self.stored.where((self.stored.mz >= span[0]) & (self.stored.mz <= span[1])), span)

    def only(self, rows: slice) -> "Block":
        """Some of its own rows."""
        return self if rows == self.rows else Block(rows, self.stored.spectra(self._own(rows)), self.span)

    def sorted_within_mobility(self, limits: Range) -> Batch:
        """`with_mobility` in this range of 1/K0, without odd points and in m/z order."""
        return in_order(self.stored.within_mobility(limits))

    def _own(self, rows: slice) -> slice:
        assert isinstance(self.rows, slice)
        return slice(rows.start - self.rows.start, rows.stop - self.rows.start)


class Members(NamedTuple):
    spectra: np.ndarray
    groups: np.ndarray  # offsets into them, for each row
    averaged: bool


class EventBlock(Block):
    """Detector events stay whole numbers until their m/z values are wanted."""

    def __init__(self, rows: Rows, reader: EventReader, members: Members, events: Events, span: Range) -> None:
        self.rows, self.span, self.events = rows, span, events
        self._reader, self._members = reader, members

    @once
    def stored(self) -> Batch:
        return self._reader.summed(self._members[0], self.events).merged(*self._members[1:])

    @property
    def with_mobility(self) -> Batch:
        return self._one_by_one(self.events)

    @property
    def points(self) -> int:
        return len(self.events.step)

    def within(self, span: Range) -> "EventBlock":
        steps, step = self._reader.digitizer.steps_between(*span), self.events.step
        if steps.start <= step.min(initial=steps.start) and step.max(initial=0) < steps.stop:
            return EventBlock(self.rows, self._reader, self._members, self.events, span)
        kept = self.events.where((step >= steps.start) & (step < steps.stop))
        return EventBlock(self.rows, self._reader, self._members, kept, span)

    def only(self, rows: slice) -> "EventBlock":
        if rows == self.rows:
            return self
        own, (spectra, groups, averaged) = self._own(rows), self._members
        groups = groups[own.start : own.stop + 1]
        offsets = self.events.offsets[groups[0] : groups[-1] + 1]
        events = Events(offsets - offsets[0], *(column[offsets[0] : offsets[-1]] for column in self.events[1:]))
        members = Members(spectra[groups[0] : groups[-1]], groups - groups[0], averaged)
        return EventBlock(rows, self._reader, members, events, self.span)

    def sorted_within_mobility(self, limits: Range) -> Batch:
        events = self._reader.within_mobility(self._members[0], self.events, limits)
        step = events.step - events.step.min(initial=2**32 - 1)
        order = _by_step(events.offsets, step, int(step.max(initial=0)))
        return in_order(self._one_by_one(Events(events.offsets, *(column[order] for column in events[1:]))))

    def _one_by_one(self, events: Events) -> Batch:
        columns = [self._reader.column(name, self._members[0], events) for name in ("mz", "intensity", "mobility")]
        return Batch(events.offsets, *columns).merged(*self._members[1:])


@kernel
def _by_step(offsets: np.ndarray, step: np.ndarray, highest: int) -> np.ndarray:
    """The order that sorts each spectrum: a counting sort by step, and then one by spectrum."""
    starts = np.zeros(highest + 2, np.int64)
    for i in range(len(step)):
        starts[step[i] + 1] += 1
    for i in range(1, len(starts)):
        starts[i] += starts[i - 1]
    ranked, order, cursors = np.empty((len(step), 2), np.uint32), np.empty(len(step), np.int64), offsets.copy()
    for spectrum in range(len(offsets) - 1):
        for i in range(offsets[spectrum], offsets[spectrum + 1]):
            at = starts[step[i]]
            ranked[at, 0], ranked[at, 1], starts[step[i]] = i, spectrum, at + 1
    for at in range(len(step)):
        order[cursors[ranked[at, 1]]] = ranked[at, 0]
        cursors[ranked[at, 1]] += 1
    return order
