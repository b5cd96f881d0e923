"""A dataset's ions: its targets, or else its peaks."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from msifs.base import cache
from msifs.base.budget import once
from msifs.base.errors import OptionError
from msifs.base.ragged import from_slabs
from msifs.base.windows import Window
from msifs.documents.target_lists import read_targets
from msifs.engine import Engine, window_bounds
from msifs.ions.abundance import statistics
from msifs.ions.found_peaks import Peak, Picking
from msifs.ions.widths import Widths

NO_PEAKS = (
    "no peaks were found: nothing stands out of the noise and recurs across pixels (see --snr and --min-frequency)"
)


_SAVED_IMAGES_BYTES = 200 * 10**6


class Catalogue:
    def __init__(self, engine: Engine) -> None:
        self.engine, self.widths, options = engine, Widths(engine), engine.options
        self.targets: list[Window] = list(engine.transitions.channels)
        if options.targets:
            self._read_targets(Path(options.targets))
        if mz := options.normalize_to:
            engine.normalize_to(Window.around(mz, self.widths.ppm_at(mz), None))
        self._picking = Picking(engine, lambda: not self.targets)
        if options.peaks == "all":
            _ = self.channels  # now, while the user sees the progress

    @property
    def state(self) -> str:
        """As the engine's, with the targets."""
        return cache.digest(self.engine.state, self.targets)

    @once
    def channels(self) -> Sequence[Window]:
        """Those of images/peaks."""
        if self.targets or (count := self.engine.options.peaks) == "all":
            return self.targets or self.all()
        return self._said(self._picking.quick_look(int(count)))

    def all(self, by_mobility: bool = True) -> Sequence[Window]:
        """In m/z order: the targets, or the peaks of all spectra."""
        if self.targets:
            return sorted(self.targets, key=lambda each: each.mz)
        engine = self.engine
        peaks = self._picking.by_mobility if by_mobility and engine.description.has_mobility else self._picking.by_mz
        if least := engine.options.min_frequency:
            frequencies = statistics(engine, peaks).frequency
            peaks = [each for each, frequency in zip(peaks, frequencies, strict=True) if frequency >= least]
        return self._said(peaks)

    def required(self) -> Sequence[Window]:
        """`all`, for what cannot do without."""
        if not (windows := self.all()):
            raise OptionError(f"{self.engine.description.path}: {NO_PEAKS}")
        return windows

    def images(self, first: int, last: int) -> np.ndarray:
        """Of `channels`. As many are made at once as the memory holds, which is usually all."""
        engine = self.engine
        size = max(1, engine.budget.capacity * 3 // 4 // (len(engine.pixels) * engine.dtype.itemsize))
        return from_slabs(lambda start: self._slab(start, size), size, first, last)

    def notes(self) -> dict[str, list[str]]:
        """The warnings and the assumptions, with what a pass has shown so far."""
        self.widths.note_drift()
        self.engine.update_notes()
        if not len(self.engine.peak_shape.clusters.mz) and not self.engine.peak_shape.peaks_used:
            _ = self.channels  # it says so if there are none
        return self.engine.notes.report()

    def _read_targets(self, path: Path) -> None:
        engine, notes, edges = self.engine, self.engine.notes, self.engine.axis.edges
        named = {each.name: each for each in self.targets}
        listed = [
            each.window or Window(each.mz, each.mz * self.widths.target_ppm(each.mz) * 1e-6, each.name, each.mobility)
            for each in read_targets(path, engine.options.adduct or (), notes.assume, notes.warn)
        ]
        self.targets = [named.get(each.name, each) for each in listed]
        if not engine.description.has_mobility and any(window.mobility for window in self.targets):
            raise OptionError(f"{path}: has mobility ranges, but {engine.description.path} has no ion mobility")
        own = [each for each in listed if each.name not in named]
        if outside := [each for each in own if each.high < edges[0] or each.low > edges[-1]]:
            notes.warn(
                f"{len(outside):,} targets lie outside the axis, m/z {edges[0]:g} to {edges[-1]:g}; "
                f"the first is {outside[0].mz:g}"
            )

    def _slab(self, start: int, size: int) -> np.ndarray:
        engine, windows = self.engine, self.channels[start : start + size]

        def make() -> np.ndarray:
            if len(windows) * len(engine.pixels) * engine.dtype.itemsize > _SAVED_IMAGES_BYTES:
                return engine.sums.images(windows)
            name = f"images-{cache.digest(window_bounds(windows), engine.options.dtype, engine.feed.key)}"
            return engine.feed.cache.arrays(name, lambda: {"values": engine.sums.images(windows)})["values"]

        return engine.budget.cached((self, start), make, lambda slab: slab.nbytes)

    def _said(self, peaks: list[Peak]) -> list[Peak]:
        if not peaks:
            self.engine.notes.warn(NO_PEAKS)
        return peaks
