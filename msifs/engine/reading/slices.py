"""Plain, sorted spectra need no index: a span of m/z is a slice of each. That costs a small read for each spectrum."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from msifs.base import cache
from msifs.base.ragged import partition
from msifs.base.windows import Range
from msifs.engine.reading.blocks import Block
from msifs.engine.reading.source import BLOCK_POINTS, Source
from msifs.spectra.clean import ranks, rises

_POINTS_PER_BOOKMARK = 6
_MOST_BOOKMARKS = 4096


@dataclass(frozen=True)
class Bookmarks:
    """Where some m/z values fall in each spectrum, for spectra with axes of their own."""

    bounds: np.ndarray  # from 0 to infinity; empty where the stored spectra are not sorted
    ranks: np.ndarray  # [bound, row]: the number of stored points below the bound


def can_have_bookmarks(source: Source) -> bool:
    return (
        source.description.sliceable and len(source.pixels.spectra) == len(source.pixels) and source.shared_axis is None
    )


class BookmarkCollector:
    def __init__(self, source: Source) -> None:
        dtype = np.dtype(np.uint16 if source.pixels.points.max() < 2**16 else np.uint32)
        room = min(source.points // _POINTS_PER_BOOKMARK, source.budget.capacity // 4 // dtype.itemsize)
        self._bounds = source.quantiles(max(1, min(room // len(source.pixels), _MOST_BOOKMARKS)))
        self._ranks = np.empty((len(self._bounds), len(source.pixels)), dtype)
        self._sorted = True

    def visit(self, block: Block) -> bool:
        if not (
            self._sorted
            and block.in_stored_order
            and (block.cleaned.batch.mz is block.stored.mz or rises(block.stored))
        ):
            return False
        self._ranks[:, block.rows] = ranks(block.stored, self._bounds).T
        return True

    def collect(self, result: bool) -> None:
        self._sorted &= result

    def finish(self) -> cache.Arrays:
        kept = slice(None if self._sorted else 0)
        return {"bounds": self._bounds[kept], "ranks": self._ranks[kept]}


def slice_ends(source: Source, bookmarks: Bookmarks | None, span: Range) -> np.ndarray | None:
    """`[start or stop, row]`, or None where nothing says where a span lies in the spectra."""
    if (mz := source.shared_axis) is not None:
        ends = [[np.searchsorted(mz, span[0])], [np.searchsorted(mz, span[1], "right")]]
        return np.broadcast_to(ends, (2, len(source.pixels)))
    if bookmarks is None or not len(bookmarks.bounds):
        return None
    return bookmarks.ranks[list(enclosing(bookmarks.bounds, span))].astype(np.int64)


def slice_reads(source: Source, ends: np.ndarray, rows: slice, span: Range) -> list[Callable[[], Block]]:
    def read(part: slice) -> Block:
        return Block(part, source.slices(part, *ends[:, part]), span)

    most_rows = min(16_384, max(1024, (rows.stop - rows.start) // (2 * source.budget.threads) + 1))
    parts = partition(ends[1, rows] - ends[0, rows], BLOCK_POINTS, most_rows)
    return [partial(read, slice(rows.start + part.start, rows.start + part.stop)) for part in parts]


def enclosing(bounds: np.ndarray, span: Range) -> tuple[int, int]:
    """The nearest two of some ascending bounds that have the span between them."""
    first, last = (np.searchsorted(bounds, span, "right") - 1).clip(0, len(bounds) - 2).tolist()
    return first, last + 1
