"""The reader of timsTOF TDF runs, whose frames hold detector events in mobility scans."""

import copy
from itertools import pairwise
from typing import Any

import numpy as np

from msifs.base import limits
from msifs.base.budget import once
from msifs.base.errors import SourceError
from msifs.base.kernel import kernel
from msifs.base.options import Options
from msifs.base.windows import Range
from msifs.readers.bruker import tdf_blocks, tdf_sums
from msifs.readers.bruker.database import stated_range, whole
from msifs.readers.bruker.tims_run import Run, adds_up
from msifs.readers.inflate import Damage
from msifs.readers.protocol import EVENT_COLUMNS, SAME_MZ, Batch, Events, meets


class TdfReader:
    def __init__(self, run: Run, options: Options) -> None:
        self.run, self._mobility_range, self.digitizer = run, options.mobility, run.digitizer
        self._compression = run.setting("TimsCompressionType")
        if self._compression not in (1, 2):
            raise SourceError(f"{run.database.path}: TDF compression type {self._compression} is not known")
        if run.properties.get("PeakListIndexScaleFactor", "1") not in ("1", "1.0"):
            raise SourceError(f"{run.database.path}: a PeakListIndexScaleFactor other than 1 is not known")
        with np.errstate(all="ignore"):
            self._scales = np.where((run.accumulation > 0) & (self._compression == 2), 100 / run.accumulation, 1.0)
        self._window_bounds = np.searchsorted(run.windows[:, 0], np.arange(len(run.frames) + 1))
        self._precursor = (options.precursor_mz, options.precursor_mz) if options.precursor_mz else None
        self._middle: float | None = None
        self.description = description = run.describe("timsTOF TDF")
        description.has_mobility = True
        description.mobility_range = stated_range(run.properties, "OneOverK0AcqRange")
        description.ppm = 25  # events spread over the peak's whole width
        # Real runs have events several Da beyond the stated range, up to the digitizer's ends.
        description.mz_range = run.digitizer_range() or description.mz_range

    def read(self, spectra: np.ndarray) -> Batch:
        return self.summed(spectra, self.read_events(spectra))

    def read_ahead(self, spectra: np.ndarray) -> object:
        return self.run.read_ahead(spectra, self._likely_bytes(spectra))

    def read_events(self, spectra: np.ndarray, steps: range | None = None, isolation: Range | None = None) -> Events:
        run, offsets = self.run, [0]
        room = int(run.peaks[spectra].sum())
        arrays = np.empty(room, np.uint16), np.empty(room, np.uint32), np.empty(room, np.uint32)
        for spectrum, block in zip(spectra.tolist(), run.blocks(spectra, self._likely_bytes(spectra)), strict=True):
            try:
                offsets.append(offsets[-1] + self._unpack(spectrum, block, steps, [a[offsets[-1] :] for a in arrays]))
            except Damage as damage:
                raise run.damage(spectrum, damage) from None
        events = Events(np.array(offsets), *(a if offsets[-1] == room else a[: offsets[-1]].copy() for a in arrays))
        if self._precursor or isolation or self._middle:
            events = events.where(~np.isnan(self._window_column(1, spectra, events, isolation)))
        return self.within_mobility(spectra, events, self._mobility_range) if self._mobility_range else events

    def summed(self, spectra: np.ndarray, events: Events) -> Batch:
        offsets, steps, sums = tdf_sums.over_scans(events, self._scales[spectra])
        return Batch(offsets, self.digitizer.to_mz(spectra, offsets, steps), sums)

    def within_mobility(self, spectra: np.ndarray, events: Events, limits: Range) -> Events:
        tables, which = self._mobility_tables(spectra, events)
        return events.where(_look_up((tables >= limits[0]) & (tables <= limits[1]), which, events.offsets, events.scan))

    def column(
        self, name: str, spectra: np.ndarray, events: Events, isolation: Range | None = None, out: Any = None
    ) -> np.ndarray:
        out = np.empty(len(events.step), EVENT_COLUMNS[name]) if out is None else out
        match name:
            case "frame" | "time":
                values = (self.run.frames if name == "frame" else self.run.times)[spectra]
                for value, (start, stop) in zip(values.tolist(), pairwise(events.offsets.tolist()), strict=True):
                    out[start:stop] = value
            case "scan" | "tof_index":
                out[:] = events.scan if name == "scan" else events.step
            case "isolation_low" | "isolation_high":
                out[:] = self._window_column(1 if name == "isolation_low" else 2, spectra, events, isolation)
            case "mobility":
                out[:] = _look_up(*self._mobility_tables(spectra, events), events.offsets, events.scan)
            case "mz":
                out[:] = self.digitizer.to_mz(spectra, events.offsets, events.step)
            case "intensity":
                tdf_sums.scale(events.offsets, events.counts, self._scales[spectra], out)
        return out

    def of_precursor(self, mz: float) -> "TdfReader":
        narrowed = copy.copy(self)
        narrowed._middle = mz
        return narrowed

    def scan_mobilities(self, spectra: np.ndarray) -> np.ndarray:
        return np.unique(self.run.calibration.mobility_tables(spectra, self.stated_scans)[0])

    @once
    def stated_scans(self) -> int:
        database = self.run.database
        (most,) = database.numbers("Frames", f"max({database.optional('Frames', 'NumScans')})")
        return int(whole(most)[0].clip(0, limits.MOBILITY_SCANS))

    def _likely_bytes(self, spectra: np.ndarray) -> np.ndarray:
        return 9 * self.run.peaks[spectra] + 8192

    def _unpack(self, spectrum: int, block: memoryview, steps: range | None, out: list[np.ndarray]) -> int:
        run, every = self.run, range(self.run.samples + 1)
        frame = block, int(run.peaks[spectrum]), self._compression, run.samples
        kept, total = tdf_blocks.unpack(*frame, every if steps is None else steps, out)
        scale, stated = float(self._scales[spectrum]), float(run.totals[spectrum])
        if not adds_up(min(abs(total * scale - stated), abs(total - stated)), stated):
            # Some writers add the rounded intensities.
            whole_frame = [np.empty(frame[1], array.dtype) for array in out]
            tdf_blocks.unpack(*frame, every, whole_frame)
            if not adds_up(abs(np.floor(whole_frame[2] * scale + 0.5).sum() - stated), stated):
                raise Damage("its intensities do not add up to the stated total")
        return kept

    def _mobility_tables(self, spectra: np.ndarray, events: Events) -> tuple[np.ndarray, np.ndarray]:
        return self.run.calibration.mobility_tables(spectra, int(events.scan.max(initial=0)) + 1)

    def _window_column(self, column: int, spectra: np.ndarray, events: Events, isolation: Range | None) -> np.ndarray:
        """One end of each event's quadrupole window; NaN where it lies in none that is wanted."""
        out = np.full(len(events.scan), np.nan)
        for at, spectrum in enumerate(spectra.tolist()):
            windows = self.run.windows[self._window_bounds[spectrum] : self._window_bounds[spectrum + 1]]
            for wanted in filter(None, [self._precursor, isolation]):
                windows = windows[meets(windows, *wanted)]
            if self._middle:
                windows = windows[np.abs(windows[:, 1:3].mean(axis=1) - self._middle) <= SAME_MZ]
            frame = slice(events.offsets[at], events.offsets[at + 1])
            for window in windows:
                out[frame][(events.scan[frame] >= window[3]) & (events.scan[frame] < window[4])] = window[column]
        return out


@kernel
def _look_up(tables: np.ndarray, which: np.ndarray, offsets: np.ndarray, scan: np.ndarray) -> np.ndarray:
    out = np.empty(len(scan), tables.dtype)
    for spectrum in range(len(which)):
        table = tables[which[spectrum]]
        for i in range(np.uint64(offsets[spectrum]), np.uint64(offsets[spectrum + 1])):
            out[i] = table[scan[i]]
    return out
