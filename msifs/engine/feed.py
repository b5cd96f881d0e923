"""The corrected spectra, a block at a time: all that a room needs to learn something of its own from them."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numpy as np

from msifs.base.ragged import partition
from msifs.base.scope import Scope
from msifs.base.windows import Range
from msifs.engine.corrections.chain import Corrections
from msifs.engine.reading.blocks import Block, EventBlock, Rows
from msifs.engine.reading.router import Router
from msifs.engine.reading.source import BLOCK_POINTS, Source
from msifs.engine.reading.survey import Collector, Finding
from msifs.readers.protocol import Events
from msifs.spectra.axis import Axis

T = TypeVar("T")
_FEW_ROWS_SHARE = 0.1  # up to this, a region's spectra are read by themselves
_NARROW_SHARE = 0.02  # of all events; so many may be gathered from the index


class Feed:
    """A block's `cleaned` has the corrected points. `served(block)` also has the threshold and the normalization."""

    def __init__(self, source: Source, router: Router, corrections: Corrections, axis: Axis) -> None:
        self._source, self._router = source, router
        self._corrected, self.as_measured = corrections.steps.corrected, corrections.steps.as_measured
        self.served, self.divisors, self.visit = corrections.served, corrections.divisors, corrections.visit
        self.find, self.scope = router.find, corrections.scope.plus(edges=axis.edges)
        self.blocks, self.sample_rows = source.blocks, source.sample_rows

    def finding(
        self,
        scope: Scope,
        name: str,
        collector: Callable[[], Collector],
        value: Callable[..., T] = lambda values: values,
        rides_along: Callable[[], bool] | None = None,
    ) -> Finding[T]:
        """Something to `find` in all spectra, and to keep in the scope. It may ride along with the first pass."""
        finding = Finding(scope, name, collector, value, rides_along or bool, self._corrected)
        if rides_along:
            self._router.survey.include(finding)
        return finding

    @property
    def can_wait(self) -> bool:
        """Whether a costly finding is better made later: from memory, or from an index of events, which it delays."""
        return self._source.fits_in_memory or (self._source.form.reads_spans and self._router.builder.will_be_whole)

    def sample(self) -> Block:
        return self._corrected(self._source.sample())

    def read(self, rows: Rows) -> Block:
        """From the source."""
        with self._router.passes.request():
            return self._corrected(self._source.read(rows))

    def whole(self, rows: slice, weights: np.ndarray) -> Iterator[Block]:
        """As the router's."""
        return map(self._corrected, self._router.whole(rows, weights))

    def scan(self, visit: Callable[[Block], Any], collect: Callable[[Any], None], chosen: Any = None) -> None:
        """Whole blocks, at least of the rows in the mask `chosen`. `collect` gets the results in order."""
        if chosen is not None and self.are_few(chosen):
            rows = np.flatnonzero(chosen)
            parts = [rows[part] for part in partition(self._source.pixels.points[rows], BLOCK_POINTS)]
            with self._router.passes.request():
                for result in self._source.budget.map(lambda part: visit(self.read(part)), parts):
                    collect(result)
        else:
            touched = [number for number, rows in enumerate(self.blocks) if chosen is None or chosen[rows].any()]
            self._router.scan(touched, lambda block: visit(self._corrected(block)), collect)

    @staticmethod
    def are_few(chosen: np.ndarray) -> bool:
        return bool(chosen.sum() <= _FEW_ROWS_SHARE * len(chosen))

    def indexed_events(self, span: Range) -> list[Events] | None:
        """Each block's events around a narrow span, not corrected. None unless the index has them."""
        if not self._router.is_indexed or self._source.share_of(span) > _NARROW_SHARE:
            return None
        found: dict[int, Events] = {}
        span = self.as_measured(span)

        def use(block: Block) -> None:
            found[cast(slice, block.rows).start] = cast(EventBlock, block.within(span)).events

        self._router.visit([span], use, with_mobility=True)
        return [found[row] for row in sorted(found)]
