"""How common and how strong each of some windows is, over all pixels."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from msifs.base import cache
from msifs.base.scope import CHOICE_OF_IONS
from msifs.base.windows import Window
from msifs.engine import Block, Engine, window_bounds


@dataclass(frozen=True)
class Statistics:
    frequency: np.ndarray
    mean: np.ndarray


def statistics(engine: Engine, windows: Sequence[Window], table: np.ndarray | None = None) -> Statistics:
    """`table`, as `[row, window]`, is filled on the way."""
    rows, feed, lock = len(engine.pixels), engine.feed, threading.Lock()
    floors = np.array([getattr(each, "floor", 0.0) for each in windows])

    def build() -> cache.Arrays:
        present, total = np.zeros((2, len(windows)))

        def use(some: np.ndarray, block: Block, values: np.ndarray) -> None:
            if table is not None and len(some):
                table[block.rows, slice(some[0], some[-1] + 1) if np.all(np.diff(some) == 1) else some] = values.T
            count, sums = having(values, floors[some], feed.divisors(block)), values.sum(axis=1, dtype=float)
            with lock:
                present[some] += count
                total[some] += sums

        engine.sums.visit(windows, use)
        frequency = np.where(np.isnan(total), np.nan, present / rows)
        # Rounded, as threads add in any order.
        return {"frequency": frequency, "mean": (total / rows).astype(np.float32).astype(np.float64)}

    scope = feed.scope.without(*CHOICE_OF_IONS).plus(windows=window_bounds(windows), floors=floors)
    if table is not None:
        scope.save("statistics", found := build())
        return Statistics(**found)
    return Statistics(**scope.arrays("statistics", build))


def having(values: np.ndarray, floors: np.ndarray, divisors: np.ndarray | None) -> np.ndarray:
    """For each window, in how many rows it is above its floor, which is from before normalizing."""
    return np.count_nonzero(values > (floors[:, None] if divisors is None else floors[:, None] / divisors), axis=1)
