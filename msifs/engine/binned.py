"""Values on the mass axis: the cube's images and spectra, and the sparse table."""

import numpy as np

from msifs.base import cache
from msifs.base.budget import once
from msifs.base.ragged import joined, partition
from msifs.base.scope import CHOICE_OF_IONS
from msifs.engine.feed import Feed
from msifs.engine.mean_spectrum import MeanAndMax, MeanCollector
from msifs.engine.reading.blocks import Block
from msifs.engine.reading.router import Router
from msifs.engine.reading.source import BLOCK_POINTS, CHEAP_VALUES, Source
from msifs.spectra.binning import Binning


class Bins:
    def __init__(self, source: Source, router: Router, feed: Feed, binning: Binning) -> None:
        self._source, self._router, self._feed, self._binning = source, router, feed, binning
        self._scope = feed.scope.without(*CHOICE_OF_IONS)
        self._of_all = feed.finding(self._scope, "mean", self._collector, MeanAndMax, lambda: True)

    def images(self, first: int, last: int) -> np.ndarray:
        """`[bin, row]`."""
        out = np.zeros((last - first, len(self._source.pixels)), self._binning.dtype)
        span = self._binning.reach(first, last)

        def use(block: Block) -> None:
            self._binning.fill(self._feed.served(block, span), out.T[block.rows], first)

        self._feed.visit([span], use)
        return out

    def spectra(self, rows: np.ndarray) -> np.ndarray:
        """`[row, bin]`."""
        out = np.zeros((len(rows), len(self._binning.axis)), self._binning.dtype)
        with self._router.passes.request():
            for part in partition(self.row_weights[rows], BLOCK_POINTS):
                self._binning.fill(self._feed.served(self._feed.read(rows[part])), out[part])
        return out

    def mean_and_max(self, chosen: np.ndarray | None = None, divisors: np.ndarray | None = None) -> MeanAndMax:
        """Of all rows, or of those in a mask, each of which may have a further divisor."""
        if chosen is None or (chosen.all() and divisors is None):
            return self._feed.find(self._of_all)
        collector = self._collector(chosen, divisors)
        self._feed.scan(collector.visit, collector.collect, chosen)
        return MeanAndMax(**collector.finish())

    def mean(self) -> np.ndarray:
        return self.mean_and_max().mean

    def row_offsets(self) -> np.ndarray:
        """Where each row of the sparse table starts."""
        return self.mean_and_max().offsets

    def table_values(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Bins and values `start:stop` of the sparse table."""

        def make() -> tuple[np.ndarray, np.ndarray]:
            offsets = self.row_offsets()
            rows = slice(int(np.searchsorted(offsets, start, "right")) - 1, int(np.searchsorted(offsets, stop)))
            with self._router.passes.request():
                pieces = [self._binning(self._feed.served(each)) for each in self._feed.whole(rows, self.row_weights)]
            wanted = slice(start - offsets[rows.start], stop - offsets[rows.start])
            bins = joined([each.bins for each in pieces], np.int32)[wanted].copy()
            return bins, joined([each.values for each in pieces], self._binning.dtype)[wanted].copy()

        return self._source.budget.cached((self, start, stop), make, lambda pair: pair[0].nbytes + pair[1].nbytes)

    @once
    def values_per_point(self) -> float:
        """How many values of the binned table a point gives, going by the sample."""
        source = self._source

        def build() -> cache.Arrays:
            sample, binning = self._feed.served(self._feed.sample()), self._binning
            parts = partition(np.full(len(sample), len(binning.axis)), CHEAP_VALUES // 4)
            return {"values": np.array(sum(len(binning(sample.spectra(part)).bins) for part in parts))}

        points = source.pixels.points[source.sample_rows].sum()
        return float(self._scope.arrays("density", build)["values"]) / max(int(points), 1)

    @once
    def row_weights(self) -> np.ndarray:
        """For each row, about the larger of its points and its binned values."""
        spread = max(1.0, self.values_per_point) if self._binning.step else 1.0
        return (self._source.pixels.points * spread).astype(np.int64)

    @property
    def is_cheap(self) -> bool:
        """Whether the whole table can be made at once."""
        return self._source.is_small and self.row_weights.sum() <= CHEAP_VALUES

    def _collector(self, chosen: np.ndarray | None = None, divisors: np.ndarray | None = None) -> MeanCollector:
        return MeanCollector(self._feed.served, self._binning, self.row_weights, chosen, divisors)
