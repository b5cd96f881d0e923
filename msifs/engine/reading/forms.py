"""The three forms that a source's points take: how each is read, and how it becomes the index's columns and back."""

from typing import Protocol, cast

import numpy as np

from msifs.base.kernel import kernel
from msifs.base.ragged import offsets_of, ranges
from msifs.base.windows import Range
from msifs.engine.index.packing import Columns
from msifs.engine.reading.blocks import EVERYTHING, Block, EventBlock, Members, Rows
from msifs.readers.description import Digitizer
from msifs.readers.protocol import Batch, EventReader, Events, Matrix, MobilityReader, Reader
from msifs.selection.pixels import Pixels

_NO_OFFSETS = np.zeros(1, np.int64)


class Form(Protocol):
    empty: Columns  # shows the types
    bytes_in_memory: int  # of a point in a block
    reads_spans: bool  # a narrow span costs less than whole spectra
    starts: np.ndarray  # for each row and the end: how many of the columns' spectra come before it

    def read(self, rows: Rows, span: Range) -> Block:
        """From the source. The block may cover more than `span`."""

    def keys(self, span: Range) -> tuple[int, int]:
        """The lowest and highest key that a point in the span may have."""

    def sample_keys(self, block: Block) -> np.ndarray:
        """Keys that are as dense as the work of unpacking them."""

    def to_columns(self, block: Block) -> Columns: ...

    def to_block(self, rows: slice, span: Range, columns: Columns) -> Block: ...


def form_of(reader: Reader, pixels: Pixels) -> Form:
    description = reader.description
    if isinstance(reader, EventReader):
        return DetectorEvents(reader, pixels)
    if description.shared_mz is not None and not description.has_mobility:
        points = np.full(len(description.x), len(description.shared_mz))
        return WholeProfiles(reader, pixels, _SharedAxis(description.shared_mz), points)
    if description.digitizer:
        return WholeProfiles(reader, pixels, description.digitizer, description.points)
    return MeasuredPoints(reader, pixels)


class MeasuredPoints:
    """Each point has an m/z of its own. Its bits are the key, as positive floats sort like their bits."""

    reads_spans = False

    def __init__(self, reader: Reader, pixels: Pixels) -> None:
        self._reader, self._pixels, self._has_mobility = reader, pixels, reader.description.has_mobility
        extra = np.empty((2 * self._has_mobility, 0), np.uint64)
        self.empty = Columns(_NO_OFFSETS, np.empty(0, np.uint64), np.empty(0), extra=extra)
        self.starts, self.bytes_in_memory = np.arange(len(pixels) + 1), 40 if self._has_mobility else 16

    def read(self, rows: Rows, span: Range) -> Block:
        spectra, members = self._pixels.members(rows)
        read = cast(MobilityReader, self._reader).read_mobility if self._has_mobility else self._reader.read
        return Block(rows, read(spectra).merged(members, self._pixels.averaged))

    def keys(self, span: Range) -> tuple[int, int]:
        low, high = (np.maximum(span, 0.0) + 0.0).view(np.uint64).tolist()
        return (0, 2**64 - 1) if span == EVERYTHING else (low, high)

    def sample_keys(self, block: Block) -> np.ndarray:
        return block.cleaned.batch.mz.view(np.uint64)

    def to_columns(self, block: Block) -> Columns:
        batch = block.stored
        key = batch.mz.view(np.uint64)
        order = slice(None) if block.cleaned.batch.mz is batch.mz else np.lexsort((key, batch.owners()))
        if batch.mobility is None:
            return Columns(batch.offsets, key[order], batch.intensity[order])
        # The heat map adds points in their stored order, so that is kept too.
        places = ranges(np.zeros(len(batch), np.int64), np.diff(batch.offsets)).view(np.uint64)
        extra = np.ascontiguousarray([batch.mobility.view(np.uint64)[order], places[order]])
        return Columns(batch.offsets, key[order], batch.intensity[order], extra=extra)

    def to_block(self, rows: slice, span: Range, columns: Columns) -> Block:
        mobility = columns.extra[0].view(np.float64) if self._has_mobility else None
        batch = Batch(columns.offsets, columns.key.view(np.float64), columns.value, mobility)
        if self._has_mobility:
            batch = batch.take(np.lexsort((columns.extra[1], batch.owners())), batch.offsets)
        return Block(rows, batch, span, in_stored_order=False)


