"""timsTOF folders, and the reader of TSF runs, which have a spectrum for each frame."""

from pathlib import Path

import numpy as np

from msifs.base.errors import OptionError, SourceError
from msifs.base.options import Options
from msifs.base.ragged import joined, offsets_of
from msifs.base.text import find_file
from msifs.readers.bruker import tims_blocks
from msifs.readers.bruker.tdf import TdfReader
from msifs.readers.bruker.tims_run import Run, adds_up
from msifs.readers.inflate import Damage
from msifs.readers.protocol import Batch, Format, Reader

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
        description.ppm, description.single_precision = 10, kind == "line"
        if kind == "profile":
            description.profile, description.mz_range = True, run.digitizer_range()
            description.points, description.digitizer = np.full(len(run.frames), run.samples), run.digitizer
            if run.calibration.uniform:
                description.shared_mz = run.digitizer.to_mz(
                    np.arange(1), offsets_of([run.samples]), np.arange(run.samples)
                )

    def read(self, spectra: np.ndarray) -> Batch:
        return self._read_profiles(spectra) if self.description.profile else self._read_lines(spectra)

    def read_ahead(self, spectra: np.ndarray) -> object:
        return self._run.read_ahead(spectra, self._likely_bytes(spectra))

    def _likely_bytes(self, spectra: np.ndarray) -> np.ndarray:
        return (5 if self.description.profile else 17) * self.description.points[spectra]

    def _read_lines(self, spectra: np.ndarray) -> Batch:
        run, indices, intensities = self._run, [], []
        counts = run.peaks[spectra]
        blocks = run.blocks(spectra, self._likely_bytes(spectra), line_only=True)
        for spectrum, count, block in zip(spectra.tolist(), counts.tolist(), blocks, strict=True):
            try:
                index, intensity = tims_blocks.line_spectrum(block, count, self._has_widths)
            except Damage as damage:
                raise run.damage(spectrum, damage) from None
            indices.append(index)
            intensities.append(intensity)
        index = joined(indices)
        batch = Batch.of(counts, run.digitizer.to_mz(spectra, offsets_of(counts), index), joined(intensities))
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
        for frame in np.flatnonzero(~adds_up(errors, run.totals[spectra])).tolist():
            values = intensity[starts[frame] : ends[frame]]
            # The stated total is a whole number, so each fraction may have been rounded.
            if not errors[frame] <= np.count_nonzero(values != np.floor(values)):
                raise run.damage(spectra[frame], "its intensities do not add up to the stated total")

    def _read_profiles(self, spectra: np.ndarray) -> Batch:
        run = self._run
        counts, intensity = np.full(len(spectra), run.samples), np.empty((len(spectra), run.samples))
        for row, block in enumerate(run.blocks(spectra, self._likely_bytes(spectra))):
            try:
                intensity[row] = tims_blocks.profile_spectrum(block, run.samples)
            except Damage as damage:
                raise run.damage(spectra[row], damage) from None
        index = np.tile(np.arange(float(run.samples)), len(spectra))
        return Batch.of(counts, run.digitizer.to_mz(spectra, offsets_of(counts), index), intensity.ravel())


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
