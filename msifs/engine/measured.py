"""What a sample of the spectra shows: profiles or centroids, and the shape of their peaks. It may gainsay the file."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from msifs.base import cache
from msifs.base.budget import once
from msifs.base.scope import BINS, CHOICE_OF_IONS, PROFILES, RECALIBRATION, SCALING
from msifs.engine.reading.blocks import Block
from msifs.engine.reading.source import Source
from msifs.peaks import shape as shapes
from msifs.peaks.curves import Trend
from msifs.peaks.shape import PeakShape
from msifs.peaks.spectrum_type import BETWEEN_ZEROS, ISOTOPES, SERIES, Kind, kind_of
from msifs.readers.description import shared_values
from msifs.readers.protocol import ZERO_CHANNEL, EventReader
from msifs.spectra.sampling import Sampling

_PPM_BY_LAW = {"fticr": 3.0, "orbitrap": 5.0, "reflector-tof": 10.0, "linear-tof": 200.0, "constant": 300.0}
_UNIT_MASS_DA = 0.4


class Measured:
    def __init__(self, source: Source) -> None:
        self._source, self._description = source, source.description

    @once
    def sampling(self) -> Sampling:
        def build() -> cache.Arrays:
            found = Sampling.of(self._source.sample().cleaned.batch)
            return {name: np.asarray(value) for name, value in vars(found).items()}

        found = self._source.cache.arrays("sampling", build)
        return Sampling(float(found["even"]), found["mz"], found["steps"], bool(found["on_lattice"]))

    @property
    def kind(self) -> Kind:
        asked, seen = self._source.options.treat_as, self._seen[0]
        return seen if asked is None or (asked == "profile") == (seen is Kind.PROFILE) else Kind(asked)

    @property
    def traces_profiles(self) -> bool:
        """Whether an ion has several points. Detector events do, although each is binned as a centroid."""
        return self.kind is Kind.PROFILE or self._has_events

    @once
    def table_ppm(self) -> float:
        """The half-width that suits the instrument's centroids."""
        return float(self._description.ppm or _PPM_BY_LAW[self._description.law or "reflector-tof"])

    def channels(self, low: float, high: float) -> np.ndarray | None:
        """The m/z values in this range, where each point of a spectrum stands for a peak."""
        shared = self._description.shared_mz
        if self.kind is Kind.PROFILE or (shared is None and self.kind is Kind.CENTROID):
            return None
        mz = np.arange(np.ceil(low - 0.5), np.floor(high + 0.5) + 1) if shared is None else np.unique(shared)
        mz = np.union1d(mz, ZERO_CHANNEL) if self._description.has_zero_channel else mz
        return mz[(mz > 0) & (mz >= low) & (mz <= high)] if shared is not None else mz[mz > 0]

    def shape(self, corrected: Callable[[Block], Block] | None = None) -> PeakShape:
        """As measured, or after the corrections."""
        if corrected is None:
            return self._as_measured
        scope = self._source.scope.without(*CHOICE_OF_IONS, *SCALING, *BINS)
        return PeakShape.from_arrays(
            scope.arrays("corrected-shape", lambda: self._shape(corrected(self._source.sample())).arrays())
        )

    @once
    def _as_measured(self) -> PeakShape:
        scope = self._source.scope.without(*CHOICE_OF_IONS, *SCALING, *BINS, *RECALIBRATION, *PROFILES)
        return PeakShape.from_arrays(scope.arrays("shape", lambda: self._shape(self._source.sample()).arrays()))

    def add_notes(self) -> None:
        (seen, evidence), label, notes = self._seen, self._description.profile, self._source.notes
        words = {True: "profile", False: "centroid"}
        if self._source.options.treat_as:
            return
        if label is not None and label != (seen is Kind.PROFILE):
            notes.warn(
                f"the file calls its spectra {words[label]}s, but {evidence}, so they are treated as "
                f"{words[not label]}s (--treat-as {words[label]} follows the file)"
            )

    @property
    def _has_events(self) -> bool:
        return isinstance(self._source.reader, EventReader) and self._source.options.treat_as is None

    @property
    def _is_stated(self) -> bool:
        """The format leaves no doubt about the kind."""
        return bool(self._description.digitizer) or self._description.format.startswith("timsTOF")

    @once
    def _seen(self) -> tuple[Kind, str]:
        source, label = self._source, self._description.profile
        if self._is_stated:
            return Kind.PROFILE if label else Kind.CENTROID, ""

        def build() -> cache.Arrays:
            kind, evidence = kind_of(source.sample().cleaned.batch, self.sampling, label)
            return {"kind": np.array(str(kind)), "evidence": np.array(evidence)}

        found = source.cache.arrays("kind", build)
        return Kind(str(found["kind"])), str(found["evidence"])

    def _shape(self, sample: Block) -> PeakShape:
        batch, shared = sample.cleaned.batch, shared_values(self._description)
        if self.kind is Kind.UNIT_MASS:
            ends = np.array([0.5, 1e5])
            return shapes.assumed(Trend(ends, _UNIT_MASS_DA / ends * 1e6))
        if self.kind is Kind.CENTROID and shared is not None:
            lit = np.unique(batch.mz[batch.intensity != 0])
            is_padded = 0 < 3 * len(lit) <= len(shared) and self._seen[1] == BETWEEN_ZEROS
            return shapes.assumed(shapes.kept_apart(lit if is_padded else shared, self.table_ppm))
        if len(batch.mz) > 1 and (sampling := self._profile_sampling(batch.mz.min(), batch.mz.max())):
            return shapes.of_profiles(batch, sampling, self.table_ppm)
        found = shapes.of_centroids(batch, self.table_ppm)
        if self._is_stated or not self.sampling.on_lattice or self._seen[1] in (ISOTOPES, SERIES):
            return found
        return replace(found, lattice=shapes.steps_of(batch, self.sampling))

    def _profile_sampling(self, low: float, high: float) -> Sampling | None:
        """Detector events are binned as centroids, but summed over mobility they trace each peak's profile."""
        reader = cast(EventReader, self._source.reader)
        if self._has_events and low < high:
            between = reader.digitizer.steps_between(low, high)
            steps = np.repeat(np.linspace(between.start, between.stop, 16), 2) + np.tile([0, 1], 16)
            mz = reader.digitizer.to_mz(self._source.pixels.spectra[:1], np.array([0, 32]), steps)
            good = (mz[::2] > 0) & (mz[1::2] > mz[::2])
            return Sampling(0.0, mz[::2][good], np.diff(mz)[::2][good], True) if good.any() else None
        if self.kind is not Kind.PROFILE or not len(self.sampling.mz):
            return None
        # Garbled m/z values can span so much that a step has no finite size.
        return self.sampling if np.isfinite(self.sampling.step_at(np.array([low, high]))).all() else None
