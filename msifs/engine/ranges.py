"""The points of an m/z range in every pixel, by the cheapest way that is open.

In order: from the index, from memory, by reading a slice of each spectrum, or by a pass. All give the same points.
"""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from msifs.base.budget import once
from msifs.engine import index
from msifs.engine.passes import SharedPass, Visitor
from msifs.engine.pixels import blocks
from msifs.engine.source import BLOCK_POINTS, Source
from msifs.engine.survey import Survey, Surveyor, shared_axis
from msifs.readers.protocol import Batch
from msifs.resample.clean import Cleaned, crop

Part = Callable[[], tuple[slice, Batch]]
_BAND_BYTES = 64 * 10**6
_BACKGROUND_BYTES = 10**7  # the first image does not wait for a larger survey to be saved
_MOST_BISECTED = 250_000  # spectra; with more, a read in each is too slow for a slider
_one_builder = threading.Lock()  # the datasets of a study take turns

log = logging.getLogger("msifs")


@dataclass
class _Band:
    """The points near a request, which its pass keeps for the next ones."""

    low: float
    high: float
    blocks: list[tuple[slice, Batch]] = field(default_factory=list)

    def __call__(self, rows: slice, stored: Batch, cleaned: Cleaned) -> None:
        everything = self.low == 0 and self.high == np.inf
        self.blocks.append((rows, cleaned.batch if everything else crop(cleaned.batch, self.low, self.high)))