class WholeProfiles:
    """A spectrum has a point at every step, so the step is the key, and zeros need not be kept."""

    empty = Columns(_NO_OFFSETS, np.empty(0, np.uint32), np.empty(0))
    bytes_in_memory, reads_spans = 16, False

    def __init__(
        self, reader: Reader, pixels: Pixels, digitizer: "Digitizer | _SharedAxis", points: np.ndarray
    ) -> None:
        self._reader, self._pixels, self._digitizer, self._points = reader, pixels, digitizer, points
        self.starts = pixels.starts

    def read(self, rows: Rows, span: Range) -> Block:
        spectra, members = self._pixels.members(rows)
        return Block(rows, self._reader.read(spectra).merged(members, self._pixels.averaged))

    def keys(self, span: Range) -> tuple[int, int]:
        return _step_keys(self._digitizer, span)

    def sample_keys(self, block: Block) -> np.ndarray:
        return np.arange(self._points.max())

    def to_columns(self, block: Block) -> Columns:
        offsets, values = offsets_of(self._points[self._pixels.members(block.rows)[0]]), block.stored.intensity
        if offsets[-1] != len(values):
            raise ValueError(f"the reader gave {len(values):,} points, and described {offsets[-1]:,}")
        kept, steps, left = np.zeros_like(offsets), np.empty(len(values), np.uint32), np.empty(len(values))
        _without_zeros(offsets, values.view(np.uint64), kept, steps, left.view(np.uint64))
        return Columns(kept, steps[: kept[-1]], left[: kept[-1]])

    def to_block(self, rows: slice, span: Range, columns: Columns) -> Block:
        (spectra, members), (first, last) = self._pixels.members(rows), self.keys(span)
        offsets = offsets_of((self._points[spectra] - first).clip(0, last + 1 - first))
        steps, values = np.empty(offsets[-1], np.int64), np.zeros(offsets[-1])
        _with_zeros(columns.offsets, columns.key, columns.value, first, offsets, steps, values)
        if isinstance(self._digitizer, _SharedAxis):
            axis = self._digitizer.mz[first : last + 1]
            return Block(rows, Matrix(axis, values.reshape(len(spectra), len(axis))).merged(members), span)
        return Block(rows, Batch(offsets, self._digitizer.to_mz(spectra, offsets, steps), values).merged(members), span)


class DetectorEvents:
    """A point is a digitizer step, a scan and a count. A span is turned into steps, and not each event into an m/z."""

    empty = Columns(_NO_OFFSETS, np.empty(0, np.uint32), np.empty(0, np.uint32), np.zeros(1, np.uint16))
    bytes_in_memory, reads_spans = 26, True

    def __init__(self, reader: EventReader, pixels: Pixels) -> None:
        self._reader, self._pixels, self.starts = reader, pixels, pixels.starts

    def read(self, rows: Rows, span: Range) -> Block:
        members = Members(*self._pixels.members(rows), self._pixels.averaged)
        steps = None if span == EVERYTHING else self._reader.digitizer.steps_between(*span)
        return EventBlock(rows, self._reader, members, self._reader.read_events(members[0], steps), span)

    def keys(self, span: Range) -> tuple[int, int]:
        return _step_keys(self._reader.digitizer, span)

    def sample_keys(self, block: Block) -> np.ndarray:
        return cast(EventBlock, block).events.step

    def to_columns(self, block: Block) -> Columns:
        events = cast(EventBlock, block).events
        return Columns(events.offsets, events.step, events.counts, events.scan)

    def to_block(self, rows: slice, span: Range, columns: Columns) -> Block:
        events = Events(columns.offsets, columns.scan, columns.key, columns.value)
        return EventBlock(rows, self._reader, Members(*self._pixels.members(rows), self._pixels.averaged), events, span)


class _SharedAxis:
    def __init__(self, mz: np.ndarray) -> None:
        self.mz = np.asarray(mz, np.float64)

    def steps_between(self, low: float, high: float) -> range:
        inside = np.flatnonzero((self.mz >= low) & (self.mz <= high))
        return range(inside[0], inside[-1] + 1) if len(inside) else range(0)


def _step_keys(digitizer: Digitizer | _SharedAxis, span: Range) -> tuple[int, int]:
    steps = range(2**32) if span == EVERYTHING else digitizer.steps_between(*span)
    return steps.start, max(steps.start, steps.stop - 1)


@kernel
def _without_zeros(offsets: np.ndarray, bits: np.ndarray, kept: np.ndarray, steps: np.ndarray, out: np.ndarray) -> None:
    done = np.uint64(0)
    for spectrum in range(len(offsets) - 1):
        values = bits[offsets[spectrum] : offsets[spectrum + 1]]
        for step in range(len(values)):
            steps[done], out[done] = step, values[step]
            done += np.uint64(values[step] != 0)
        kept[spectrum + 1] = done


@kernel
def _with_zeros(
    kept: np.ndarray,
    key: np.ndarray,
    value: np.ndarray,
    first: int,
    offsets: np.ndarray,
    steps: np.ndarray,
    out: np.ndarray,
) -> None:
    for spectrum in range(len(offsets) - 1):
        own = steps[offsets[spectrum] : offsets[spectrum + 1]]
        for i in range(len(own)):
            own[i] = first + i
        for i in range(np.uint64(kept[spectrum]), np.uint64(kept[spectrum + 1])):
            out[np.uint64(offsets[spectrum] + key[i] - first)] = value[i]
