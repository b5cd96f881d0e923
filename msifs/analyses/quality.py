"""What shows whether a run went well, from one pass: each pixel's total, mass error and strongest ions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from msifs.base.windows import Window
from msifs.engine import Block, Engine, RowCollector, window_bounds
from msifs.peaks.spectrum_type import Kind

_STRETCHES, _LEAST_IN_A_STRETCH = 40, 10


@dataclass(frozen=True)
class Quality:
    """Arrays are by row."""

    order: np.ndarray  # the rows as the file has them, which is as they were acquired
    tic: np.ndarray
    shifts: np.ndarray  # ppm, before any correction; NaN where it is not known
    ions: np.ndarray  # [window, row]

    @property
    def stretches(self) -> list[np.ndarray]:
        return np.array_split(self.order, min(_STRETCHES, max(1, len(self.order) // _LEAST_IN_A_STRETCH)))

    def trend(self, values: np.ndarray) -> np.ndarray:
        """The median of the known values in each stretch of the run."""
        known = [values[rows][np.isfinite(values[rows])] for rows in self.stretches]
        return np.array([np.median(each) if len(each) else np.nan for each in known])

    @property
    def is_empty(self) -> np.ndarray:
        return self.tic == 0

    @property
    def drift(self) -> float:
        """In ppm, between the stretches that read lowest and highest."""
        trend = self.trend(self.shifts)
        return float(np.ptp(trend[np.isfinite(trend)])) if np.isfinite(trend).sum() > 1 else np.nan

    @property
    def fading(self) -> float:
        """The median total of the last fifth of the pixels with signal, over that of the first."""
        totals = self.tic[self.order][self.tic[self.order] > 0]
        fifth = len(totals) // 5
        return float(np.median(totals[-fifth:]) / np.median(totals[:fifth])) if fifth > 1 else np.nan


def strengths(engine: Engine, windows: Sequence[Window]) -> np.ndarray:
    """Their means in the sample."""
    sums = engine.sums.of_block(window_bounds(windows), engine.feed.sample())
    return sums.sum(axis=1, dtype=float) / max(sums.shape[1], 1)


def assess(engine: Engine, windows: Sequence[Window]) -> Quality:
    bounds, alignment, shape = window_bounds(windows), engine.alignment, engine.peak_shape
    is_measurable = alignment.shifts is None and engine.measured.kind is not Kind.UNIT_MASS
    anchors = shape.clusters.anchors() if is_measurable else None

    def of_block(block: Block) -> np.ndarray:
        ions = engine.sums.of_block(bounds, block)
        shifts = anchors.shifts(shape.centroids(block.cleaned.batch)) if anchors else np.full(ions.shape[1], np.nan)
        return np.vstack([shifts, ions]).T

    scope, size = engine.feed.scope.plus(windows=bounds), (len(engine.pixels), 1 + len(windows))
    found: np.ndarray = engine.feed.find(engine.feed.finding(scope, "quality", lambda: RowCollector(size, of_block)))
    order = np.argsort(engine.pixels.of_rows(np.arange(len(engine.description.x))))
    return Quality(order, engine.tic(), found[:, 0] if alignment.shifts is None else alignment.shifts, found[:, 1:].T)
