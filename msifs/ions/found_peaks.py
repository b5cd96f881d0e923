"""Runs the pickers on a dataset: on a sample for the quick look, and on every spectrum for all peaks."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from msifs.base import cache, limits
from msifs.base.budget import once
from msifs.base.errors import SourceError
from msifs.base.scope import BINS, CHOICE_OF_IONS, SCALING
from msifs.base.windows import Range, Window
from msifs.engine import Block, Collector, Engine, window_bounds
from msifs.ions.abundance import having, statistics
from msifs.peaks import centroid_picker, isomers, profile_picker
from msifs.peaks.centroid_picker import Peaks
from msifs.peaks.evidence import Evidence, EvidencePool, Grid
from msifs.readers.description import shared_values
from msifs.readers.protocol import as_stated
from msifs.spectra.clean import adjust, crop


@dataclass(frozen=True)
class Peak(Window):
    snr: float = np.nan
    strength: float = 0.0  # its sum in the spectra that it was picked from
    floor: float = 0.0  # a pixel has it if its sum is above this
    mobility_centre: float = np.nan


class Gathering(NamedTuple):
    add: Callable[[Block], None]
    peaks: Callable[[], Peaks]


class Picking:
    def __init__(self, engine: Engine, span: Range, is_likely: Callable[[], bool] | None = None) -> None:
        """Where all peaks in the span are likely to be wanted, their evidence may come from the first pass."""
        self._engine, self._span, feed = engine, span, engine.feed
        self._scope = feed.scope.without(*CHOICE_OF_IONS, *SCALING, *BINS).plus(span=span)
        rides_along = is_likely and (lambda: is_likely() and not feed.can_wait)
        self.evidence = feed.finding(self._scope, "evidence", self._collector, Evidence, rides_along)
        self.sample_is_all = len(feed.sample_rows) == np.count_nonzero(engine.pixels.points)

    @once
    def sampled(self) -> Peaks:
        """In the sample. Like `whole`, it has those too that options would drop."""

        def build() -> cache.Arrays:
            (collector := self._collector()).collect(collector.visit(self._engine.feed.sample()))
            return self._picked(Evidence(**collector.finish()))._asdict()

        return Peaks(**self._scope.arrays("sampled-peaks", build))

    @once
    def whole(self) -> Peaks:
        """In all spectra."""
        if self.sample_is_all:
            return self.sampled
        return Peaks(
            **self._scope.arrays("peaks", lambda: self._picked(self._engine.feed.find(self.evidence))._asdict())
        )

    @once
    def at_hand(self) -> Peaks:
        """Without a pass over a large source. A damaged spectrum fails the reads that need it, but not this."""
        try:
            return self.whole if self._engine.is_small else self.sampled
        except SourceError as error:
            self._engine.check()
            if isinstance(error.__cause__, OSError):  # the disk's fault, which may pass
                raise
            return self.sampled

    def quick_look(self, count: int) -> list[Peak]:
        """The strongest."""
        engine, peaks, least = self._engine, self._chosen(self.at_hand), self._engine.options.min_frequency
        if least and (self.sample_is_all or self.at_hand is not self.sampled):
            peaks = peaks.only(statistics(engine, _listed(peaks)).frequency >= least)
        elif least:
            values = engine.sums.of_block(window_bounds(_listed(peaks)), sample := engine.feed.sample())
            peaks = peaks.only(having(values, peaks.floor, engine.feed.divisors(sample)) / values.shape[1] >= least)
        return _listed(peaks.strongest(count))

    @once
    def by_mz(self) -> list[Peak]:
        peaks = self._chosen(self.whole)
        if len(peaks.mz) > limits.CHANNELS:
            self._engine.notes.warn(
                f"of {len(peaks.mz):,} peaks, the {limits.CHANNELS:,} strongest are kept; a higher --snr or a narrower "
                "--mz-range finds fewer"
            )
        return _listed(peaks.strongest(limits.CHANNELS))

    @once
    def by_mobility(self) -> list[Peak]:
        engine, peaks, axis = self._engine, self.by_mz, self._engine.mobility.scan_axis()
        if not peaks:
            return []
        low, high = window_bounds(peaks)[:, :2].T.copy()

        def collector() -> Collector:
            table = np.zeros((len(low), len(axis), 3))
            return SimpleNamespace(
                visit=lambda block: isomers.locate(block.with_mobility, low, high, axis),
                collect=lambda located: isomers.add(*located, table.reshape(-1, 3)),
                finish=lambda: {"values": table.astype(np.float32)},
            )

        scope = self._scope.plus(low=low, high=high)
        split = isomers.split(engine.feed.find(engine.feed.finding(scope, "mobilograms", collector)), low, axis)
        found = [
            replace(peaks[at], mz=mz, mobility=(a, b), mobility_centre=top, strength=peaks[at].strength * part, floor=0)
            for at, mz, top, a, b, part in zip(*(each.tolist() for each in split), strict=True)
        ]
        return sorted(sorted(found, key=lambda each: -each.strength)[: limits.CHANNELS], key=lambda each: each.mz)

    def nearby(self) -> Gathering:
        """For a short span, whose blocks may come by any route and in any order."""
        pool, lock = EvidencePool(self._engine.peak_shape, self._grid, dtype=np.float64), threading.Lock()

        def add(block: Block) -> None:
            batch = crop(block.cleaned.batch, *self.read_span)
            prepared = pool.prepare(adjust(batch, self._engine.options.threshold, None), block.rows)
            with lock:
                pool.add(prepared)

        def peaks() -> Peaks:
            found = pool.finish()
            # Rounded, so that the order of adding leaves no trace.
            found |= {name: found[name].astype("f4").astype("f8") for name in ("profile", "contrast")}
            found["table"] = found["table"].astype(np.float32)
            return self._picked(Evidence(**found))

        return Gathering(add, peaks)

    @property
    def read_span(self) -> Range:
        return float(self._grid.knots[0]), float(self._grid.knots[-1])

    def _chosen(self, peaks: Peaks) -> Peaks:
        options = self._engine.options
        peaks = peaks.only(peaks.snr >= (options.snr or 0))
        return peaks.within_ppm(options.ppm) if options.ppm else peaks

    def _picked(self, evidence: Evidence) -> Peaks:
        shape = self._engine.peak_shape
        if self._channels is not None:
            return centroid_picker.channels(evidence, self._grid, self._channels, shape)
        peaks = (profile_picker.in_profiles if shape.step else centroid_picker.in_centroids)(
            evidence, self._grid, shape
        )
        return peaks.only((peaks.mz >= self._span[0]) & (peaks.mz <= self._span[1]))

    def _collector(self) -> Collector:
        engine = self._engine
        shared = shared_values(engine.description) if engine.alignment.shifts is None else None
        pool = EvidencePool(engine.peak_shape, self._grid, shared)

        def visit(block: Block) -> Any:  # not normalized, which would blow up the noise of empty pixels
            return pool.prepare(adjust(block.cleaned.batch, engine.options.threshold, None), block.rows)

        return SimpleNamespace(visit=visit, collect=pool.add, finish=pool.finish)

    @once
    def _channels(self) -> np.ndarray | None:
        found = self._engine.measured.channels(*self._span) if self._engine.alignment.shifts is None else None
        return found if found is not None and len(found) else None

    @once
    def _grid(self) -> Grid:
        shape = self._engine.peak_shape
        if (mz := self._channels) is not None:
            return Grid.of_channels(mz, mz * shape.window(mz) * 1e-6)
        return Grid.fitting(shape, *np.clip(self._span, 1e-6, 1e12))  # no ion lies beyond, but a garbled value may


def _listed(peaks: Peaks) -> list[Peak]:
    rows = zip(*(column.tolist() for column in (as_stated(peaks.mz), *peaks[1:])), strict=True)
    return [Peak(mz, (b - a) / 2, bounds=(a, b), snr=snr, strength=s, floor=floor) for mz, a, b, snr, s, floor in rows]
