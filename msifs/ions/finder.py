"""Finds ions in one dataset: which peaks to hold them against, and their images from the same pass."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from msifs.base.budget import once
from msifs.base.errors import SourceError
from msifs.base.windows import Range, Window
from msifs.engine import Block, Engine, window_bounds
from msifs.ions import meaning
from msifs.ions.found_peaks import Picking
from msifs.ions.ion import IonWindow
from msifs.ions.widths import Widths
from msifs.peaks.centroid_picker import Peaks
from msifs.peaks.offsets import offset_ppm
from msifs.spectra.clean import ends

_FEW_IONS = 32  # so many get a look of their own at a large source; for more, all its peaks are picked
_LOOK_SIGMAS = 100  # to either side, for the noise around a peak
_WIDEST_PEAK = 4  # usual windows
_CLEAR_SNR = 10


class Finder:
    def __init__(self, engine: Engine, picking: Picking, listed: Sequence[float]) -> None:
        """`listed` has the masses of the targets."""
        self._engine, self._widths, self._on_axis, self._listed = engine, Widths(engine), picking, listed
        self.offset_in_study: Callable[[Sequence[float]], float] = lambda _: 0.0

    @once
    def picking(self) -> Picking:
        """--mz-range crops the axis, but an ion may be asked for anywhere."""
        engine = self._engine
        if not engine.options.mz_range:
            return self._on_axis
        low, high = ends(engine.feed.sample().cleaned.batch)
        return Picking(engine, (min(0.99 * low, engine.axis.edges[0]), max(1.01 * high, engine.axis.edges[-1])))

    def sampled_masses(self, count: int | None = None) -> np.ndarray:
        """Of the sample's peaks, or of its strongest. Whoever reads a source that is all damage will hear of it."""
        try:
            return self.picking.sampled.strongest(count or len(self.picking.sampled.mz)).mz
        except SourceError:
            return np.empty(0)

    @once
    def offset_in_list(self) -> float | None:
        return self.offset_shown_by(self._listed)

    def offset_shown_by(self, masses: Sequence[float]) -> float | None:
        if len(masses) < 2:
            return None
        usual = self._engine.measured.table_ppm
        return offset_ppm(np.array(masses), self.sampled_masses(), usual, meaning.MOST_OFFSET_PPM)

    def offset(self, masses: Sequence[float]) -> float:
        """In ppm, for these masses together."""
        return self.offset_in_study(masses) if self.offset_in_list is None else self.offset_in_list

    def settled(self, windows: Sequence[Window], peaks: Peaks, offset: float | None = None) -> list[Window]:
        """Without an `offset`, each gets its own."""

        def settle(ion: IonWindow) -> IonWindow:
            if ion.unmeasured:
                return replace(ion, is_settled=True, doubt=self.why_unmeasured(ion))
            own = self.offset([ion.mz]) if offset is None else offset
            return meaning.settle(ion, peaks, self._widths.reach_ppm(ion.mz), own, self._widths)

        return [settle(each) if isinstance(each, IonWindow) and not each.is_settled else each for each in windows]

    def find(self, windows: Sequence[Window]) -> list[Window]:
        """`measure` without the images, and so without a pass where that can be."""
        if self._need_a_look(windows):
            return self.measure(windows)[0]
        return self.settled(windows, self.picking.at_hand)

    def measure(self, windows: Sequence[Window], out: Any = None) -> tuple[list[Window], np.ndarray]:
        """The settled windows, and their images as `[window, row]`. `out` is filled as the values arrive."""
        engine, picking, unclear = self._engine, self.picking, self._need_a_look(windows)
        needs_all = len(unclear) > _FEW_IONS or (
            engine.is_small and not picking.sample_is_all and any(map(_is_open, windows))
        )
        if unclear and not needs_all:
            found, images = self._after_a_look(windows, unclear, out)
        elif needs_all and picking.evidence.known is None:
            of = self._keeping(windows, {}, out, picking.evidence)
            images = of(found := self.settled(windows, picking.whole))
        else:
            found = (
                self.settled(windows, picking.whole if needs_all else picking.at_hand)
                if any(map(_is_open, windows))
                else list(windows)
            )
            images = engine.sums.images(found, out)
        if out is not None:
            out[:] = images
        return [self._with_values(each, values) for each, values in zip(found, images, strict=True)], images

    def why_unmeasured(self, window: Window, values: np.ndarray | None = None) -> str:
        """Why a window's values do not mean that an ion is absent, if they do not."""
        engine = self._engine
        if window.unmeasured:
            own, sign = engine.selection.polarity(), getattr(window, "polarity", "")
            cause = (
                f"it is a {sign} ion, and the run is in {own} mode"
                if own and sign not in own
                else "the run has no such transition"
            )
            return f"{window.name or f'm/z {window.mz:g}'} was not measured: {cause}"
        # --mz-range crops the axis, but windows still reach all measured points.
        low, high = (
            (engine.description.mz_range or (0, np.inf)) if engine.options.mz_range else engine.axis.edges[[0, -1]]
        )
        if (window.high < low or window.low > high) and (values is None or not values.any()):
            return f"m/z {window.mz:g} was not measured: the data reaches only from {low:g} to {high:g}"
        return ""

    def _with_values(self, window: Window, values: np.ndarray) -> Window:
        if not isinstance(window, IonWindow) or values.any():
            return window
        doubt = self.why_unmeasured(window, values) or window.doubt or meaning.blank(window, self.picking.at_hand)
        return replace(window, doubt=doubt)

    def _need_a_look(self, windows: Sequence[Window]) -> list[int]:
        """Those that the sample of a large source cannot settle, since it may lack an ion that few pixels have."""
        if self._engine.is_small or self.picking.sample_is_all:
            return []
        sought = [at for at, each in enumerate(windows) if _is_sought(each) and not self.why_unmeasured(each)]
        return [at for at in sought if not self._is_clear(windows[at].mz)]

    def _is_clear(self, mz: float) -> bool:
        """A look at profiles costs much, and within its own width no other peak can hide from a strong one."""
        if not (shape := self._engine.peak_shape).step:
            return False
        peaks = self.picking.sampled
        away = np.abs(peaks.mz / mz - 1 - self.offset([mz]) * 1e-6) * 1e6
        return bool(((away <= shape.sigma(mz)) & (peaks.snr >= _CLEAR_SNR)).any())

    def _after_a_look(self, windows: Sequence[Window], unclear: list[int], out: Any) -> tuple[list[Window], np.ndarray]:
        looks = {at: Picking(self._engine, self._widened(windows[at], _LOOK_SIGMAS)) for at in unclear}
        gatherings = {at: (look.read_span, look.nearby()) for at, look in looks.items()}
        of, found = self._keeping(windows, gatherings, out), []
        for at, window in enumerate(windows):
            peaks = gatherings[at][1].peaks() if at in looks else self.picking.sampled
            (settled,) = self.settled([window], peaks)
            # Without any peak around, the sample at least names the nearest.
            found += [settled] if len(peaks.mz) else self.settled([window], self._far_from(window))
        return found, of(found)

    def _far_from(self, window: Window) -> Peaks:
        peaks, (low, high) = self.picking.sampled, self._widened(window, _LOOK_SIGMAS)
        return peaks.only((peaks.mz < low) | (peaks.mz > high))

    def _keeping(
        self, windows: Sequence[Window], gatherings: dict[int, Any], out: Any, *needs: Any
    ) -> Callable[[Sequence[Window]], np.ndarray]:
        kept = [replace(each, bounds=self._widened(each, 0)) if _is_sought(each) else each for each in windows]
        around = [(each.low, each.high) for each in kept]
        for at, ((low, high), _) in gatherings.items():
            around[at] = min(low, around[at][0]), max(high, around[at][1])
        guesses = window_bounds(windows)

        def see(inside: np.ndarray, block: Block) -> None:
            for at in gatherings.keys() & inside.tolist():
                gatherings[at][1].add(block)
            if out is not None:
                out[inside, block.rows] = self._engine.sums.of_block(guesses[inside], block)

        return self._engine.sums.keeping(kept, around, see, needs)

    def _widened(self, window: Window, sigmas: float) -> Range:
        """All that the ion's own window may reach, and so many sigmas more."""
        mz, shape = window.mz, self._engine.peak_shape
        low, high = meaning.searched(mz, self._widths.reach_ppm(mz), self.offset([mz]))
        margin = mz * 1e-6 * float(_WIDEST_PEAK * shape.window(mz) + sigmas * shape.spread(np.array(mz)))
        return max(low - margin, mz / 100), high + margin


def _is_open(window: Window) -> bool:
    return isinstance(window, IonWindow) and not window.is_settled


def _is_sought(window: Window) -> bool:
    return isinstance(window, IonWindow) and not (window.is_settled or window.is_stated or window.unmeasured)
