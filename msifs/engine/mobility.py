"""Sums along ion mobility: the heat map, and a window's mobilogram."""

from typing import cast

import numpy as np

from msifs.base import cache
from msifs.base.budget import once
from msifs.base.scope import CHOICE_OF_IONS, SCALING
from msifs.base.windows import Window
from msifs.engine.feed import Feed
from msifs.engine.reading.blocks import Block
from msifs.engine.reading.router import Router
from msifs.engine.reading.source import Source
from msifs.engine.reading.survey import Finding
from msifs.readers.description import require_mobility
from msifs.readers.protocol import EventReader
from msifs.spectra.axis import Axis
from msifs.spectra.binning import heat_sums
from msifs.spectra.clean import adjust

_MOBILITY_BINS, _MZ_BINS = 256, 2048
_PICKING_CELLS = 512
_MOST_DISTINCT = 10_000  # 1/K0 values; more than that are no scans


class Mobility:
    heat_bins = _MOBILITY_BINS  # the length of `axis`, which takes a sample to know

    def __init__(self, source: Source, router: Router, feed: Feed, axis: Axis) -> None:
        self._source, self._feed, self._axis = source, feed, axis
        # With a whole index, it is made from that, if ever it is asked for.
        self._heat_map: Finding[np.ndarray] = feed.finding(
            feed.scope.without(*CHOICE_OF_IONS, *SCALING),
            "heat",
            lambda: _HeatCollector(self.axis, self.heat_mz),
            rides_along=lambda: source.description.has_mobility and not router.builder.will_be_whole,
        )

    @once
    def heat_mz(self) -> Axis:
        edges = self._axis.edges[np.unique(np.linspace(0, len(self._axis), _MZ_BINS + 1).astype(int))]
        return Axis(edges, (edges[:-1] + edges[1:]) / 2)

    @once
    def axis(self) -> Axis:
        """The outer bins are open-ended, so that no point is lost to a range that came from a sample."""
        limits = self._source.options.mobility
        if limits is None:
            seen = np.append(_sampled_mobilities(self._source), self._source.description.mobility_range or [])
            low, high = (seen.min(), seen.max()) if len(seen) else (0.0, 2.0)
            limits = low - 0.02 * (high - low) - 1e-3, high + 0.02 * (high - low) + 1e-3
        return Axis.regular("constant", *limits, _MOBILITY_BINS)

    def heat_map(self) -> np.ndarray:
        """The stored intensities of all pixels, summed on `axis` and `heat_mz`."""
        return self._feed.find(self._heat_map)

    def mobilogram(self, window: Window, chosen: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """It has a value for each scan, or for each bin of `axis` where there are no scans."""
        require_mobility(self._source.description)
        scans, limits = _scans(self._source), self._source.options.mobility or (-np.inf, np.inf)
        bins, span = self.axis if len(scans) > _MOST_DISTINCT else None, (window.low, window.high)
        scans = bins.centres if bins else scans[(scans >= limits[0]) & (scans <= limits[1])]
        parts = {-1: (scans, np.zeros(len(scans)))}

        def use(block: Block) -> None:
            batch = adjust(block.within(span).with_mobility, self._source.options.threshold, self._feed.divisors(block))
            assert batch.mobility is not None
            keep = (batch.mz >= max(span[0], 5e-324)) & (batch.mz <= span[1])
            keep &= np.isfinite(batch.intensity + batch.mobility)
            keep = keep if chosen is None else keep & chosen[block.rows][batch.owners()]
            mobility = batch.mobility[keep]
            if bins:
                mobility = bins.centres[np.searchsorted(bins.edges[1:-1], mobility, "right")]
            parts[cast(slice, block.rows).start] = _summed(mobility, batch.intensity[keep])

        self._feed.visit([span], use, with_mobility=True)
        return _summed(*map(np.concatenate, zip(*(parts[row] for row in sorted(parts)), strict=True)))

    def scan_axis(self) -> Axis:
        """Cells of equally many scans, as any others would show a comb."""
        scans = _scans(self._source)
        if not 2 <= len(scans) <= _MOST_DISTINCT:
            low, high = (scans[0], scans[-1]) if len(scans) else (0.0, 2.0)
            return Axis.regular(
                "constant", low - 0.01 - 0.05 * (high - low), high + 0.01 + 0.05 * (high - low), _PICKING_CELLS
            )
        starts = np.arange(0, len(scans), -(-len(scans) // _PICKING_CELLS))
        return Axis(
            Axis.native(scans).edges[[*starts, -1]], np.add.reduceat(scans, starts) / np.diff([*starts, len(scans)])
        )


class _HeatCollector:
    def __init__(self, mobility: Axis, mz: Axis) -> None:
        self._axes, self._total = (mobility, mz), np.zeros((len(mobility), len(mz)))

    def visit(self, block: Block) -> np.ndarray:
        return heat_sums(block.with_mobility, *self._axes)

    def collect(self, result: np.ndarray) -> None:
        self._total += result

    def finish(self) -> cache.Arrays:
        return {"values": self._total}


def _scans(source: Source) -> np.ndarray:
    """The distinct values of 1/K0, ascending."""
    reader = source.reader
    if isinstance(reader, EventReader) and len(found := reader.scan_mobilities(source.pixels.spectra)):
        return found
    return np.unique(_sampled_mobilities(source))


def _summed(mobility: np.ndarray, intensity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct = np.unique(mobility)
    return distinct, np.bincount(np.searchsorted(distinct, mobility), intensity, len(distinct)).astype(np.float64)


def _sampled_mobilities(source: Source) -> np.ndarray:
    seen = source.sample().with_mobility.mobility
    assert seen is not None
    return seen[np.isfinite(seen)]
