"""An opened dataset as blocks of rows. Every read of the source goes through here."""

import bisect
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import cast

import numpy as np

from msifs.base import activity, cache, read_speed
from msifs.base.budget import Budget, once
from msifs.base.errors import SourceError
from msifs.base.identity import Identity, statuses_around
from msifs.base.options import Options
from msifs.base.positional import PositionalFile
from msifs.base.ragged import partition
from msifs.base.scope import Scope
from msifs.base.windows import Range
from msifs.engine.reading.blocks import EVERYTHING, Block, Rows
from msifs.engine.reading.forms import form_of
from msifs.readers.detect import DatasetPath
from msifs.readers.protocol import Batch, EventReader, ReadAheadReader, Reader, SliceReader
from msifs.selection.served import Placing, Selection

BLOCK_POINTS = 400_000  # small enough to stay in the processor's cache
CHEAP_VALUES = 20_000_000  # so many points are read, and so many values held, without being asked for
_SAMPLE_SPECTRA, _SAMPLE_POINTS = 256, 3_000_000
_MEMORY_SHARE = 0.5  # of the room for results: a source up to this size is kept whole
# The options that change what a reader returns for a spectrum.
_READER_OPTIONS = ("mobility", "precursor", "spectra", "recalibration", "rapiflex_axis")


