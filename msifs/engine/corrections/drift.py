"""--align and --lock-mass: a factor for each spectrum's m/z values. The index keeps them as they were measured."""

from functools import partial
from typing import cast

import numpy as np

from msifs.base import cache
from msifs.base.budget import once
from msifs.base.scope import BINS, CHOICE_OF_IONS, SCALING, Scope
from msifs.base.windows import Range
from msifs.engine.measured import Measured
from msifs.engine.reading.blocks import EVERYTHING, Block
from msifs.engine.reading.router import Router
from msifs.engine.reading.source import Source
from msifs.engine.reading.survey import Finding, RowCollector
from msifs.peaks.lock_masses import Drift, LockMasses
from msifs.peaks.shape import PeakShape
from msifs.peaks.spectrum_type import Kind
from msifs.readers.protocol import Batch
from msifs.spectra.clean import Cleaned
from msifs.spectra.recalibration import factors


class Alignment:
    """With either option, making it takes a pass. Without, it changes nothing."""

    def __init__(self, source: Source, router: Router, measured: Measured) -> None:
        self._source, options = source, source.options
        self.shifts: np.ndarray | None = None  # ppm by which each row read too high; NaN where that is not known
        self.factors, self._extremes = np.ones(0), (1.0, 1.0)
        if not (options.align or options.lock_mass):
            return
        if measured.kind is Kind.UNIT_MASS:
            source.notes.warn("--align and --lock-mass have no effect, as each value stands for a whole mass")
            return
        shape = measured.shape()
        anchors = shape.clusters.anchors()

        def shifts(block: Block) -> np.ndarray:
            return anchors.shifts(shape.centroids(block.cleaned.batch))

        scope = source.scope.without(*CHOICE_OF_IONS, *SCALING, *BINS)
        if options.lock_mass:
            self.shifts = self._locked(router, shape, LockMasses(shape, options.lock_mass, measured.table_ppm), scope)
        else:
            collector = partial(RowCollector, len(source.pixels), shifts)
            self.shifts = router.find(Finding(scope, "shifts", collector, lambda values: values))
        if not options.lock_mass and np.isfinite(self.shifts).any():
            # The anchors came from a sample. Without a known mass, the best guess is that the errors cancel.
            self.shifts = self.shifts - np.nanmean(self.shifts)
        self.factors = factors(self.shifts)
        self._extremes = float(self.factors.min()), float(self.factors.max())
        self._add_notes(len(anchors.seen))

    def corrected(self, block: Block) -> Block:
        return block if self.shifts is None else _Corrected(block, self)

    def as_measured(self, span: Range) -> Range:
        """What holds every point that belongs in this span."""
        if self.shifts is None or span == EVERYTHING:
            return span
        return span[0] / self._extremes[1] * (1 - 1e-15), span[1] / self._extremes[0] * (1 + 1e-15)

    def as_corrected(self, span: Range) -> Range:
        return span[0] * self._extremes[0], span[1] * self._extremes[1]

    def _locked(self, router: Router, shape: PeakShape, locks: LockMasses, scope: Scope) -> np.ndarray:
        """The ion is chosen after the pass, as a sample may miss a rare one."""
        source = self._source
        collector = partial(_LockCollector, len(source.pixels), shape, locks)
        drift, points = router.find(Finding(scope, "locks", collector, lambda drift, points: (drift, points)))
        found = locks.locked(points, Drift.of(drift, np.argsort(source.pixels.spectra[source.pixels.starts[:-1]])))
        for text in found.warnings:
            source.notes.warn(text)
        for text in found.assumptions:
            source.notes.assume(text)
        return found.shifts

    def _add_notes(self, anchors: int) -> None:
        notes, shifts, masses = self._source.notes, cast(np.ndarray, self.shifts), self._source.options.lock_mass
        against = f"the lock mass{'es' * (len(masses) > 1)}" if masses else f"{anchors} peaks that they share"
        if len(known := shifts[np.isfinite(shifts)]):
            notes.assume(
                f"the spectra's m/z values were corrected against {against}, by {-known.max():+.1f} to "
                f"{-known.min():+.1f} ppm (obs has each one's error as mz_shift_ppm)"
            )
        if missing := len(shifts) - len(known):
            lacking = "lack the lock mass" if masses else "have too few of the shared peaks"
            notes.warn(f"{missing:,} of {len(shifts):,} pixels {lacking}, so their m/z values are not corrected")


class _LockCollector:
    """Each row's drift against the shared peaks, and its points near the lock masses."""

    def __init__(self, rows: int, shape: PeakShape, locks: LockMasses) -> None:
        self._shape, self._anchors, self._locks = shape, shape.clusters.anchors(), locks
        self._drift, self._points = np.empty(rows), [np.empty((0, 4))]

    def visit(self, block: Block) -> np.ndarray:
        centroids = self._shape.centroids(block.cleaned.batch)
        self._drift[block.rows] = self._anchors.shifts(centroids)
        points = self._locks.points(centroids)
        points[:, 1] += cast(slice, block.rows).start
        return points

    def collect(self, result: np.ndarray) -> None:
        self._points.append(result)

    def finish(self) -> cache.Arrays:
        points = np.vstack(self._points)
        # Blocks come in any order, which must not change a sum's last bit.
        return {"drift": self._drift, "points": points[np.argsort(points[:, 1], kind="stable")]}


class _Corrected(Block):
    """Its `span` stays that of the measured values."""

    def __init__(self, measured: Block, alignment: Alignment) -> None:
        self.rows, self.span = measured.rows, measured.span
        self._measured, self._alignment, self._factors = measured, alignment, alignment.factors[measured.rows]

    @once
    def cleaned(self) -> Cleaned:
        found = self._measured.cleaned
        return found._replace(batch=found.batch.scaled(self._factors))

    @property
    def with_mobility(self) -> Batch:
        return self._measured.with_mobility.scaled(self._factors)

    def within(self, span: Range) -> Block:
        return _Corrected(self._measured.within(self._alignment.as_measured(span)), self._alignment)

    def only(self, rows: slice) -> Block:
        return _Corrected(self._measured.only(rows), self._alignment)

    def sorted_within_mobility(self, limits: Range) -> Batch:
        return self._measured.sorted_within_mobility(limits).scaled(self._factors)
