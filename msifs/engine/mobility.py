"""What needs each point's 1/K0: windows with a mobility range, the heat map, and raw events."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from msifs.base import activity
from msifs.base.budget import once
from msifs.base.errors import OptionError
from msifs.engine.pixels import blocks
from msifs.engine.selection import isolating
from msifs.engine.source import BLOCK_POINTS, Source
from msifs.readers.protocol import EventReader
from msifs.resample.axis import Axis
from msifs.resample.binning import window_sums
from msifs.resample.clean import clean
from msifs.resample.windows import Window

Range = tuple[float, float]
_MOBILITY_BINS, _MZ_BINS = 256, 2048


def mobility_sums(source: Source, rows: slice, windows: list[Window]) -> np.ndarray:
    """`[window, row]`, each window from the points in its own mobility range."""
    stored = source.with_mobility(rows)
    totals = source.read(rows).totals if source.options.normalize != "none" else np.empty(0)
    order = np.argsort(stored.mz, kind="stable")
    mz, out = stored.mz[order], np.empty((len(windows), len(stored)))
    for channel, window in enumerate(windows):
        points = np.sort(order[np.searchsorted(mz, window.low) : np.searchsorted(mz, window.high, "right")])
        near = stored.take(points, np.searchsorted(points, stored.offsets)).within_mobility(window.mobility)
        batch = source.adjust(clean(near).batch, lambda: totals)
        out[channel] = window_sums(batch, np.array([window.low]), np.array([window.high]))[0]
    return out


class HeatMap:
    """The stored intensities of all pixels, summed by 1/K0 and m/z."""

    def __init__(self, source: Source, axis: Axis) -> None:
        self._source = source
        starts = np.unique(np.linspace(0, len(axis), _MZ_BINS + 1).astype(int))
        edges = axis.edges[starts]
        self.mz = Axis(edges, (edges[:-1] + edges[1:]) / 2)
        self.shape = _MOBILITY_BINS, len(self.mz)

    @once
    def mobility(self) -> Axis:
        """The outer bins are open-ended, so that no point is lost to a range that came from a sample."""
        source = self._source
        limits = source.options.mobility
        if limits is None:
            seen = source.with_mobility(source.sample_rows).mobility
            assert seen is not None
            seen = np.append(seen[np.isfinite(seen)], source.description.mobility_range or [])
            low, high = (seen.min(), seen.max()) if len(seen) else (0.0, 2.0)
            limits = low - 0.02 * (high - low) - 1e-3, high + 0.02 * (high - low) + 1e-3
        return Axis.regular("constant", *limits, _MOBILITY_BINS)

    @once
    def values(self) -> np.ndarray:
        source, inner = self._source, self.mobility.edges[1:-1]

        def of_block(rows: slice) -> np.ndarray:
            batch = source.with_mobility(rows)
            on_axis = (batch.mz >= self.mz.edges[0]) & (batch.mz <= self.mz.edges[-1])
            assert batch.mobility is not None
            keep = on_axis & np.isfinite(batch.intensity) & np.isfinite(batch.mobility)
            line = np.searchsorted(inner, batch.mobility[keep], "right")
            cells = line * len(self.mz) + np.searchsorted(self.mz.edges[1:-1], batch.mz[keep], "right")
            return np.bincount(cells, batch.intensity[keep], self.shape[0] * self.shape[1])

        total = np.zeros(self.shape)
        with activity.task("Summing the heat map", len(source.blocks)) as task:
            for part in source.budget.map(of_block, source.blocks):
                total += part.reshape(self.shape)
                task.advance()
        return total


def events(
    source: Source,
    frames: Any,
    pixels: Any,
    isolation: Range | None,
    ranges: dict[str, Range],
) -> Iterator[dict[str, np.ndarray]]:
    """Columns of detector events, in pieces and in the order of frames. There is at least one piece."""
    description, reader, grid = source.description, source.reader, source.pixels
    if not isinstance(reader, EventReader):
        raise OptionError(f"{description.path}: has no raw detector events; only timsTOF TDF runs do")
    wanted = np.zeros(len(description.x), bool)
    wanted[grid.spectra] = True
    # Frames and windows name MS/MS frames themselves, so they look past the MS level that is served by default.
    if (frames is not None or isolation) and pixels is None and not source.options.ms_level:
        wanted = source.selected_at_any_level
    if pixels is not None:
        rows = np.array([grid.row_at(*pixel) for pixel in pixels], np.int64)
        wanted = wanted & np.isin(np.arange(len(wanted)), grid.members(rows)[0])
    if frames is not None:
        numbers = description.columns()["frame"]
        if isinstance(frames, range) and frames.step == 1:
            wanted = wanted & (numbers >= frames.start) & (numbers < frames.stop)
        elif len(unknown := np.setdiff1d(frames, numbers[wanted])):
            raise OptionError(f"{description.path}: frame {unknown[0]} is missing, damaged or not selected")
        else:
            wanted = wanted & np.isin(numbers, frames)
    if isolation:
        wanted = wanted & isolating(description, *isolation)
    spectra = np.flatnonzero(wanted)

    def read(part: slice) -> dict[str, np.ndarray]:
        with source.reading(len(spectra[part])):
            columns = reader.read_events(spectra[part], isolation)
        owner = columns.pop("spectrum")
        if not description.timeline:
            columns |= {"x": description.x[owner] - grid.origin[0], "y": description.y[owner] - grid.origin[1]}
        keep = np.ones(len(owner), bool)
        for name, limits in ranges.items():
            keep &= (columns[name] >= limits[0]) & (columns[name] <= limits[1])
        return {name: column[keep] for name, column in columns.items()}

    return source.budget.map(read, blocks(description.points[spectra], BLOCK_POINTS // 2) or [slice(0, 0)])
