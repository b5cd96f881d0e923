"""The engine's front. Values come by row, such as `[channel, row]`; `Pixels.image` puts them on the grid."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from msifs.base.budget import Budget, once
from msifs.base.options import FILES, Options, is_inline, provenance
from msifs.base.text import printable
from msifs.base.windows import Range, Window
from msifs.engine.binned import Bins
from msifs.engine.feed import Feed
from msifs.engine.mobility import Mobility
from msifs.engine.reading.blocks import EVERYTHING, Block
from msifs.engine.reading.router import Router
from msifs.engine.reading.source import Source
from msifs.engine.reading.survey import RowCollector
from msifs.engine.settings import Settings
from msifs.engine.sums import WindowSums, window_bounds
from msifs.engine.transitions import Transitions
from msifs.peaks.shape import PeakShape
from msifs.peaks.spectrum_type import Kind
from msifs.readers.detect import DatasetPath
from msifs.readers.protocol import as_stated
from msifs.selection.served import Placing
from msifs.spectra.clean import Totals, clean

_PASS_S_PER_POINT = 2e-8


class Engine:
    """Safe to use from many threads, but not from those of the budget's pool."""

    def __init__(
        self,
        found: DatasetPath,
        options: Options,
        budget: Budget,
        span: Range | None = None,
        placing: Placing | None = None,
    ) -> None:
        """`span` is the m/z range that an automatic axis covers; by default the data's."""
        self.found, self.options, self.budget, self.dtype = found, options, budget, np.dtype(options.dtype)
        self._source = source = Source(found, options, budget, placing)
        self._router = router = Router(source)
        settings = Settings(source, router, span)
        self._corrections, self._stated = settings.corrections, settings.stated
        # What was opened, and what its sample shows.
        self.selection, self.notes = source.selection, source.notes
        self.description, self.pixels = source.description, source.pixels
        self.points, self.is_small = source.points, source.is_small
        self.measured, self.alignment, self.profiles = settings.measured, settings.alignment, settings.profiles
        self.choice, self.axis, self.span = settings.choice, settings.choice.binning.axis, settings.span
        self._noted = -1
        # Values.
        self.feed = Feed(source, router, self._corrections, self.axis)
        self.transitions = Transitions(source, self._stated.of_spectra)
        self.sums = WindowSums(source, self.feed, self.transitions)
        self.bins = Bins(source, router, self.feed, self.choice.binning)
        self.mobility = Mobility(source, router, self.feed, self.axis)
        # The source as it is stored. Use `reader` only within `reading`.
        self.reader, self.reading, self.check = source.whole_reader, source.reading, source.check
        self.is_quick, self.without_indexing, self.close = router.is_quick, router.without_indexing, router.close

    def normalize_to(self, reference: Callable[[], Window]) -> None:
        """With that option, this must come before any value. `reference` may use the sample, but no pass."""
        self._corrections.find_reference = reference

    @once
    def peak_shape(self) -> PeakShape:
        """A baseline does not change it."""
        is_changed = self.alignment.shifts is not None or self.options.smooth
        return self.measured.shape(self._corrections.steps.corrected if is_changed else None)

    @property
    def state(self) -> str:
        """Of its source and options. The reference ion's window is not part of it: a study may not know that yet."""
        return self.feed.scope.without("reference").key

    @property
    def sources(self) -> list[Path]:
        """All that it reads, which no output may replace or enter."""
        description, optical = self.description, self.selection.extent.optical
        photos = [description.slide.photo, *description.slide.other_photos] if description.slide else []
        given = [each for name in FILES if not is_inline(each := getattr(self.options, name))]
        found = [description.path, *description.files, *photos, optical and optical.image, *given]
        return [Path(each) for each in found if each]

    def provenance(self) -> dict[str, str]:
        """How its values are made, with the warnings so far, for a file's metadata."""
        warnings = "\n".join(map(printable, self.notes.report()["warnings"]))
        polarity = self.selection.polarity() or ""
        return provenance(self.description.path.name, self.options) | {"polarity": polarity, "warnings": warnings}

    def totals(self) -> Totals:
        return self._router.find(self._router.totals).of(slice(None))

    def corrected_totals(self) -> Totals:
        """After smoothing and the baseline."""
        if not self.profiles.steps:
            return self.totals()
        size = len(self.pixels), len(Totals._fields)
        collector = partial(RowCollector, size, lambda block: np.column_stack(clean(block.cleaned.batch).totals))
        return Totals(*self.feed.find(self.feed.finding(self.feed.scope, "corrected-totals", collector)).T)

    def tic(self) -> np.ndarray:
        return self.totals().sum.astype(self.dtype)

    def stated_tic(self) -> np.ndarray | None:
        """What the file states for each row; NaN where it has nothing, and None if that is everywhere."""
        return self.transitions.stated_tic if self.transitions.channels else self._stated.of_rows

    def fill_tic(self, out: np.ndarray) -> None:
        """As the spectra arrive."""

        def use(block: Block) -> None:
            out[block.rows] = block.cleaned.totals.sum

        if self._router.totals.known:
            out[:] = self.totals().sum
        else:
            self._router.visit([EVERYTHING], use, needs=[self._router.totals])

    def spectrum(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        stored = (block := self.feed.read(slice(row, row + 1))).cleaned.batch
        keep = stored.intensity >= (-np.inf if self.options.threshold is None else self.options.threshold)
        return as_stated(stored.mz[keep]), self.feed.served(block).intensity[keep]

    def rehearse(self) -> None:
        """Sums a window of the sample, with and without a gate, so that no answer waits for those kernels."""
        gates = [None, (0.0, np.inf)][: 1 + self.description.has_mobility]
        windows = [Window(float(np.median(self.axis.centres)), 1.0, mobility=gate) for gate in gates]
        self.sums.of_block(window_bounds(windows), self.feed.sample())

    @once
    def scanned(self) -> Range:
        """The m/z range that was measured, as far as the file or the data shows an end to it."""
        description, stated = self.description, self.description.scan_range
        if stated is not None and np.isfinite(own := stated[self.pixels.spectra]).all():
            return float(own[:, 0].min()), float(own[:, 1].max())
        if description.mz_range and description.format != "imzML":  # that may be of the points alone
            return description.mz_range
        if not len(mz := self.feed.sample().cleaned.batch.mz):
            return 0, np.inf
        # Noise or a profile fills a range up to its end. Beyond a last lone peak, there may only have been no ion.
        low, high = self.span or (mz.min(), mz.max())
        filled = np.histogram(mz, 400, (low, high))[0] > 0
        return low if filled[:20].mean() > 0.7 else 0, high if filled[-20:].mean() > 0.7 else np.inf

    def loses(self, low: float, high: float) -> bool:
        """Whether an axis that should cover all points misses some of this range."""
        return not self.options.mz_range and (low < self.axis.edges[0] or high > self.axis.edges[-1])

    def update_notes(self) -> None:
        """With what a pass has shown so far."""
        if self._noted == (known := self._router.survey.known):
            return
        self._corrections.add_notes()
        self._stated.add_notes(self.measured.kind is Kind.PROFILE)
        if totals := self._router.totals.known:
            self.note_dropped(int(totals.dropped))
            if self.loses(*self.alignment.as_corrected(totals.ends.tolist())):
                low, high = min(totals.ends[0], self.axis.edges[0]), max(totals.ends[1], self.axis.edges[-1])
                self.notes.warn(
                    f"points lie from m/z {totals.ends[0]:g} to {totals.ends[1]:g}, beyond the axis, which came from "
                    f"the file and a sample; --mz-range {np.floor(low) or low:g} {np.ceil(high):g} covers them"
                )
        self._noted = known

    def note_dropped(self, count: int) -> None:
        if count:
            self.notes.warn(f"{count:,} points are left out, as they are not finite or their m/z is not above 0")

    def status(self) -> dict[str, Any]:
        return {"spectra_decoded": self._source.decoded, "index": self._router.builder.status}

    def seconds_for_tic(self) -> float:
        source = self._source
        return 0 if self._router.totals.known else source.speed().seconds(source.size) + self.points * _PASS_S_PER_POINT

    def slices_well(self) -> bool:
        """Whether the spectra are on one axis, and stay quick to take slices of."""
        if (source := self._source).shared_axis is None or self.profiles.steps:
            return False
        # The first pass leaves it in the system's cache, if it fits. A share may not keep it there.
        stays = source.size < psutil.virtual_memory().available / 2 and source.speed().seconds_per_read < 1e-3
        return self._router.is_indexed or source.is_cached() or (stays and not source.speed().is_slow)
