"""Rows of unequal length, kept as one flat array and its offsets."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

MOST_ROWS = 65_535  # in a part, so that a row within it takes two bytes


def offsets_of(counts: Any) -> np.ndarray:
    offsets = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=offsets[1:])
    return offsets


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """`arange(start, start + count)` for each pair, joined."""
    offsets = offsets_of(counts)
    return np.repeat(starts - offsets[:-1], counts) + np.arange(offsets[-1])


def joined(arrays: Sequence[np.ndarray], dtype: Any = np.float64) -> np.ndarray:
    """`numpy.concatenate` to one type, which also takes no arrays at all."""
    with np.errstate(invalid="ignore"):
        return np.concatenate(arrays, dtype=dtype) if len(arrays) else np.empty(0, dtype)


def partition(weights: np.ndarray, size: int, most_rows: int = MOST_ROWS) -> list[slice]:
    """Consecutive slices that weigh up to `size` each, and have at least one row."""
    ends, found, start = offsets_of(weights), [], 0
    while start < len(weights):
        stop = int(np.searchsorted(ends, ends[start] + size, "right")) - 1
        found.append(slice(start, min(max(stop, start + 1), start + most_rows)))
        start = found[-1].stop
    return found


def stretches(numbers: list[int]) -> list[range]:
    """Ascending numbers as runs without a gap."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    return [range(run[0], run[-1] + 1) for run in runs if len(run)]


def from_slabs(slab: Callable[[int], np.ndarray], size: int, first: int, last: int) -> np.ndarray:
    """Channels `first:last`, where `slab(start)` has the `size` channels from a multiple of `size`."""
    starts = range(first // size * size, last, size)
    return np.concatenate([slab(start)[max(0, first - start) : last - start] for start in starts])
