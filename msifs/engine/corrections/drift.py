"""--align, --lock-mass and --warp: the step that corrects m/z values. The index keeps them as they were measured."""

from functools import partial
from typing import cast

import numpy as np

from msifs.base import cache
from msifs.base.scope import BINS, CHOICE_OF_IONS, PROFILES, SCALING
from msifs.base.windows import Range
from msifs.engine.corrections import warping
from msifs.engine.measured import Measured
from msifs.engine.reading.blocks import EVERYTHING, Block, Rows
from msifs.engine.reading.router import Router
from msifs.engine.reading.source import Source
from msifs.engine.reading.survey import Finding
from msifs.peaks.lock_masses import Drift, LockMasses
from msifs.peaks.shape import PeakShape
from msifs.peaks.spectrum_type import Kind
from msifs.readers.protocol import Batch
from msifs.spectra.recalibration import factors
from msifs.spectra.warp import Warp, sightings


class Alignment:
    """With one of those options, making it takes a pass. Without, it changes nothing."""

    def __init__(self, source: Source, router: Router, measured: Measured) -> None:
        self._source, options = source, source.options
        self.shifts: np.ndarray | None = None  # ppm by which each row read too high; NaN where that is not known
        self.warp: Warp | None = None
        self.errors: warping.Errors | None = None
        self._extremes = 1.0, 1.0
        if not (options.align or options.lock_mass or options.warp):
            return
        if measured.kind is Kind.UNIT_MASS:
            source.notes.warn("--align, --lock-mass and --warp have no effect, as each value stands for a whole mass")
            return
        self._router, self._shape = router, measured.shape()
        self._scope = source.scope.without(*CHOICE_OF_IONS, *SCALING, *BINS, *PROFILES)
        anchors = self._shape.clusters.anchors()
        locks = LockMasses(self._shape, options.lock_mass, measured.table_ppm) if options.lock_mass else None
        self.shifts = self._warped(locks) if options.warp else self._locked(locks) if locks else self._aligned()
        self._factors = factors(self.shifts)
        reached = factors(np.array(self.warp.extremes())) if self.warp else self._factors
        self._extremes = float(reached.min()), float(reached.max())
        self._add_notes(len(self.errors.mz if self.errors else anchors.seen))

    def __call__(self, batch: Batch, rows: Rows, is_whole: bool = True) -> Batch:
        return Batch(batch.offsets, self.corrected(batch.mz, batch.offsets, rows), batch.intensity, batch.mobility)

    def corrected(self, mz: np.ndarray, offsets: np.ndarray, rows: Rows) -> np.ndarray:
        """The m/z values of spectra that belong to these rows."""
        if self.warp:
            return mz * factors(self.warp.errors(rows, offsets, mz))
        return mz * np.repeat(self._factors[rows], np.diff(offsets))

    def as_measured(self, span: Range) -> Range:
        """What holds every point that belongs in this span."""
        if self.shifts is None or span == EVERYTHING:
            return span
        return span[0] / self._extremes[1] * (1 - 1e-15), span[1] / self._extremes[0] * (1 + 1e-15)

    def as_corrected(self, span: Range) -> Range:
        return span[0] * self._extremes[0], span[1] * self._extremes[1]

    def _aligned(self) -> np.ndarray:
        # The anchors came from a sample. Without a known mass, the best guess is that the errors cancel.
        shifts = self._sighted(None)["drift"]
        return shifts - np.nanmean(shifts) if np.isfinite(shifts).any() else shifts

    def _locked(self, locks: LockMasses) -> np.ndarray:
        """The ion is chosen after the pass, as a sample may miss a rare one."""
        sighted = self._sighted(locks)
        found = locks.locked(sighted["points"], self._drift(sighted))
        for text in found.warnings:
            self._source.notes.warn(text)
        for text in found.assumptions:
            self._source.notes.assume(text)
        return found.shifts

    def _warped(self, locks: LockMasses | None) -> np.ndarray:
        def build() -> cache.Arrays:
            sighted = self._sighted(locks)
            known = locks.one_by_one(sighted["points"], self._drift(sighted)) if locks else None
            return warping.fitted(self._shape, sighted["seen"], known, self._source.pixels)

        found, notes = self._scope.arrays("warp", build), self._source.notes
        self.warp = Warp(*(found[name] for name in Warp._fields))
        self.errors = warping.Errors(*(found[name] for name in warping.Errors._fields))
        warping.add_notes(found, notes)
        for mass in np.setdiff1d(locks.masses, found["masses"]).tolist() if locks else ():
            notes.warn(f"the lock mass {mass:.10g} is not used, as no one ion near it stands out")
        return self.warp.at(self.warp.ends.mean(keepdims=True))[:, 0]

    def _sighted(self, locks: LockMasses | None) -> cache.Arrays:
        collector = partial(_Sightings, len(self._source.pixels), self._shape, locks, self._source.options.warp)
        return self._router.find(Finding(self._scope, "sightings", collector, dict))

    def _drift(self, sighted: cache.Arrays) -> Drift:
        pixels = self._source.pixels
        return Drift.of(sighted["drift"], np.argsort(pixels.spectra[pixels.starts[:-1]]))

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


class _Sightings:
    """Each row's drift against the shared peaks, its points near lock masses, and for a warp each anchor's error."""

    def __init__(self, rows: int, shape: PeakShape, locks: LockMasses | None, warps: bool) -> None:
        self._shape, self._anchors, self._locks = shape, shape.clusters.anchors(), locks
        self._mz, self._radius = np.array(warping.shared_anchors(shape) if warps else [[], []])
        self._drift, self._points = np.empty(rows), [np.empty((0, 4))]
        self._seen = np.empty((rows, len(self._mz)), np.float32)

    def visit(self, block: Block) -> np.ndarray:
        centroids = self._shape.centroids(block.cleaned.batch)
        self._drift[block.rows] = shifts = self._anchors.shifts(centroids)
        if self._seen.size:
            self._seen[block.rows] = sightings(centroids, self._mz, self._radius, shifts)
        points = self._locks.points(centroids) if self._locks else np.empty((0, 4))
        points[:, 1] += cast(slice, block.rows).start
        return points

    def collect(self, result: np.ndarray) -> None:
        self._points.append(result)

    def finish(self) -> cache.Arrays:
        points = np.vstack(self._points)
        # Blocks come in any order, which must not change a sum's last bit.
        return {"drift": self._drift, "points": points[np.argsort(points[:, 1], kind="stable")], "seen": self._seen}
