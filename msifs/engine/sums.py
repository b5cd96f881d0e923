"""The sums in windows of measured m/z, which ion images and tables of peaks are made of."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from msifs.base.ragged import offsets_of, ranges
from msifs.base.windows import Range, Window
from msifs.engine.feed import Feed
from msifs.engine.reading.blocks import Block, Rows
from msifs.engine.reading.source import BLOCK_POINTS, Source
from msifs.engine.reading.survey import Finding
from msifs.engine.transitions import Transitions
from msifs.readers.description import require_mobility
from msifs.readers.protocol import Batch
from msifs.spectra.binning import gated_sums, window_sums
from msifs.spectra.clean import ranks

# Gets the numbers of some windows, a corrected block, and their sums as [window, row].
Use = Callable[[np.ndarray, Block, np.ndarray], None]
See = Callable[[np.ndarray, Block], None]  # the same without sums
_UNMEASURED = -1


class _Points(NamedTuple):
    """What a block's sums are made of."""

    plain: Batch | None
    gated: Batch | None  # with mobility, and before the threshold and the divisors
    divisors: np.ndarray | None

    @property
    def size(self) -> int:
        return sum(24 * len(each.intensity) + 16 * len(each) for each in (self.plain, self.gated) if each is not None)

    def within(self, spans: np.ndarray) -> "_Points":
        low, high = np.sort(spans, axis=0).T
        apart = low[1:] > high[:-1]
        ends = np.column_stack([low[np.append(True, apart)], np.nextafter(high[np.append(apart, True)], np.inf)])

        def cropped(batch: Batch | None) -> Batch | None:
            if batch is None:
                return None
            places = ranks(batch, ends.ravel())
            starts, counts = batch.offsets[:-1, None] + places[:, ::2], places[:, 1::2] - places[:, ::2]
            return batch.take(ranges(starts.ravel(), counts.ravel()), offsets_of(counts.sum(axis=1)))

        return _Points(cropped(self.plain), cropped(self.gated), self.divisors)


class WindowSums:
    def __init__(self, source: Source, feed: Feed, transitions: Transitions) -> None:
        self._transitions = transitions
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
        bounds = window_bounds(windows)

        def of_block(inside: np.ndarray, block: Block) -> None:
            rows = cast(slice, block.rows)
            for some in np.array_split(inside, 1 + len(inside) * (rows.stop - rows.start) // (4 * BLOCK_POINTS)):
                use(some, block, self.of_block(bounds[some], block))

        self._visit(bounds, of_block)

    def keeping(
        self, windows: Sequence[Window], around: Sequence[Range], see: See, needs: Sequence[Finding[Any]]
    ) -> Callable[[Sequence[Window]], np.ndarray]:
        """For windows that are known only after a look at the spectra, and should cost no second pass.

        `see` gets the blocks of the span `around` each window, and the findings that it `needs` are made on the way.
        The function that is returned gives `images` of as many other windows, each within its first.
        """
        bounds, parts, room = (
            window_bounds(windows),
            list[tuple[np.ndarray, Any, _Points]](),
            self._source.budget.capacity // 2,
        )

        def keep(inside: np.ndarray, block: Block) -> None:
            nonlocal room
            see(inside, block)
            if room > 0 and len(inside):
                points = self._points(bounds[inside], block).within(bounds[inside, :2])
                parts.append((inside, block.rows, points))
                room -= points.size

        def images(others: Sequence[Window]) -> np.ndarray:
            wanted = window_bounds(others)
            if room <= 0 or (wanted[:, 0] < bounds[:, 0]).any() or (wanted[:, 1] > bounds[:, 1]).any():
                return self.images(others)
            out = np.empty((len(others), len(self._source.pixels)), self._dtype)
            for inside, rows, points in parts:
                out[inside, rows] = self._summed(wanted[inside], rows, points)
            return out

        self._visit(np.column_stack([around, bounds[:, 2:]]), keep, needs)
        return images

    def of_block(self, bounds: np.ndarray, block: Block) -> np.ndarray:
        """`[window, row]`, for `window_bounds` that a corrected block covers."""
        return self._summed(bounds, block.rows, self._points(bounds, block))

    def _visit(self, bounds: np.ndarray, see: See, needs: Sequence[Finding[Any]] = ()) -> None:
        if gated := not np.isnan(bounds[:, 2]).all():
            require_mobility(self._source.description)
        spans = [(low, high) for low, high in bounds[:, :2].tolist()]
        low, high = np.array([self._feed.as_measured(span) for span in spans]).reshape(-1, 2).clip(0).T

        def use(block: Block) -> None:
            see(np.flatnonzero((low >= block.span[0]) & (high <= block.span[1])), block)

        if spans:
            self._feed.visit(spans, use, gated, needs)

    def _points(self, bounds: np.ndarray, block: Block) -> _Points:
        is_gated, plain, gated = ~np.isnan(bounds[:, 2]), None, None
        if not is_gated.all():
            plain = self._feed.served(block, (bounds[~is_gated, 0].min(), bounds[~is_gated, 1].max()))
        if is_gated.any():
            least, most = bounds[is_gated].min(axis=0), bounds[is_gated].max(axis=0)
            gated = block.within((least[0], most[1])).sorted_within_mobility((least[2], most[3]))
        return _Points(plain, gated, None if gated is None else self._feed.divisors(block))

    def _summed(self, bounds: np.ndarray, rows: Rows, points: _Points) -> np.ndarray:
        is_gated, numbers = ~np.isnan(bounds[:, 2]), bounds[:, 4]
        if points.plain is not None and points.gated is None:
            out = window_sums(points.plain, *bounds[:, :2].T).astype(self._dtype)
        else:
            out = np.empty((len(bounds), len(self._source.pixels.cells[rows])), self._dtype)
            if points.plain is not None:
                out[~is_gated] = window_sums(points.plain, *bounds[~is_gated, :2].T)
            if points.gated is not None:
                gates, threshold = np.ascontiguousarray(bounds[is_gated, :4]), self._source.options.threshold
                out[is_gated] = gated_sums(points.gated, gates, threshold, points.divisors)
        if len(listed := np.flatnonzero(numbers >= 0)):
            out[listed] = self._transitions.values[:, rows][numbers[listed].astype(np.int64)]
        out[numbers == _UNMEASURED] = np.nan
        return out


def window_bounds(windows: Sequence[Window]) -> np.ndarray:
    """Rows of lowest and highest m/z, of lowest and highest 1/K0 or NaN, and of a transition's number or NaN."""
    numbers = [_UNMEASURED if each.unmeasured else getattr(each, "number", np.nan) for each in windows]
    return np.column_stack(
        [
            np.array([(each.low, each.high, *(each.mobility or (np.nan, np.nan))) for each in windows]).reshape(-1, 4),
            numbers,
        ]
    )
