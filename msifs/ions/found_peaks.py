"""Runs the pickers on a dataset: on a sample for the quick look, and on every spectrum for all peaks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from msifs.base import cache, limits
from msifs.base.budget import once
from msifs.base.errors import SourceError
from msifs.base.windows import Window
from msifs.engine import Block, Engine, window_bounds
from msifs.ions.abundance import having, statistics
from msifs.peaks import centroid_picker, isomers, profile_picker
from msifs.peaks.centroid_picker import Peaks
from msifs.peaks.evidence import Evidence, EvidencePool, Grid
from msifs.readers.description import shared_values
from msifs.readers.protocol import as_stated
from msifs.spectra.clean import adjust


@dataclass(frozen=True)
class Peak(Window):
    snr: float = np.nan
    strength: float = 0.0  # its sum in the spectra that it was picked from
    floor: float = 0.0  # a pixel has it if its sum is above this
    mobility_centre: float = np.nan


class Picking:
    def __init__(self, engine: Engine, is_likely: Callable[[], bool]) -> None:
        """Where all peaks are likely to be wanted, their evidence may come from the first pass."""
        self._engine, feed = engine, engine.feed
        self._evidence = feed.finding(
            lambda: f"evidence-{self._key}", self._collector, Evidence, lambda: is_likely() and not feed.can_wait
        )

    def quick_look(self, count: int) -> list[Peak]:
        """The strongest."""
        options = self._engine.options
        name = f"quick-{cache.digest(self._key, (options.snr, options.min_frequency, options.ppm), count)}"
        return _listed(Peaks(**self._engine.feed.cache.arrays(name, lambda: self._quick_look(count)._asdict())))

    @once
    def by_mz(self) -> list[Peak]:
        peaks = self._picked(self._engine.feed.find(self._evidence))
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

        def collector() -> Any:
            table = np.zeros((len(low), len(axis), 3))
            return SimpleNamespace(
                visit=lambda block: isomers.locate(block.with_mobility, low, high, axis),
                collect=lambda located: isomers.add(*located, table.reshape(-1, 3)),
                finish=lambda: {"table": table.astype(np.float32)},
            )

        name = f"mobilograms-{cache.digest(low, high, axis.edges, engine.alignment.key)}"
        split = isomers.split(
            engine.feed.find(engine.feed.finding(lambda: name, collector, lambda table: table)), low, axis
        )
        found = [
            replace(peaks[at], mz=mz, mobility=(a, b), mobility_centre=top, strength=peaks[at].strength * part, floor=0)
            for at, mz, top, a, b, part in zip(*(each.tolist() for each in split), strict=True)
        ]
        return sorted(sorted(found, key=lambda each: -each.strength)[: limits.CHANNELS], key=lambda each: each.mz)

    def _quick_look(self, count: int) -> Peaks:
        engine, sample, least = self._engine, self._engine.feed.sample(), self._engine.options.min_frequency
        is_all = len(engine.feed.sample_rows) == np.count_nonzero(engine.pixels.points)
        if engine.is_small and not is_all and (whole := self._evidence_if_intact()):
            peaks = self._picked(whole)
            peaks = peaks.only(statistics(engine, _listed(peaks)).frequency >= least) if least else peaks
        else:
            (collector := self._collector()).collect(collector.visit(sample))
            peaks = self._picked(Evidence(**collector.finish()))
            if least:
                values = engine.sums.of_block(window_bounds(_listed(peaks)), sample)
                present = having(values, peaks.floor, engine.feed.divisors(sample))
                peaks = peaks.only(present / (len(engine.pixels) if is_all else values.shape[1]) >= least)
        return peaks.strongest(count)

    def _evidence_if_intact(self) -> Evidence | None:
        """A damaged spectrum fails the reads that need it, but not the quick look, which a sample can serve."""
        try:
            return self._engine.feed.find(self._evidence)
        except SourceError as error:
            self._engine.check()
            if isinstance(error.__cause__, OSError):  # the disk's fault, which may pass
                raise
            return None

    def _picked(self, evidence: Evidence) -> Peaks:
        options, shape, edges = self._engine.options, self._engine.peak_shape, self._engine.axis.edges
        if self._channels is None:
            pick = profile_picker.in_profiles if shape.step else centroid_picker.in_centroids
            peaks = pick(evidence, self._grid, shape)
            peaks = peaks.only((peaks.snr >= options.snr) & (peaks.mz >= edges[0]) & (peaks.mz <= edges[-1]))
        else:
            peaks = centroid_picker.channels(evidence, self._grid, self._channels, shape)
        return peaks.within_ppm(options.ppm) if options.ppm else peaks

    def _collector(self) -> Any:
        engine = self._engine
        shared = shared_values(engine.description) if engine.alignment.shifts is None else None
        pool = EvidencePool(engine.peak_shape, self._grid, shared)

        def visit(block: Block) -> Any:  # not normalized, which would blow up the noise of empty pixels
            return pool.prepare(adjust(block.cleaned.batch, engine.options.threshold, None))

        return SimpleNamespace(visit=visit, collect=pool.add, finish=pool.finish)

    @once
    def _channels(self) -> np.ndarray | None:
        engine = self._engine
        found = engine.measured.channels(*engine.axis.edges[[0, -1]]) if engine.alignment.shifts is None else None
        return found if found is not None and len(found) else None

    @once
    def _grid(self) -> Grid:
        shape, edges = self._engine.peak_shape, self._engine.axis.edges
        if (mz := self._channels) is not None:
            return Grid.of_channels(mz, mz * shape.window(mz) * 1e-6)
        return Grid.fitting(shape, *edges[[0, -1]].clip(1e-6, 1e12))  # no ion lies beyond, but a garbled value may

    @once
    def _key(self) -> str:
        parts = self._grid.knots, self._grid.places, *self._engine.peak_shape.arrays().values()
        return cache.digest(*parts, self._engine.alignment.key, self._engine.options.threshold)


def _listed(peaks: Peaks) -> list[Peak]:
    rows = zip(*(column.tolist() for column in (as_stated(peaks.mz), *peaks[1:])), strict=True)
    return [Peak(mz, (b - a) / 2, bounds=(a, b), snr=snr, strength=s, floor=floor) for mz, a, b, snr, s, floor in rows]
