"""Every value of one dataset. Images come as `[channel, row]`; `Pixels.image` puts them on the grid."""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np

from msifs.base import activity, cache
from msifs.base.budget import Budget, once
from msifs.base.options import Options
from msifs.engine.mobility import mobility_sums
from msifs.engine.pixels import blocks
from msifs.engine.plan import Plan
from msifs.engine.ranges import Ranges
from msifs.engine.selection import region_names
from msifs.engine.source import BLOCK_POINTS, Source
from msifs.engine.survey import ends
from msifs.readers.detect import Found
from msifs.readers.protocol import Batch, joined, offsets_of
from msifs.resample.binning import Binned, window_sums
from msifs.resample.windows import Window

_SAVED_PEAKS_BYTES = 200 * 10**6

log = logging.getLogger("msifs")


class Engine:
    """Safe to use from many threads, but not from those of the budget's pool."""

    def __init__(self, found: Found, options: Options, budget: Budget, span: tuple[float, float] | None = None) -> None:
        """To get the axis of an earlier engine, whatever has been learnt since, pass its `plan.span`."""
        self.found, self.options, self.budget = found, options, budget
        self.source = source = Source(found, options, budget)
        self.description, self.pixels = source.description, source.pixels
        self.ranges = Ranges(source, lambda survey: self._measured(survey.ends[0], survey.ends[1], survey.dropped))
        self.plan = Plan(source, self.ranges, span)
        self.binning = self.plan.choice.binning
        self.axis, self.dtype = self.binning.axis, np.dtype(options.dtype)
        if surveyed := source.cache.load("ends"):
            self.note_dropped(int(surveyed["dropped"]))

    def bins(self, first: int, last: int) -> np.ndarray:
        out = np.zeros((last - first, len(self.pixels)), self.dtype)

        def use(rows: slice, batch: Batch) -> None:
            self.binning(batch, first, last).fill(out.T[rows], first)

        self.ranges.visit(*self.binning.reach(first, last), use)
        return out

    def windows(self, windows: list[Window]) -> np.ndarray:
        out = np.empty((len(windows), len(self.pixels)), self.dtype)

        def use(rows: slice, batch: Batch) -> None:
            step = 1 + 4 * BLOCK_POINTS // len(batch)
            for first in range(0, len(windows), step):
                out[first : first + step, rows] = self.window_values(windows[first : first + step], rows, batch)

        self.ranges.visit(min(each.low for each in windows), max(each.high for each in windows), use)
        return out

    def window_values(self, windows: list[Window], rows: slice, served: Batch) -> np.ndarray:
        sums = window_sums(served, np.array([each.low for each in windows]), np.array([each.high for each in windows]))
        if gated := [channel for channel, window in enumerate(windows) if window.mobility]:
            sums[gated] = mobility_sums(self.source, rows, [windows[channel] for channel in gated])
        return sums.astype(self.dtype)

    def peaks(self, first: int, last: int) -> np.ndarray:
        """Channels of images/peaks. One pass fills as many as the memory holds, which is usually all."""
        size = max(1, self.budget.capacity * 3 // 4 // (len(self.pixels) * self.dtype.itemsize))
        return from_slabs(lambda start: self._slab(start, size), size, first, last)

    def tic(self) -> np.ndarray:
        return self.ranges.survey().totals[:, 0].astype(self.dtype)

    def binned(self, rows: slice | np.ndarray) -> Binned:
        with self.ranges.request():
            return self.binning(self.source.served(rows))

    def spectra(self, rows: np.ndarray) -> np.ndarray:
        """`[row, bin]`."""
        out = np.zeros((len(rows), len(self.axis)), self.dtype)
        for part in self._parts(rows):
            self.binned(rows[part]).fill(out[part])
        return out

    def spectrum(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        batch, totals, _ = self.source.read(slice(row, row + 1))
        keep = batch.intensity >= (-np.inf if self.options.threshold is None else self.options.threshold)
        return batch.mz[keep], self.source.adjust(batch, lambda: totals).intensity[keep]

    def mean(self) -> np.ndarray:
        return self._summary["mean"]

    def row_offsets(self) -> np.ndarray:
        """Where each row of the sparse table starts."""
        return self._summary["offsets"]

    def table_values(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Bins and values `start:stop` of the sparse table."""

        def make() -> tuple[np.ndarray, np.ndarray]:
            offsets = self.row_offsets()
            first, last = np.searchsorted(offsets, start, "right") - 1, np.searchsorted(offsets, stop)
            rows = np.arange(first, last)
            parts = list(self.budget.map(self.binned, [rows[part] for part in self._parts(rows)]))
            part = slice(start - offsets[first], stop - offsets[first])
            bins, values = (
                joined([each.bins for each in parts], np.int32),
                joined([e.values for e in parts], self.dtype),
            )
            return bins[part].copy(), values[part].copy()

        return self.budget.cached((self, "table", start, stop), make, lambda pair: pair[0].nbytes + pair[1].nbytes)

    def essentials(self) -> dict[str, Any]:
        """What is known at open."""
        description, pixels = self.description, self.pixels
        signs = set() if description.polarity is None else set(np.unique(description.polarity[pixels.spectra]).tolist())
        found = {
            "format": description.format,
            "shape": dict(zip(pixels.dimensions, pixels.shape, strict=True)),
            "pixels": len(pixels),
            "origin": dict(zip("xy", pixels.origin, strict=True)),
            "pixel_size_um": self.plan.pixel_size and list(self.plan.pixel_size),
            "spectrum_type": "profile" if self.plan.choice.profile else "centroid",
            "polarity": " and ".join(name for sign, name in ((1, "positive"), (-1, "negative")) if sign in signs)
            or None,
            "ms_level": 1 if description.ms_level is None else int(description.ms_level[pixels.spectra[0]]),
            "axis": self.plan.choice.summary(),
        }
        if regions := region_names(description):
            found["regions"] = {str(number): name for number, name in regions.items()}
        if len(pixels.shape) == 3:
            names, planes = description.plane_names, pixels.planes.tolist()
            found["planes"] = [names[plane] for plane in planes] if names else planes
        return found

    @property
    def state(self) -> str:
        """Equal for two engines with the same options only if they give the same values."""
        targets = self.plan.windows if self.options.targets else None
        return cache.digest(self.source.cache.path.name, self.plan.key, targets)

    def loses(self, low: float, high: float) -> bool:
        """Whether an axis that should cover all points misses some of this range."""
        return not self.options.mz_range and (low < self.axis.edges[0] or high > self.axis.edges[-1])

    def close(self) -> None:
        self.ranges.close()

    def _slab(self, start: int, size: int) -> np.ndarray:
        windows, options = self.plan.windows[start : start + size], self.options

        def make() -> np.ndarray:
            if len(windows) * len(self.pixels) * self.dtype.itemsize > _SAVED_PEAKS_BYTES:
                return self.windows(windows)
            name = f"images-{cache.digest(windows, options.dtype, options.normalize, options.threshold)}"
            return self.source.cache.arrays(name, lambda: {"values": self.windows(windows)})["values"]

        return self.budget.cached((self, "peaks", start), make, lambda slab: slab.nbytes)

    def _parts(self, rows: np.ndarray | slice) -> list[slice]:
        return blocks(self.plan.row_weights[rows], BLOCK_POINTS)

    @once
    def _summary(self) -> cache.Arrays:
        def read(rows: slice) -> tuple[Binned, tuple[float, float, int]]:
            batch, totals, dropped = self.source.read(rows)
            return self.binning(self.source.adjust(batch, lambda: totals)), (*ends(batch), dropped)

        def build() -> cache.Arrays:
            total, counts, seen = np.zeros(len(self.axis)), [], []
            with (
                self.ranges.request(),
                activity.task(f"Binning {self.description.path.name}", len(self.pixels)) as task,
            ):
                for binned, found in self.budget.map(read, self._parts(slice(None))):
                    binned.add_to(total)
                    counts.append(np.diff(binned.offsets))
                    seen.append(found)
                    task.advance(len(counts[-1]))
            low, high, dropped = np.array(seen).T
            self._measured(low.min(), high.max(), dropped.sum())
            return {"mean": total / len(self.pixels), "offsets": offsets_of(np.concatenate(counts))}

        return self.source.cache.arrays(f"binned-{self.plan.key}", build)

    def _measured(self, low: float, high: float, dropped: Any) -> None:
        """What a whole pass found."""
        self.source.cache.save("ends", {"ends": np.array([low, high]), "dropped": np.array(dropped)})
        self.note_dropped(int(dropped))
        if hasattr(self, "axis") and self.loses(low, high):  # a pass may come first, to find the axis
            self._warn(
                f"points lie from m/z {low:g} to {high:g}, beyond the range that the source "
                "gave, and so beyond the axis; open it again for an axis that covers them"
            )

    def note_dropped(self, count: int) -> None:
        if count:
            self._warn(f"{count:,} points are left out, as they are not finite or their m/z is not above 0")

    def _warn(self, text: str) -> None:
        if text not in self.description.warnings:
            self.description.warnings.append(text)
            log.info("%s: %s", self.description.path, text)


def from_slabs(slab: Callable[[int], np.ndarray], size: int, first: int, last: int) -> np.ndarray:
    """Channels `first:last`, where `slab(start)` has the `size` channels from a multiple of `size`."""
    starts = range(first // size * size, last, size)
    return np.concatenate([slab(start)[max(0, first - start) : last - start] for start in starts])
