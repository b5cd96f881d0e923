"""The sums in windows of measured m/z, which ion images and tables of peaks are made of."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, cast

import numpy as np

from msifs.base.windows import Window
from msifs.engine.corrections.drift import Alignment
from msifs.engine.feed import Feed
from msifs.engine.reading.blocks import Block
from msifs.engine.reading.source import BLOCK_POINTS, Source
from msifs.engine.transitions import Transitions
from msifs.readers.description import require_mobility
from msifs.spectra.binning import gated_sums, window_sums

# Gets the numbers of some windows, a corrected block, and their sums as [window, row].
Use = Callable[[np.ndarray, Block, np.ndarray], None]


class WindowSums:
    def __init__(self, source: Source, feed: Feed, alignment: Alignment, transitions: Transitions) -> None:
        self._alignment, self._transitions = alignment, transitions
        self._source, self._feed, self._dtype = source, feed, np.dtype(source.options.dtype)

    def images(self, windows: Sequence[Window], out: Any = None) -> np.ndarray:
        """`[window, row]`. `out` is filled as the values arrive."""
        out = np.empty((len(windows), len(self._source.pixels)), self._dtype) if out is None else out

        def use(some: np.ndarray, block: Block, values: np.ndarray) -> None:
            out[some, block.rows] = values

        self.visit(windows, use)
        return out

    def slabs(self, windows: Sequence[Window]) -> Iterator[np.ndarray]:
        """`images`, as many at a time as the memory holds. They stay in it while there is room."""
        budget = self._source.budget
        size = max(1, budget.capacity // 2 // (len(self._source.pixels) * self._dtype.itemsize))
        for start in range(0, len(windows), size):
            some = windows[start : start + size]
            key = self, window_bounds(some).tobytes()
            yield budget.cached(key, partial(self.images, some), lambda slab: slab.nbytes)

    def table(self, windows: Sequence[Window], write: Callable[[np.ndarray], None]) -> None:
        """Hands `[row, window]` to `write`, some rows at a time and in their order."""
        bounds, step = window_bounds(windows), max(1, BLOCK_POINTS // max(len(windows), 1))

        def visit(block: Block) -> Iterable[np.ndarray]:
            rows = cast(slice, block.rows)
            parts = [slice(start, min(start + step, rows.stop)) for start in range(rows.start, rows.stop, step)]
            sums = (self.of_block(bounds, block.only(part)).T for part in parts)
            return sums if len(parts) > 4 else list(sums)  # many windows on short spectra swell

        def collect(parts: Iterable[np.ndarray]) -> None:
            for values in parts:
                write(values)

        self._feed.scan(visit, collect)

    def visit(self, windows: Sequence[Window], use: Use) -> None:
        """Each window meets each row once, in any order and thread."""
        gated, bounds = any(each.mobility for each in windows), window_bounds(windows)
        if gated:
            require_mobility(self._source.description)
        spans = [(each.low, each.high) for each in windows]
        measured = np.array([self._alignment.as_measured(span) for span in spans]).reshape(-1, 2).clip(0)

        def of_block(block: Block) -> None:
            inside = np.flatnonzero((measured[:, 0] >= block.span[0]) & (measured[:, 1] <= block.span[1]))
            rows = cast(slice, block.rows)
            for some in np.array_split(inside, 1 + len(inside) * (rows.stop - rows.start) // (4 * BLOCK_POINTS)):
                use(some, block, self.of_block(bounds[some], block))

        if windows:
            self._feed.visit(spans, of_block, gated)

    def of_block(self, bounds: np.ndarray, block: Block) -> np.ndarray:
        """`[window, row]`, for `window_bounds` that a corrected block covers."""
        out = self._measured(np.ascontiguousarray(bounds[:, :4]), block)
        if len(listed := np.flatnonzero(~np.isnan(bounds[:, 4]))):
            out[listed] = self._transitions.values[:, block.rows][bounds[listed, 4].astype(np.int64)]
        return out

    def _measured(self, bounds: np.ndarray, block: Block) -> np.ndarray:
        feed, gated = self._feed, ~np.isnan(bounds[:, 2])
        out = np.empty((len(bounds), len(self._source.pixels.cells[block.rows])), self._dtype)
        if len(plain := bounds[~gated]):
            sums = window_sums(feed.served(block, (plain[:, 0].min(), plain[:, 1].max())), *plain[:, :2].T)
            if not gated.any():
                return sums.astype(self._dtype)
            out[~gated] = sums
        if gated.any():
            least, most = bounds[gated].min(axis=0), bounds[gated].max(axis=0)
            batch = block.within((least[0], most[1])).sorted_within_mobility((least[2], most[3]))
            out[gated] = gated_sums(batch, bounds[gated], self._source.options.threshold, feed.divisors(block))
        return out


def window_bounds(windows: Sequence[Window]) -> np.ndarray:
    """Rows of lowest and highest m/z, of lowest and highest 1/K0 or NaN, and of a transition's number or NaN."""
    rows = [
        (each.low, each.high, *(each.mobility or (np.nan, np.nan)), getattr(each, "number", np.nan)) for each in windows
    ]
    return np.array(rows).reshape(-1, 5)
