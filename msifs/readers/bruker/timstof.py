"""timsTOF runs as `Reader`s: TSF has a spectrum per frame, TDF has detector events in mobility scans."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from msifs.base.errors import OptionError, SourceError
from msifs.base.options import Options
from msifs.base.text import find_file
from msifs.readers.bruker import tims_blocks
from msifs.readers.bruker.database import stated_range
from msifs.readers.bruker.tims_run import Run
from msifs.readers.inflate import Damage
from msifs.readers.protocol import Batch, Format, Reader, joined, meets

_NAMES = ("analysis.tsf", "analysis.tdf")


class TsfReader:
    def __init__(self, run: Run, options: Options) -> None:
        self._run = run
        if (compression := run.setting("TimsCompressionType")) != 3:
            raise SourceError(f"{run.database.path}: TSF compression type {compression} is not known")
        present = [
            kind for kind in ("line", "profile") if run.setting(f"Has{kind.title()}Spectra", int(kind == "line"))
        ]
        if not present:
            raise SourceError(f"{run.database.path}: has neither line nor profile spectra")
        kind = options.spectra or present[0]
        if kind not in present:
            raise OptionError(f"{run.folder}: has no {kind} spectra; use --spectra {present[0]}")
        self._has_widths = bool(run.setting("HasLineSpectraPeakWidth", 0))
        self.description = description = run.describe(f"timsTOF TSF, {kind} spectra")
        description.ppm = 10
        if kind == "profile":
            description.profile, description.mz_range = True, run.digitizer_range()
            description.points = np.full(len(run.frames), run.samples)
            if run.calibration.uniform:
                description.shared_mz = run.to_mz(np.arange(1), np.arange(run.samples), np.array([run.samples]))

    def read(self, spectra: np.ndarray) -> Batch:
        return self._read_profiles(spectra) if self.description.profile else self._read_lines(spectra)

    def _read_lines(self, spectra: np.ndarray) -> Batch:
        run, indices, intensities = self._run, [], []
        counts = run.peaks[spectra]
        blocks = run.blocks(spectra, 17 * counts, line_only=True)
        for spectrum, count, block in zip(spectra.tolist(), counts.tolist(), blocks, strict=True):
            try:
                index, intensity = tims_blocks.line_spectrum(block, count, self._has_widths)
            except Damage as damage:
                raise run.damage(spectrum, damage) from None
            indices.append(index)
            intensities.append(intensity)
        index = joined(indices)
        batch = Batch.of(counts, run.to_mz(spectra, index, counts), joined(intensities))
        self._check(spectra[counts > 0], batch.offsets[:-1][counts > 0], index, batch.intensity)
        return batch

    def _check(self, spectra: np.ndarray, starts: np.ndarray, index: np.ndarray, intensity: np.ndarray) -> None:
        """Blocks have no checksum, so all else that is known of them has to stand in for one."""
        run = self._run
        if not len(spectra):
            return
        ends = np.append(starts[1:], len(index))
        rising = np.append(index[1:] >= index[:-1], True)
        rising[ends - 1] = (index[starts] >= -1) & (index[ends - 1] <= run.samples)
        if not rising.all():
            frame = int(np.searchsorted(starts, rising.argmin(), "right")) - 1
            raise run.damage(spectra[frame], "its peaks are out of order, or outside the digitizer's range")
        with np.errstate(all="ignore"):
            errors = np.abs(np.add.reduceat(intensity, starts) - run.totals[spectra])
        for frame in np.flatnonzero(~_adds_up(errors, run.totals[spectra])).tolist():
            values = intensity[starts[frame] : ends[frame]]
            # The stated total is a whole number, so each fraction may have been rounded.
            if not errors[frame] <= np.count_nonzero(values != np.floor(values)):
                raise run.damage(spectra[frame], "its intensities do not add up to the stated total")

    def _read_profiles(self, spectra: np.ndarray) -> Batch:
        run = self._run
        counts, intensity = np.full(len(spectra), run.samples), np.empty((len(spectra), run.samples))
        for row, block in enumerate(run.blocks(spectra, 5 * counts)):
            try:
                intensity[row] = tims_blocks.profile_spectrum(block, run.samples)
            except Damage as damage:
                raise run.damage(spectra[row], damage) from None
        index = np.tile(np.arange(float(run.samples)), len(spectra))
        return Batch.of(counts, run.to_mz(spectra, index, counts), intensity.ravel())


class TdfReader:
    def __init__(self, run: Run, options: Options) -> None:
        self._run, self._options = run, options
        self._compression = run.setting("TimsCompressionType")
        if self._compression not in (1, 2):
            raise SourceError(f"{run.database.path}: TDF compression type {self._compression} is not known")
        if run.properties.get("PeakListIndexScaleFactor", "1") not in ("1", "1.0"):
            raise SourceError(f"{run.database.path}: a PeakListIndexScaleFactor other than 1 is not known")
        self._window_bounds = np.searchsorted(run.windows[:, 0], np.arange(len(run.frames) + 1))
        self._precursor = (options.precursor, options.precursor) if options.precursor else None
        self.description = description = run.describe("timsTOF TDF")
        description.has_mobility = True
        description.mobility_range = stated_range(run.properties, "OneOverK0AcqRange")
        description.ppm = 25  # events spread over the peak's whole width
        # Real runs have events several Da beyond the stated range, up to the digitizer's ends.
        description.mz_range = run.digitizer_range() or description.mz_range

    def read(self, spectra: np.ndarray) -> Batch:
        totals = np.zeros(self._run.samples + 1)
        frames = [tims_blocks.sum_scans(index, intensity, totals) for _, _, index, intensity in self._frames(spectra)]
        counts = np.array([len(index) for index, _ in frames], np.int64)
        mz = self._run.to_mz(spectra, joined([index for index, _ in frames]), counts)
        return Batch.of(counts, mz, joined([intensity for _, intensity in frames]))

    def read_mobility(self, spectra: np.ndarray) -> Batch:
        counts, columns = self._events(spectra, None)
        return Batch.of(counts, columns["mz"], columns["intensity"], columns["mobility"])

    def read_events(self, spectra: np.ndarray, isolation: tuple[float, float] | None) -> dict[str, np.ndarray]:
        counts, columns = self._events(spectra, isolation)
        owner, run = np.repeat(spectra, counts), self._run
        low, high = np.full((2, len(owner)), np.nan)
        start = 0
        for spectrum, count in zip(spectra.tolist(), counts.tolist(), strict=True):
            scan = columns["scan"][start : start + count]
            for _, lowest, highest, first, end in self._windows(spectrum, self._precursor, isolation):
                inside = start + np.flatnonzero((scan >= first) & (scan < end))
                low[inside], high[inside] = lowest, highest
            start += count
        return {
            "spectrum": owner,
            "frame": run.frames[owner],
            "scan": columns["scan"],
            "tof_index": columns["index"],
            "time": run.times[owner],
            "mobility": columns["mobility"],
            "isolation_low": low,
            "isolation_high": high,
            "mz": columns["mz"],
            "intensity": columns["intensity"],
        }

    def _events(
        self, spectra: np.ndarray, isolation: tuple[float, float] | None
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        frames = list(self._frames(spectra, isolation))
        counts = np.array([len(frame[1]) for frame in frames], np.int64)
        scan, index = joined([frame[1] for frame in frames], np.int64), joined([frame[2] for frame in frames], np.int64)
        return counts, {
            "scan": scan,
            "index": index,
            "mz": self._run.to_mz(spectra, index, counts),
            "intensity": joined([frame[3] for frame in frames]),
            "mobility": joined([self._run.calibration.mobility(frame[0], frame[1]) for frame in frames]),
        }

    def _frames(
        self, spectra: np.ndarray, isolation: tuple[float, float] | None = None
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """Each frame's number, scans, indices and intensities, as far as the options keep them."""
        run = self._run
        for spectrum, block in zip(spectra.tolist(), run.blocks(spectra, 9 * run.peaks[spectra] + 8192), strict=True):
            try:
                scan, index, intensity = self._decode(spectrum, block)
            except Damage as damage:
                raise run.damage(spectrum, damage) from None
            if len(scan) and (self._options.mobility or self._precursor or isolation):
                keep = self._kept_scans(spectrum, np.arange(scan[-1] + 1), isolation)[scan]
                scan, index, intensity = scan[keep], index[keep], intensity[keep]
            yield spectrum, scan, index, intensity

    def _decode(self, spectrum: int, block: memoryview) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        run = self._run
        scan, index, stored = tims_blocks.events(block, int(run.peaks[spectrum]), self._compression)
        if len(index) and not 0 <= index.min() <= index.max() <= run.samples:
            raise Damage("a point lies outside the digitizer's range")
        time = float(run.accumulation[spectrum])
        scale = 100 / time if self._compression == 2 and time > 0 else 1.0
        intensity, total, stated = np.floor(stored * scale + 0.5), int(stored.sum()), run.totals[spectrum]
        if not _adds_up(min(abs(each - stated) for each in (total * scale, total, intensity.sum())), stated):
            raise Damage("its intensities do not add up to the stated total")
        return scan, index, intensity

    def _kept_scans(self, spectrum: int, scans: np.ndarray, isolation: tuple[float, float] | None) -> np.ndarray:
        keep = np.full(len(scans), not (self._precursor or isolation))
        for *_, first, end in self._windows(spectrum, self._precursor, isolation):
            keep |= (scans >= first) & (scans < end)
        if limits := self._options.mobility:
            mobility = self._run.calibration.mobility(spectrum, scans)
            keep &= (mobility >= limits[0]) & (mobility <= limits[1])
        return keep

    def _windows(self, spectrum: int, *wanted: tuple[float, float] | None) -> np.ndarray:
        windows = self._run.windows[self._window_bounds[spectrum] : self._window_bounds[spectrum + 1]]
        for limits in filter(None, wanted):
            windows = windows[meets(windows, *limits)]
        return windows


def _adds_up(error: Any, stated: Any) -> Any:
    """A total of NULL or 0 was not recorded."""
    return (error <= 0.5 + 1e-6 * stated) | np.isnan(stated) | (stated == 0)


def _find(folder: Path, names: list[str]) -> list[Path]:
    return [folder] if any(name.lower().removesuffix("_bin") in _NAMES for name in names) else []


def _open(folder: Path, options: Options) -> Reader:
    found = [path for name in _NAMES if (path := find_file(folder, name))]
    if len(found) > 1:  # an empty file is what a careless sqlite3.connect leaves behind
        found = [path for path in found if path.stat().st_size]
    if len(found) != 1:
        raise SourceError(
            f"{folder}: should hold either analysis.tsf or analysis.tdf, and holds {'both' if found else 'neither'}"
        )
    run = Run(folder, found[0], options)
    return TdfReader(run, options) if run.is_tdf else TsfReader(run, options)


FORMAT = Format("timsTOF", _find, _open)