class Source:
    def __init__(self, found: DatasetPath, options: Options, budget: Budget, placing: Placing | None = None) -> None:
        self.options, self.budget = options, budget
        self.decoded = 0  # spectra, whole or in part
        self._lock = threading.Lock()
        before = statuses_around(found.path)
        self.reader = self.whole_reader = found.open(options)
        as_read = self.reader.description
        self._identity = Identity(as_read.files, before)
        self.check()
        settings = [getattr(options, name) for name in _READER_OPTIONS]
        self._state = cache.digest(self._identity.stamps, as_read.fingerprint, settings)
        self.selection = selection = Selection(
            as_read, options, self._undecodable, isinstance(self.reader, EventReader), placing
        )
        self.description, self.pixels, self.notes = selection.description, selection.pixels, selection.notes
        if window := selection.kinds.window:
            self.reader = cast(Reader, cast(EventReader, self.reader).of_precursor(window))
        rows = self.pixels.spectra, self.pixels.starts, self.pixels.averaged
        self.cache = self._identity.entry(as_read.path, self._state, *rows, window)
        self.scope = Scope.of(self.cache, options)  # for all but the stored points themselves
        self.points = int(self.pixels.points.sum())
        self.is_small = self.points <= CHEAP_VALUES
        self.form = form_of(self.reader, self.pixels)
        self.size_in_memory = self.points * self.form.bytes_in_memory
        self.fits_in_memory = self.size_in_memory <= budget.capacity * _MEMORY_SHARE

    def check(self) -> None:
        """Raises `SourceError` if a file is no longer what was opened."""
        self._identity.check()

    @contextmanager
    def reading(self, count: int) -> Iterator[None]:
        """Checks after the read, so that a change during it shows, and is named ahead of the damage that it does."""
        with self._lock:
            self.decoded += count
        try:
            yield
        finally:
            self.check()

    @once
    def blocks(self) -> list[slice]:
        """The rows of each. The index and the heat map's sums depend on them."""
        return partition(self.pixels.points, BLOCK_POINTS)

    def blocks_of(self, rows: slice) -> range:
        first, last = (
            bisect.bisect(self.blocks, row, key=lambda each: each.stop) for row in (rows.start, rows.stop - 1)
        )
        return range(first, last + 1)

    @once
    def size(self) -> int:
        """About how many bytes a pass reads."""
        largest = max((stamp.size for stamp in self._identity.stamps.values()), default=0)
        return largest * self.points // max(int(self.description.points.sum()), 1) or 4 * self.points

    def is_cached(self) -> bool:
        return self._largest_file is not None and read_speed.is_cached(self._largest_file)

    def speed(self) -> read_speed.Speed:
        """Measured now, as the system's cache comes and goes."""
        if self._largest_file is None:
            return read_speed.UNKNOWN if self.points > BLOCK_POINTS else read_speed.IN_MEMORY
        with self.reading(0):
            return read_speed.measure(self._largest_file)

    @once
    def shared_axis(self) -> np.ndarray | None:
        """The axis of all spectra, where a bisection of it says which of their bytes to read."""
        mz = self.description.shared_mz
        return mz if mz is not None and self.description.sliceable and (mz[1:] >= mz[:-1]).all() else None

    def read_ahead(self, rows: Rows) -> object:
        """While the result is kept, `read` needs no storage for these rows."""
        if not isinstance(self.reader, ReadAheadReader):
            return None
        with self.reading(0):
            return self.reader.read_ahead(self.pixels.members(rows)[0])

    def read(self, rows: Rows, span: Range = EVERYTHING) -> Block:
        with self.reading(int((self.pixels.starts[1:][rows] - self.pixels.starts[:-1][rows]).sum())):
            return self.form.read(rows, span)

    def slices(self, rows: slice, start: np.ndarray | int, stop: np.ndarray | int) -> Batch:
        """Points `start:stop` of the stored spectra. Those of one row share their ends."""
        spectra, members = self.pixels.members(rows)
        start, stop = (np.repeat(np.broadcast_to(end, len(members) - 1), np.diff(members)) for end in (start, stop))
        with self.reading(len(spectra)):
            return (
                cast(SliceReader, self.reader).read_slices(spectra, start, stop).merged(members, self.pixels.averaged)
            )

    @once
    def sample_rows(self) -> np.ndarray:
        """One row from each of many equal stretches, at a place in it that never falls into step with the grid."""
        filled = np.flatnonzero(self.pixels.points)
        count = min(len(filled), _SAMPLE_SPECTRA, max(4, _SAMPLE_POINTS * len(filled) // max(self.points, 1)))
        steps = np.arange(count)
        return np.unique(filled[((steps + (0.5 + steps * 0.6180339887) % 1) * len(filled) / max(count, 1)).astype(int)])

    def sample(self) -> Block:
        return self.budget.cached(
            (self.cache.path, "sample"),
            self._read_sample,
            lambda block: block.points * self.form.bytes_in_memory,
        )

    def quantiles(self, count: int) -> np.ndarray:
        """Ascending bounds from 0 to infinity that part the sample into up to `count` cells of equal size."""
        mz = self.sample().cleaned.batch.mz
        mz = np.sort(mz[:: 1 + len(mz) // 500_000])
        inner = mz[np.arange(1, count) * len(mz) // count] if len(mz) else mz
        return np.unique([0.0, *inner, np.inf])

    def share_of(self, span: Range) -> float:
        """Of all points, going by the sample."""
        return self.sample().within(span).points / max(self.sample().points, 1)

    def _read_sample(self) -> Block:
        """A damaged spectrum fails the reads that need it, but not the choices that any sample would serve."""
        try:
            return self.read(self.sample_rows)
        except SourceError:
            damaged = [spectrum for spectrum, _ in self._damage(self.pixels.members(self.sample_rows)[0])]
            intact = [
                row for row in self.sample_rows if not np.isin(self.pixels.members(np.array([row]))[0], damaged).any()
            ]
            if not intact:
                raise
            return self.read(np.array(intact))

    def _damage(self, spectra: np.ndarray) -> list[tuple[int, str]]:
        """Those that cannot be decoded, each with the cause."""
        try:
            self.reader.read(spectra)
        except SourceError as error:
            self.check()
            if isinstance(error.__cause__, OSError):  # the disk's fault, which may pass
                raise
            halves = np.array_split(spectra, 2)
            return (
                [(int(spectra[0]), str(error))]
                if len(spectra) == 1
                else self._damage(halves[0]) + self._damage(halves[1])
            )
        return []

    @once
    def _largest_file(self) -> PositionalFile | None:
        stamps = self._identity.stamps
        path = max(stamps, key=lambda path: stamps[path].size, default=self.description.typical_file)
        return PositionalFile(path) if path else None

    def _undecodable(self) -> dict[int, str]:
        description = self.whole_reader.description
        if description.sliceable:  # plain numbers: all that can be wrong was seen at open
            return {}
        spectra = np.setdiff1d(np.arange(len(description.x)), list(description.damaged))

        def build() -> cache.Arrays:
            parts = [spectra[block] for block in partition(description.points[spectra], BLOCK_POINTS)]
            found = []
            with activity.Task("Looking for damaged spectra", len(parts)) as task:
                for some in self.budget.map(self._damage, parts):
                    found += some
                    task.advance()
            return {"spectra": np.array([each[0] for each in found]), "causes": np.array([each[1] for each in found])}

        found = self._identity.entry(description.path, self._state).arrays("damage", build)
        return dict(zip(found["spectra"].tolist(), found["causes"].tolist(), strict=True))
