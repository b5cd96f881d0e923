"""What the spectra add up to, whatever the axis."""

from dataclasses import dataclass

import numpy as np

from msifs.base import cache
from msifs.engine.reading.blocks import Block
from msifs.spectra.clean import Totals, ends


@dataclass(frozen=True)
class SourceTotals:
    table: np.ndarray  # the columns of `Totals`, for every row
    ends: np.ndarray  # the lowest and highest m/z
    dropped: np.ndarray  # the number of points that are no numbers

    def of(self, rows: slice | np.ndarray) -> Totals:
        return Totals(*self.table[:, rows])


class TotalsCollector:
    def __init__(self, rows: int) -> None:
        self._table = np.zeros((len(Totals._fields), rows))
        self._low, self._high, self._dropped = np.inf, -np.inf, 0

    def visit(self, block: Block) -> tuple[float, float, int]:
        batch, totals, dropped = block.cleaned
        self._table[:, block.rows] = totals
        return *ends(batch), dropped

    def collect(self, result: tuple[float, float, int]) -> None:
        low, high, dropped = result
        self._low, self._high, self._dropped = min(self._low, low), max(self._high, high), self._dropped + dropped

    def finish(self) -> cache.Arrays:
        return {"table": self._table, "ends": np.array([self._low, self._high]), "dropped": np.array(self._dropped)}
