"""An opened dataset as rows of clean spectra. Every read of the source goes through here."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import cast

import numpy as np

from msifs.base import activity, cache
from msifs.base.budget import Budget, once
from msifs.base.errors import SourceError
from msifs.base.files import Identity
from msifs.base.options import Options
from msifs.engine.pixels import Pixels, blocks
from msifs.engine.selection import select
from msifs.readers.detect import Found
from msifs.readers.protocol import Batch, MobilityReader, SliceReader
from msifs.resample.clean import Cleaned, adjust, clean

BLOCK_POINTS = 400_000  # small enough to stay in the processor's cache
_SAMPLE_SPECTRA, _SAMPLE_POINTS = 256, 3_000_000
# The options that change what a reader returns for a spectrum.
_READER_OPTIONS = ("mobility", "precursor", "spectra", "recalibration", "rapiflex_axis")


class Source:
    def __init__(self, found: Found, options: Options, budget: Budget) -> None:
        self.options, self.budget = options, budget
        self.decoded = 0  # spectra, whole or in part
        self._lock = threading.Lock()
        before = Identity.around(found.path)
        self.reader = found.open(options)
        self.description = description = self.reader.description
        self._identity = Identity(description.files)
        self._identity.stamps = {path: before.stamps.get(path, now) for path, now in self._identity.stamps.items()}
        self.check()
        settings = [getattr(options, name) for name in _READER_OPTIONS]
        self.state = cache.digest(self._identity.stamps, description.fingerprint, settings)
        spectra, self.selected_at_any_level = select(description, options, self._undecodable)
        self.pixels = pixels = Pixels(description, spectra)
        self.cache = cache.Entry(description.path, self.state, pixels.spectra, pixels.starts)
        self.points = int(pixels.points.sum())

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
        return blocks(self.pixels.points, BLOCK_POINTS)

    def stored(self, rows: slice | np.ndarray) -> Batch:
        spectra, members = self.pixels.members(rows)
        with self.reading(len(spectra)):
            return _merged(self.reader.read(spectra), members)

    def read(self, rows: slice | np.ndarray) -> Cleaned:
        return clean(self.stored(rows))

    def served(self, rows: slice | np.ndarray) -> Batch:
        """With the threshold and the normalization."""
        batch, totals, _ = self.read(rows)
        return self.adjust(batch, lambda: totals)

    def adjust(self, batch: Batch, totals: Callable[[], np.ndarray]) -> Batch:
        options = self.options
        return adjust(batch, None if options.normalize == "none" else totals(), options.threshold, options.normalize)

    def slices(self, rows: slice, start: np.ndarray | int, stop: np.ndarray | int) -> Batch:
        """Clean points from `start:stop` of the stored spectra."""
        spectra, members = self.pixels.members(rows)
        start, stop = (np.broadcast_to(end, len(spectra)).astype(np.int64) for end in (start, stop))
        with self.reading(len(spectra)):
            batch = cast(SliceReader, self.reader).read_slices(spectra, start, stop)
        return clean(_merged(batch, members)).batch

    def with_mobility(self, rows: slice | np.ndarray) -> Batch:
        """As stored, with each point's 1/K0."""
        spectra, members = self.pixels.members(rows)
        with self.reading(len(spectra)):
            return _merged(cast(MobilityReader, self.reader).read_mobility(spectra), members)

    @once
    def sample_rows(self) -> np.ndarray:
        """One row from each of many equal stretches, at a place in it that never falls into step with the grid."""
        filled = np.flatnonzero(self.pixels.points)
        count = min(len(filled), _SAMPLE_SPECTRA, max(4, _SAMPLE_POINTS * len(filled) // max(self.points, 1)))
        steps = np.arange(count)
        return np.unique(filled[((steps + (0.5 + steps * 0.6180339887) % 1) * len(filled) / max(count, 1)).astype(int)])

    def sample(self) -> Cleaned:
        key = self.cache.path, "sample"
        return self.budget.cached(key, lambda: self.read(self.sample_rows), lambda found: 16 * len(found.batch.mz))

    def quantiles(self, count: int) -> np.ndarray:
        """Ascending bounds from 0 to infinity that part the sample into up to `count` cells of equal size."""
        mz = self.sample().batch.mz
        mz = np.sort(mz[:: 1 + len(mz) // 500_000])
        inner = mz[np.arange(1, count) * len(mz) // count] if len(mz) else mz
        return np.unique([0.0, *inner, np.inf])

    def _undecodable(self) -> dict[int, str]:
        description = self.description
        if description.sliceable:  # plain numbers: all that can be wrong was seen at open
            return {}
        spectra = np.setdiff1d(np.arange(len(description.x)), list(description.damaged))

        def damage(some: np.ndarray) -> list[tuple[int, str]]:
            try:
                self.reader.read(some)
            except SourceError as error:
                self.check()
                if isinstance(error.__cause__, OSError):  # the disk's fault, which may pass
                    raise
                halves = np.array_split(some, 2)
                return [(int(some[0]), str(error))] if len(some) == 1 else damage(halves[0]) + damage(halves[1])
            return []

        def build() -> cache.Arrays:
            parts = [spectra[block] for block in blocks(description.points[spectra], BLOCK_POINTS)]
            found = []
            with activity.task("Looking for damaged spectra", len(parts)) as task:
                for some in self.budget.map(damage, parts):
                    found += some
                    task.advance()
            return {"spectra": np.array([each[0] for each in found]), "causes": np.array([each[1] for each in found])}

        found = cache.Entry(description.path, self.state).arrays("damage", build)
        return dict(zip(found["spectra"].tolist(), found["causes"].tolist(), strict=True))


def _merged(batch: Batch, members: np.ndarray) -> Batch:
    """The spectra of one position as one."""
    return Batch(batch.offsets[members], batch.mz, batch.intensity, batch.mobility)
