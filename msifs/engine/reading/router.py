"""Blocks for a request, by the cheapest route that is open. All routes give the same points.

In order: the index, memory, a slice of each spectrum where the storage makes that cheap, or the pass. Each takes the
blocks that the ones before it left.
"""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import numpy as np

from msifs.base.ragged import partition, stretches
from msifs.base.windows import Range
from msifs.engine.index.builder import IndexBuilder
from msifs.engine.index.segments import DamagedSegment, Index
from msifs.engine.reading import slices
from msifs.engine.reading.blocks import EVERYTHING, Block
from msifs.engine.reading.passes import Pass, Subscriber, together
from msifs.engine.reading.source import BLOCK_POINTS, Source
from msifs.engine.reading.survey import Finding, Survey
from msifs.engine.tic import SourceTotals, TotalsCollector

T = TypeVar("T")
Use = Callable[[Block], None]
_BAND_BYTES = 64 * 10**6
_ANSWERS_AHEAD = 2  # passes that may go ahead of the index; after that, it has waited long enough
_PASS_S_PER_POINT = 2e-9
_PROBE_EVERY = 32  # blocks

log = logging.getLogger("msifs")


class Router:
    def __init__(self, source: Source) -> None:
        self._source, self._index = source, Index(source)
        self._answers_ahead = 0
        self._is_cached: bool | None = None
        self._no_indexing: list[None] = []  # an entry for each thread that asks for it
        self.builder = IndexBuilder(source, self._index)
        self.passes = Pass(self._fetch, source.budget, self._index.release_memory)
        self.survey = Survey(source, self.passes, self.builder)
        self.totals = Finding(source.cache, "totals", partial(TotalsCollector, len(source.pixels)), SourceTotals)
        collector = partial(slices.BookmarkCollector, source)
        self._bookmarks = Finding(source.cache, "bookmarks", collector, slices.Bookmarks, self._bookmarks_help)
        self.survey.include(self.totals)
        self.survey.include(self._bookmarks)

    def visit(
        self, spans: list[Range], use: Use, with_mobility: bool = False, needs: Sequence[Finding[Any]] = ()
    ) -> None:
        """Call `use`, from many threads, with blocks that together cover each span in every row, once.

        Until the findings that it `needs` are known, the blocks are whole.
        """
        source = self._source
        source.check()
        hull = min(low for low, _ in spans), max(high for _, high in spans)
        routes: list[Callable[[list[int]], list[int]]] = [
            lambda left: self._from_index(left, spans, use),
            lambda left: self._from_memory(left, hull, use),
            lambda left: (
                left if with_mobility or all(map(self._index.holds, left)) else self._from_slices(left, hull, use)
            ),
        ]
        if any(each.known is None for each in needs):
            hull, routes = EVERYTHING, []
            self._index.refresh()
        elif source.shared_axis is not None and len(spans) == 1 and not with_mobility and source.is_cached():
            routes.insert(0, lambda left: self._from_slices(left, hull, use))  # there is nothing to unpack
        left = list(range(len(source.blocks)))
        with self.passes.request():
            for route in routes:
                left = left and route(left)
            if left:
                self._from_pass(left, hull, use, [self.totals, *needs])
        self._index_in_background()

    def find(self, finding: Finding[T]) -> T:
        """On fast storage it gets a pass of its own, which does not wait for the index and the other findings."""
        if finding.known is None:
            self._source.check()
            self._index.refresh()
            with finding.lock:
                if finding.known is None and not self.survey.will_soon_have(finding) and self._answers_first():
                    sought: set[Finding[Any]] = {finding, self.totals}
                    subscriber = together([each.subscriber() for each in sought if each.known is None])
                    self.passes.run(self._label, range(len(self._source.blocks)), subscriber)
                    self._index_in_background()
        return self.survey.wait_for(finding)

    def scan(self, numbers: Iterable[int], visit: Callable[[Block], Any], collect: Callable[[Any], None]) -> None:
        """Whole blocks, whose results are collected in order."""
        self._source.check()
        self._index.refresh()
        subscriber = Subscriber(lambda _, block: visit(block), lambda _, result: collect(result))
        self.passes.run(self._label, numbers, subscriber)

    def whole(self, rows: slice, weights: np.ndarray) -> Iterator[Block]:
        """Whole spectra, in the calling thread and without a pass. No block weighs more than `BLOCK_POINTS`."""
        source = self._source
        self._index.refresh()
        for number in source.blocks_of(rows):
            own = source.blocks[number]
            start, stop = max(rows.start, own.start), min(rows.stop, own.stop)
            at_hand = self._in_memory(number, EVERYTHING) or self._index.holds(number)
            block = self._fetch(number, EVERYTHING)() if at_hand else source.read(slice(start, stop))
            source.check()
            for part in partition(weights[start:stop], BLOCK_POINTS):
                yield block.only(slice(start + part.start, start + part.stop))

    def is_quick(self) -> bool:
        """Whether a narrow span costs much less than a pass."""
        source = self._source
        if source.fits_in_memory or self._index.count == len(self._index.segments):
            return True
        ends = slices.slice_ends(source, self._known_bookmarks, (0.0, 0.0))
        return ends is not None and self._slices_are_cheap(len(source.pixels), 0, source.points)

    @property
    def is_indexed(self) -> bool:
        return len(self._index.held()) == len(self._index.segments)

    @contextmanager
    def without_indexing(self) -> Iterator[None]:
        """Requests meanwhile start no index, and one that has begun waits."""
        self._no_indexing.append(None)
        try:
            with self.passes.request():
                yield
        finally:
            self._no_indexing.pop()

    def close(self) -> None:
        self.passes.close()

    def _from_index(self, left: list[int], spans: list[Range], use: Use) -> list[int]:
        held = self._index.held()
        excerpts = self._index.excerpts(held, spans) if held else None
        if excerpts is None:
            return left

        def serve(excerpt: tuple[range, Callable[[], Block]]) -> range:
            try:
                block = excerpt[1]()
            except DamagedSegment as damage:
                log.warning("the index is damaged, and is mended: %s", damage)
                return excerpt[0]
            use(block)
            return range(0)

        failed = {number for blocks in self._source.budget.map(serve, excerpts) for number in blocks}
        missing = set(range(len(self._index.segments))).difference(held)
        return sorted(failed.union(*(self._index.segments[segment] for segment in missing)))

    def _from_memory(self, left: list[int], span: Range, use: Use) -> list[int]:
        kept = {number: block for number in left if (block := self._in_memory(number, span))}
        self._source.budget.each(use, kept.values())
        return [number for number in left if number not in kept]

    def _from_slices(self, left: list[int], span: Range, use: Use) -> list[int]:
        source = self._source
        if not left or (ends := slices.slice_ends(source, self._known_bookmarks, span)) is None:
            return left
        runs = [slice(source.blocks[run[0]].start, source.blocks[run[-1]].stop) for run in stretches(left)]
        rows = np.r_[tuple(runs)]
        if not self._slices_are_cheap(
            len(rows), np.diff(ends[:, rows], axis=0).sum(), source.pixels.points[rows].sum()
        ):
            return left
        reads = [read for run in runs for read in slices.slice_reads(source, ends, run, span)]
        source.budget.each(lambda read: use(read()), reads)
        return []

    def _from_pass(self, left: list[int], span: Range, use: Use, cheap: list[Finding[Any]]) -> None:
        """The `cheap` findings are made on the way, where whole spectra are cleaned anyway."""
        source, indexed = self._source, all(map(self._index.holds, left))
        band = None if indexed else self._band_around(span)

        def visit(number: int, block: Block) -> None:
            use(block)
            if band:
                self._keep(number, block.within(band))

        subscriber = Subscriber(visit, span=band or span)
        survey = None if indexed or self._no_indexing or self._answers_first() else self.survey.start(*cheap)
        cleans_all = len(left) == len(source.blocks) and (span == EVERYTHING or not source.form.reads_spans)
        unknown = [each for each in cheap if each.known is None] if cleans_all and not self.survey.is_running else []
        if unknown:
            subscriber = together([subscriber, *(each.subscriber() for each in unknown)])
        self.passes.run(self._label, left, subscriber, along=survey)

    def _answers_first(self) -> bool:
        """On fast storage, reading twice delays the index less than building it would delay the answer."""
        self._answers_ahead += 1
        return self._answers_ahead <= _ANSWERS_AHEAD and self.builder.has_work and not self._source.speed().is_slow

    def _index_in_background(self) -> None:
        if not self._no_indexing and self.builder.has_work:
            self.survey.start()

    def _slices_are_cheap(self, rows: int, points: int, of_points: int) -> bool:
        """A pass leaves more behind than its answer, so it is worth a few times its cost."""
        if self._no_indexing:  # then it leaves nothing, and a copy's many requests would each take one
            return True
        source, speed = self._source, self._source.speed()
        bytes_per_point = source.size / max(source.points, 1)
        by_slices = speed.seconds(points * bytes_per_point, rows) + points * _PASS_S_PER_POINT
        by_pass = speed.seconds(of_points * bytes_per_point) + of_points * _PASS_S_PER_POINT
        return by_slices < max(by_pass / 3, 0.02)

    def _fetch(self, number: int, span: Range) -> Callable[[], Block]:
        """For the pass. It reads the source only where nothing else has the block."""
        source, rows = self._source, self._source.blocks[number]
        if kept := self._in_memory(number, span):
            return lambda: kept
        span = EVERYTHING if source.fits_in_memory else span
        indexed = self._index.holds(number)
        if not indexed and (self._is_cached is None or number % _PROBE_EVERY == 0):
            self._is_cached = source.is_cached()
        # Out of the system's cache, a worker reads faster by itself.
        ahead = [] if indexed or self._is_cached else [source.read_ahead(rows)]

        def decode() -> Block:
            try:
                block = self._index.block(number) if indexed else source.read(rows, span)
            except DamagedSegment as damage:
                log.warning("the index is damaged, and is mended: %s", damage)
                block = source.read(rows, span)
            ahead.clear()
            if source.fits_in_memory:
                self._keep(number, block)
            return block

        return decode

    def _in_memory(self, number: int, span: Range) -> Block | None:
        block = self._source.budget.get((self, number))
        return block if block and block.covers(span) else None

    def _keep(self, number: int, block: Block) -> None:
        source = self._source
        size = block.points * source.form.bytes_in_memory + 32 * len(source.pixels.cells[block.rows])
        source.budget.put((self, number), block, size)

    def _band_around(self, span: Range) -> Range | None:
        """What a pass keeps in memory for the next requests, which tend to be near."""
        source = self._source
        if source.fits_in_memory or source.description.sliceable:
            return None
        bounds = source.quantiles(1024)
        first, last = slices.enclosing(bounds, span)
        cells = (len(bounds) - 1) * min(_BAND_BYTES, source.budget.capacity // 4) // max(source.size_in_memory, 1)
        spare = (cells - (last - first)) // 2
        return (bounds[max(0, first - spare)], bounds[min(len(bounds) - 1, last + spare)]) if spare >= 0 else None

    def _bookmarks_help(self) -> bool:
        source = self._source
        # They are made from the stored order, which the index does not keep.
        useless = source.fits_in_memory or self.builder.will_be_whole or self._index.count
        return slices.can_have_bookmarks(source) and not useless

    @property
    def _known_bookmarks(self) -> slices.Bookmarks | None:
        return self._bookmarks.known if slices.can_have_bookmarks(self._source) else None

    @property
    def _label(self) -> str:
        return f"Reading the spectra of {self._source.description.path.name}"
