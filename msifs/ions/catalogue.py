"""A dataset's ions: its targets, or else its peaks."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from msifs.base import cache
from msifs.base.budget import Budget, once
from msifs.base.errors import OptionError
from msifs.base.notes import Notes
from msifs.base.options import Options
from msifs.base.ragged import from_slabs
from msifs.base.scope import BINS, CHOICE_OF_IONS
from msifs.base.windows import Range, Window
from msifs.documents.target_lists import Target, read_targets
from msifs.engine import Engine, window_bounds
from msifs.ions import asking
from msifs.ions.abundance import statistics
from msifs.ions.finder import Finder
from msifs.ions.found_peaks import Peak, Picking
from msifs.ions.ion import IonWindow
from msifs.ions.list_notes import in_brief, note_doubts, note_idle_options, note_offset
from msifs.ions.widths import Widths
from msifs.peaks.centroid_picker import Peaks
from msifs.peaks.offsets import in_words
from msifs.peaks.sticks import as_sticks
from msifs.readers.detect import DatasetPath
from msifs.selection.served import Placing

NO_PEAKS = (
    "no peaks were found: nothing stands out of the noise and recurs across pixels (see --snr and --min-frequency)"
)


_MOST_ALERTS = 10
_SAVED_IMAGES_BYTES = 200 * 10**6


class Catalogue:
    def __init__(
        self,
        found: DatasetPath,
        options: Options,
        budget: Budget,
        span: Range | None = None,
        offset: float = 0,
        placing: Placing | None = None,
    ) -> None:
        """From places/placing.py. `offset` is what a study showed of its calibration, and the rest is the engine's."""
        said = Notes(found.path)
        self._listed = (
            read_targets(Path(options.targets), options.adduct or (), said.assume, said.warn) if options.targets else []
        )
        self.engine = engine = self._opened(found, options, budget, span, placing)
        engine.notes.add(said)
        if not self._listed and (names := engine.description.names) is not None:
            own = zip(np.asarray(engine.description.shared_mz).tolist(), names, strict=True)
            self._listed = [Target(mz, name, Window(mz, 0.0)) for mz, name in own]
        self._asked = [asking.of_target(engine, each) for each in self._listed] or list(engine.transitions.channels)
        if not engine.description.has_mobility and any(each.mobility for each in self._asked):
            raise OptionError(f"{options.targets}: has mobility ranges, but {found.path} has no ion mobility")
        self._masses = [each.mz for each in self._asked if isinstance(each, IonWindow) and not each.unmeasured]
        self._picking = Picking(engine, (engine.axis.edges[0], engine.axis.edges[-1]), lambda: not self._is_literal)
        self.widths, self.finder = Widths(engine), Finder(engine, self._picking, self._masses)
        self.finder.offset_in_study = lambda _: offset
        self.has_targets, self._noted = bool(self._asked), False
        self._reference = self._asked_reference()
        if self._reference:
            engine.normalize_to(self._find_reference)
        note_idle_options(engine, self._listed)

    def asked(self, what: Any, ppm: Any = None, da: Any = None, mobility: Any = None) -> Window:
        """For the `finder`."""
        return asking.asked(self.engine, self._listed, what, ppm, da, mobility)

    def window(self, what: Any, ppm: Any = None, da: Any = None) -> Window:
        """The one that `measure` would sum."""
        return self._alerted(self.finder.find([self.asked(what, ppm, da)]))[0]

    def measure(
        self, ions: Iterable[Any], ppm: Any = None, da: Any = None, mobility: Any = None
    ) -> tuple[list[Window], np.ndarray]:
        """Their windows, and their images as `[ion, row]`. Any doubt becomes an alert."""
        windows, images = self.finder.measure([self.asked(each, ppm, da, mobility) for each in ions])
        sought = [
            each.mz for each in windows if isinstance(each, IonWindow) and not (each.is_stated or each.unmeasured)
        ]
        shown = self.finder.offset_shown_by(sought)
        if shown and abs(shown - self.finder.offset(sought)) > self.engine.measured.table_ppm:
            self.engine.notes.alert(
                f"going by these {len(sought):,} masses together, the run reads {in_words(shown)}, so their images may "
                "be of other ions; as --targets they are looked for there, and --lock-mass corrects the run"
            )
        return self._alerted(windows), images

    def name_near(self, mz: float) -> str | None:
        """That of the only target within the reach of an m/z."""
        near = [each for each in self._asked if abs(each.mz / mz - 1) * 1e6 <= self.widths.reach_ppm(mz)]
        is_unique = len(near) == 1 and sum(each.name == near[0].name for each in self._asked) == 1
        return near[0].name if is_unique and near[0].name else None

    @property
    def masses(self) -> list[float]:
        """Of the targets and the reference ion."""
        return [*self._masses, *([self._reference.mz] if self._reference else [])]

    @once
    def offset(self) -> float:
        """In ppm, for those."""
        return self.finder.offset(self.masses) if self.masses else 0.0

    @property
    def state(self) -> str:
        """As the engine's, with the targets."""
        return cache.digest(self.engine.state, self._asked, self._reference)

    @once
    def channels(self) -> Sequence[Window]:
        """Those of images/peaks."""
        if (count := self.engine.options.peaks) == "all":
            return self._targets if self.has_targets else self.all()
        if not self.has_targets:
            return self._said(self._picking.quick_look(int(count)))
        return self._settled(self.finder.picking.at_hand)

    def all(self, by_mobility: bool = True) -> Sequence[Window]:
        """In m/z order: the targets, or the peaks of all spectra."""
        if self.has_targets:
            return sorted(self._targets, key=lambda each: each.mz)
        return self.picked(by_mobility)

    def picked(self, by_mobility: bool) -> list[Peak]:
        """The peaks of all spectra, whatever the targets."""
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

    def as_drawn(self, spectrum: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A binned spectrum's m/z values and heights. Bins that trace a profile's shape stay as they are."""
        axis, shape, peaks = self.engine.axis, self.engine.peak_shape, self._picking.at_hand
        widths = np.diff(axis.edges)[np.searchsorted(axis.edges[1:-1], peaks.mz)] / peaks.mz * 1e6
        is_cut = (widths > 2 * shape.spread(peaks.mz)) | (shape.step is None)
        return as_sticks(axis.centres, spectrum, *peaks.only(is_cut & (self.engine.choice.law != "native"))[:3])

    def notes(self) -> dict[str, list[str]]:
        """The warnings and the assumptions, with what a pass has shown so far."""
        self.widths.note_drift()
        self.engine.update_notes()
        shape = self.engine.peak_shape
        if not self._noted if self.has_targets else not (len(shape.clusters.mz) or shape.peaks_used):
            _ = self.channels  # it names the targets in doubt, or says that there are no peaks
        return self.engine.notes.report()

    @once
    def _targets(self) -> Sequence[Window]:
        """Held against all spectra, where that can change a window."""
        picking = self.finder.picking
        return self._settled(picking.at_hand if self._is_literal else picking.whole)

    @property
    def _is_literal(self) -> bool:
        return bool(self._asked) and all(getattr(each, "is_stated", True) for each in self._asked)

    def _settled(self, peaks: Peaks) -> list[Window]:
        finder, self._noted = self.finder, True
        windows = finder.settled(self._asked, peaks, self.offset)
        is_sample = peaks is finder.picking.sampled and not finder.picking.sample_is_all
        note_doubts(self.engine, windows, is_sample, self.offset)
        if not self._is_literal:
            note_offset(self.engine, self.offset)
        return windows

    def _alerted(self, windows: list[Window]) -> list[Window]:
        doubts = list(dict.fromkeys(filter(None, (getattr(each, "doubt", "") for each in windows))))
        for text in (
            [in_brief(doubts, f"of {len(windows):,} ions are in doubt")] if len(doubts) > _MOST_ALERTS else doubts
        ):
            self.engine.notes.alert(text)
        return windows

    def _opened(
        self, found: DatasetPath, options: Options, budget: Budget, span: Range | None, placing: Placing | None
    ) -> Engine:
        """The engine knows lock masses as numbers only. Those of the other polarity are for other runs."""
        locks = [
            asking.target_of(each, self._listed) if isinstance(each, str) else Target(each)
            for each in options.lock_mass or ()
        ]
        engine = Engine(found, replace(options, lock_mass=[each.mz for each in locks] or None), budget, span, placing)
        polarity = engine.selection.polarity()
        if len(own := [each.mz for each in locks if not polarity or each.polarity in polarity]) == len(locks):
            return engine
        engine.close()
        if not own:
            raise OptionError(
                f"{found.path}: is in {polarity} mode, but the lock mass {locks[0].name} is a {locks[0].polarity} ion"
            )
        return Engine(found, replace(options, lock_mass=own), budget, span, placing)

    def _asked_reference(self) -> Window | None:
        if not (what := self.engine.options.normalize_to):
            return None
        reference = self.asked(what)
        if reference.unmeasured or reference.mobility or (isinstance(what, str) and self.engine.transitions.channels):
            cause = self.finder.why_unmeasured(reference) or f"{what} is more than a window of m/z; give its m/z"
            raise OptionError(f"{self.engine.description.path}: cannot be normalized: {cause}")
        return reference

    def _find_reference(self) -> Window:
        """An ion that nearly every pixel has, so the sample shows it."""
        assert self._reference is not None
        (found,) = self.finder.settled([self._reference], self.finder.picking.sampled, self.offset)
        if not self.engine.transitions.channels and (doubt := getattr(found, "doubt", "")):
            self.engine.notes.warn(f"--normalize-to: {doubt}")
        return found

    def _slab(self, start: int, size: int) -> np.ndarray:
        engine, windows = self.engine, self.channels[start : start + size]

        def make() -> np.ndarray:
            if len(windows) * len(engine.pixels) * engine.dtype.itemsize > _SAVED_IMAGES_BYTES:
                return engine.sums.images(windows)
            scope = engine.feed.scope.without(*CHOICE_OF_IONS, *BINS).plus(windows=window_bounds(windows))
            return scope.arrays("images", lambda: {"values": engine.sums.images(windows)})["values"]

        return engine.budget.cached((self, start), make, lambda slab: slab.nbytes)

    def _said(self, peaks: list[Peak]) -> list[Peak]:
        if not peaks:
            self.engine.notes.warn(NO_PEAKS)
        return peaks