class Ranges:
    def __init__(self, source: Source, on_survey: Callable[[Survey], None]) -> None:
        self._source, self._on_survey = source, on_survey
        self.passes = SharedPass(source)
        self.index_state = "off" if source.options.index == "never" else "not needed yet"
        self._survey: Survey | None = None
        self._index: index.Index | None = None
        self._builder: threading.Thread | None = None
        self._saver: threading.Thread | None = None
        self._first_pass = threading.Lock()
        self._quiet = threading.Condition()
        self._requests, self._closed = 0, False

    def visit(self, low: float, high: float, use: Callable[[slice, Batch], None]) -> None:
        """Call `use` with served points that include the range's, from many threads. It may see a row twice."""
        source = self._source
        source.check()

        def serve(part: Part) -> None:
            rows, batch = part()
            use(rows, self._adjusted(batch, low, high, lambda: totals[rows]))

        def in_pass(rows: slice, stored: Batch, cleaned: Cleaned) -> None:
            use(rows, self._adjusted(cleaned.batch, low, high, lambda: cleaned.totals))

        with self.request():
            parts = self._parts(low, high)
            try:
                if parts is not None:
                    totals = self.survey().totals if source.options.normalize != "none" else np.empty(0)
                    source.budget.each(serve, parts)
            except index.BrokenIndex as error:
                log.warning("the index is damaged, and is built again: %s", error)
                self._drop_index()
                parts = None
            if parts is None:
                self._scan(low, high, in_pass)
        self._start_index()

    def survey(self) -> Survey:
        if self._known_survey() is None:
            with self.request(), self._first_pass:
                if self._survey is None:
                    self._surveying(0, 0)
        assert self._survey is not None
        return self._survey

    @property
    def quick(self) -> bool:
        """Whether a narrow range costs less than a pass."""
        bisects = self._shared is not None or bool(self._survey and len(self._survey.bounds))
        return bisects or self._fits_in_memory or self._index is not None

    @contextmanager
    def request(self) -> Iterator[None]:
        """The index is not built meanwhile."""
        with self._quiet:
            self._requests += 1
        try:
            yield
        finally:
            with self._quiet:
                self._requests -= 1
                self._quiet.notify_all()

    def close(self) -> None:
        with self._quiet:
            self._closed = True
            self._quiet.notify_all()
        for thread in filter(None, [self._saver, self._builder]):
            thread.join()

    @once
    def _shared(self) -> np.ndarray | None:
        return shared_axis(self._source)

    def _adjusted(self, batch: Batch, low: float, high: float, totals: Callable[[], np.ndarray]) -> Batch:
        options = self._source.options
        if options.normalize == "none" and options.threshold is None:
            return batch
        return self._source.adjust(crop(batch, low, high), totals)

    def _known_survey(self) -> Survey | None:
        if self._survey is None and self._cached_survey:
            self._survey = self._cached_survey
        return self._survey

    @once
    def _cached_survey(self) -> Survey | None:
        return Survey.load(self._source.cache)

    def _parts(self, low: float, high: float) -> list[Part] | None:
        source = self._source
        if self._wants_index and (parts := self._from_index(low, high)):
            return parts
        band = source.budget.get((self, "band"))
        if band and band.low <= max(low, 0) and high <= band.high:
            return [partial(tuple, block) for block in band.blocks]
        if self._shared is not None:
            first, last = np.searchsorted(self._shared, low), np.searchsorted(self._shared, high, "right")
            return self._slices(np.full(len(source.pixels), last - first), lambda rows: (first, last))
        survey = self._known_survey()
        if survey and len(survey.bounds):
            start, stop = survey.ranks[list(index.cell_range(survey.bounds, low, high))]
            return self._slices(stop - start, lambda rows: (start[rows], stop[rows]))
        return None

    def _slices(self, counts: np.ndarray, ends: Callable[[slice], tuple]) -> list[Part]:
        def read(rows: slice) -> tuple[slice, Batch]:
            return rows, self._source.slices(rows, *ends(rows))

        most_rows = min(16_384, max(1024, len(counts) // (2 * self._source.budget.threads) + 1))
        return [partial(read, rows) for rows in blocks(counts, BLOCK_POINTS, most_rows)]

    def _from_index(self, low: float, high: float) -> list[Part] | None:
        found = self._loaded_index()
        return found.parts(low, high) if found else None

    def _loaded_index(self) -> index.Index | None:
        if self._index is None:
            self._index = index.Index.load(self._source.cache)
            if self._index:
                self.index_state = "ready"
        return self._index

    def _drop_index(self) -> None:
        broken, self._index = self._index, None
        if broken:
            broken.discard()
            self.index_state = "not needed yet"

    def _scan(self, low: float, high: float, visitor: Visitor) -> None:
        """Only one request at a time surveys and keeps a band. The others just join the pass."""
        if not self._first_pass.acquire(blocking=False):
            return self.passes.run(visitor)
        try:
            self._surveying(low, high, visitor)
        finally:
            self._first_pass.release()

    def _surveying(self, low: float, high: float, *visitors: Visitor) -> None:
        source = self._source
        surveyor = None if self._known_survey() else Surveyor(source)
        band = self._band_around(low, high)
        self.passes.run(*filter(None, [surveyor, band]), *visitors)
        if band:
            size = sum(2 * batch.mz.nbytes + batch.offsets.nbytes for _, batch in band.blocks)
            source.budget.put((self, "band"), band, size)
        if surveyor:
            self._survey = surveyor.finish()
            self._on_survey(self._survey)
            self._saver = threading.Thread(target=source.cache.save, args=("survey", vars(self._survey)))
            self._saver.start()
            if self._survey.ranks.nbytes < _BACKGROUND_BYTES:
                self._saver.join()

    @property
    def _fits_in_memory(self) -> bool:
        return 16 * self._source.points <= self._source.budget.capacity // 2

    def _band_around(self, low: float, high: float) -> _Band | None:
        source = self._source
        if self._fits_in_memory:
            return _Band(0, np.inf)
        if source.description.sliceable or not high:
            return None
        bounds = source.quantiles(1024)
        first, last = index.cell_range(bounds, low, high)
        cells = (len(bounds) - 1) * min(_BAND_BYTES, source.budget.capacity // 4) // (16 * source.points)
        spare = (cells - (last - first)) // 2
        return _Band(bounds[max(0, first - spare)], bounds[min(len(bounds) - 1, last + spare)]) if spare >= 0 else None

    @property
    def _wants_index(self) -> bool:
        source, mode = self._source, self._source.options.index
        if mode != "auto":
            return mode == "always"
        if self._fits_in_memory or self._shared is not None or (survey := self._known_survey()) is None:
            return False
        return not len(survey.bounds) or len(source.pixels) > _MOST_BISECTED

    def _start_index(self) -> None:
        if not self._wants_index:
            return
        with self._quiet:
            if self.index_state in ("not needed yet", "being built by another process") and not self._closed:
                self.index_state = "being built"
                self._builder = threading.Thread(target=self._build_index, name="msifs-index", daemon=True)
                self._builder.start()

    def _build_index(self) -> None:
        def go_on() -> bool:
            with self._quiet:
                self._quiet.wait_for(lambda: self._closed or not self._requests)
                return not self._closed

        while not _one_builder.acquire(timeout=0.2):
            if self._closed:
                return
        try:
            self.index_state = index.build(self._source, self.survey(), go_on)
            self._loaded_index()
        except Exception as error:  # the mount works without an index
            self.index_state = f"not built: {error or repr(error)}"
        finally:
            _one_builder.release()
        log.info("index of %s: %s", self._source.description.path, self.index_state)
