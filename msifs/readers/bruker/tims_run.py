"""What TSF and TDF runs share: the frames, where their blocks are, and where they were measured."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from msifs.base import limits
from msifs.base.errors import SourceError
from msifs.base.options import Options, format_size
from msifs.base.positional import PositionalFile
from msifs.base.ragged import offsets_of
from msifs.base.text import find_file
from msifs.readers.bruker import mis, spots, tof
from msifs.readers.bruker.database import Database, places, stated_range, whole
from msifs.readers.bruker.tims_blocks import HEADER
from msifs.readers.bruker.tims_calibration import Calibration
from msifs.readers.description import Description, bruker_model

_MS_LEVELS = {0: 1, 3: 3}  # by MsMsType; all others are MS/MS
_SCHEMAS = "1", "2", "3"
_ZSTD_MARK = bytes.fromhex("28b52ffd")
_FILE_HEADER_BYTES, _GAPS_CHECKED = 64, 16


class Run:
    """Spectrum i is the i-th frame in the order of ids."""

    def __init__(self, folder: Path, path: Path, options: Options) -> None:
        self.folder, self.is_tdf = folder, path.suffix.lower() == ".tdf"
        self.database = database = Database(path)
        self.properties = database.pairs("GlobalMetadata")
        self.samples = self.setting("DigitizerNumSamples")
        if not 0 < self.samples <= limits.POINTS_PER_SPECTRUM:
            raise SourceError(
                f"{path}: DigitizerNumSamples is {self.samples:,}, outside 1 to {limits.POINTS_PER_SPECTRUM:,}"
            )
        frames, offsets, peaks, self.totals, self.times, self._msms, polarity, self.accumulation = database.numbers(
            "Frames",
            *("Id", "TimsId", "NumPeaks", "SummedIntensities", "Time", "MsMsType"),
            "(Polarity = '+') - (Polarity = '-')",
            database.optional("Frames", "AccumulationTime"),
            clause="ORDER BY Id",
        )
        if not len(frames):
            raise SourceError(f"{path}: lists no frames")
        self.frames, self._offsets, self.peaks = whole(frames), whole(offsets), whole(peaks)
        self._polarity = whole(polarity, 0).astype(np.int8)
        self.calibration = Calibration(database, self.frames, self.is_tdf, options.recalibration)
        self.digitizer = tof.Digitizer(self.calibration.for_mz, np.arange(len(frames)), self.samples)
        self.windows = self._isolation_windows()

        binary = find_file(folder, f"{path.name}_bin")
        if binary is None:
            raise SourceError(f"{folder}: its binary file is missing: expected {path}_bin")
        self._binary = PositionalFile(binary)
        starts = np.unique(np.append(self._offsets.clip(0, self._binary.size), self._binary.size))
        following = starts[np.searchsorted(starts, self._offsets, "right").clip(max=len(starts) - 1)]
        self._room = following - self._offsets

    def setting(self, key: str, default: int | None = None) -> int:
        try:
            return int(float(self.properties.get(key, default)))  # type: ignore[arg-type]
        except (TypeError, ValueError, OverflowError):
            raise SourceError(f"{self.database.path}: GlobalMetadata has no usable {key}") from None

    def read_ahead(self, spectra: np.ndarray, likely: np.ndarray) -> object:
        return self._binary.read_ahead(self._offsets[spectra], self._sizes(spectra, likely))

    def blocks(self, spectra: np.ndarray, likely: np.ndarray, line_only: bool = False) -> Iterator[memoryview]:
        """Each frame's block. `likely` is a guess at most bytes needed, so that one read can fetch all."""
        sizes = self._sizes(spectra, likely)
        data, bounds = self._binary.gather(self._offsets[spectra], sizes).data, offsets_of(sizes).tolist()
        for spectrum, start, stop in zip(spectra.tolist(), bounds, bounds[1:], strict=False):
            length, line = HEADER.unpack_from(data, start) if stop - start >= 8 else (0, 0)
            if not 8 <= length <= self._room[spectrum]:
                raise self.damage(spectrum, f"its block's length of {length:,} bytes does not fit the file")
            needed = min(length, 8 + line) if line_only else length
            if needed <= stop - start:
                yield data[start : start + needed]
            else:
                yield memoryview(self._binary.read(int(self._offsets[spectrum]), needed))

    def damage(self, spectrum: int, cause: object) -> SourceError:
        return SourceError(f"{self._binary.path}: frame {self.frames[spectrum]} is damaged: {cause}")

    def digitizer_range(self) -> tuple[float, float] | None:
        """The m/z range of the digitizer's samples, over all frames."""
        every = np.arange(len(self.frames))
        ends = tof.end_points(np.full(len(every), self.samples - 1), self.calibration.for_mz(every))
        return (float(ends.min()), float(ends.max())) if ((ends > 0) & (ends < np.inf)).all() else None

    def describe(self, format: str) -> Description:
        description = Description(
            format,
            self.folder,
            [*self.database.files, self._binary.path, *self.calibration.files],
            x=np.arange(len(self.frames)),
            y=np.zeros(len(self.frames), np.int64),
            points=self.peaks,
            profile=False,
            law="reflector-tof",
            instrument="timsTOF",
            model=bruker_model(self.properties.get("InstrumentName") or "timsTOF"),
            mz_range=stated_range(self.properties, "MzAcqRange"),
            ms_level=np.select([self._msms == kind for kind in _MS_LEVELS], list(_MS_LEVELS.values()), 2),
            polarity=self._polarity,
            isolation=self.windows[:, :3],
            damaged=self._damaged(),
            stated_tic=np.where((self.totals == 0) & (self.peaks > 0), np.nan, self.totals),  # it was not recorded
            checks_totals=True,
            metadata=lambda: {"instrument": {key: value for key, value in self.properties.items() if len(value) < 200}},
            assumptions=[self.calibration.note] if self.calibration.note else [],
        )
        if self.setting("ClosedProperly", 1) != 1:
            description.warnings.append(
                f"the run was aborted after frame {self.frames[-1]} (ClosedProperly is not 1), so pixels may be missing"
            )
        description.warnings += self.database.warnings + self.calibration.warnings
        if (schema := self.properties.get("SchemaVersionMajor", "3")).strip() not in _SCHEMAS:
            description.warnings.append(
                f"the database has schema version {schema}, and msifs knows 1 to 3; check a known peak"
            )
        if unlisted := self._unlisted_bytes():
            description.warnings.append(
                f"{self._binary.path.name} holds frames that the database does not list ({format_size(unlisted)} of "
                f"{format_size(self._binary.size)}), so part of the run is missing; was it copied while it ran?"
            )
        columns = {"frame": self.frames}
        if self.database.has("MaldiFrameInfo") and self.database.rows("MaldiFrameInfo", "Frame", "LIMIT 1"):
            columns |= self._place(description)
        else:
            description.timeline = True
            columns["retention_time"] = self.times
        description.columns = lambda: columns
        return description

    def _sizes(self, spectra: np.ndarray, likely: np.ndarray) -> np.ndarray:
        return np.minimum(self._room[spectra], likely + 1024)

    def _damaged(self) -> dict[int, str]:
        size, most = self._binary.size, limits.POINTS_PER_SPECTRUM
        cut = self._offsets + 8 > size
        present = ~cut & (self._offsets >= 0)
        if present.any():  # only the last block can end beyond the file and start inside it
            last = int(self._offsets[present].max())
            cut |= (self._offsets == last) & (last + HEADER.unpack(self._binary.read(last, 8))[0] > size)
        causes = (
            ((self.peaks < 0) | (self.peaks > most), f"its peak count is outside the limits of 0 to {most:,}"),
            (cut, f"it is cut off, as {self._binary.path.name} ends at byte {size:,}"),
            (self._offsets < 0, "it has no data"),
        )
        return {i: f"frame {self.frames[i]}: {cause}" for bad, cause in causes for i in np.flatnonzero(bad).tolist()}

    def _unlisted_bytes(self) -> int:
        """Blocks may have padding between them, so the places where frames would be missing are looked at."""
        placed = np.flatnonzero((self._offsets >= 0) & (self._offsets + 8 <= self._binary.size))
        if not len(placed):
            return 0
        placed = placed[np.argsort(self._offsets[placed])]
        gaps = [(_FILE_HEADER_BYTES, int(self._offsets[placed[0]]))]
        for frame in [*placed[:-1][np.diff(self.frames[placed]) != 1][:_GAPS_CHECKED], placed[-1]]:
            start = int(self._offsets[frame])
            gaps.append((start + max(8, HEADER.unpack(self._binary.read(start, 8))[0]), start + int(self._room[frame])))
        compressed, total = self.properties.get("TimsCompressionType") != "1", 0
        for start, stop in gaps:
            data = self._binary.read(start, min(stop - start, 1 << 16)) if start < stop else b""
            total += stop - start if (_ZSTD_MARK in data if compressed else any(data)) else 0
        return total

    def _isolation_windows(self) -> np.ndarray:
        """Rows of spectrum, lowest m/z, highest m/z, first scan, end scan and precursor's id, by spectrum."""
        database, window = self.database, ("IsolationMz", "IsolationWidth", "ScanNumBegin", "ScanNumEnd")
        found = [np.empty((6, 0))]
        if database.has("FrameMsMsInfo"):
            whole_frame = "TriggerMass", "IsolationWidth", "0", str(limits.MOBILITY_SCANS)
            found.append(np.array(database.numbers("FrameMsMsInfo", "Frame", *whole_frame, "NULL")))
        for table in filter(database.has, ("PasefFrameMsMsInfo", "PrmFrameMsMsInfo")):
            found.append(np.array(database.numbers(table, "Frame", *window, database.optional(table, "Precursor"))))
        if database.has("DiaFrameMsMsInfo", "DiaFrameMsMsWindows"):
            join = "JOIN DiaFrameMsMsWindows USING (WindowGroup)"
            found.append(np.array(database.numbers("DiaFrameMsMsInfo", "Frame", *window, "NULL", clause=join)))
        frame, centre, width, *rest = np.hstack(found)
        spectrum, half = places(self.frames, frame), np.nan_to_num(width) / 2
        rows = np.column_stack([spectrum, centre - half, centre + half, *rest])[(spectrum >= 0) & (centre > 0)]
        return rows[np.lexsort((rows[:, 3], rows[:, 0]))]

    def _place(self, description: Description) -> dict[str, np.ndarray]:
        """Fill in positions, regions and pitch. Returns more columns for `obs`."""
        database, table, columns = self.database, "MaldiFrameInfo", {}
        motors = [database.optional(table, f"MotorPosition{axis}") for axis in "XY"]
        order = "ORDER BY Frame"  # several queries must agree
        frame, *values = database.numbers(
            table, "Frame", "XIndexPos", "YIndexPos", "RegionNumber", *motors, clause=order
        )
        row = places(frame, self.frames)
        for spectrum in np.flatnonzero(row < 0).tolist():
            description.damaged[spectrum] = f"frame {self.frames[spectrum]}: it has no position"
        x, y, region = (whole(column[row]) for column in values[:3])
        on_plate = (x < 0) | (y < 0)
        if on_plate.any():
            columns["spot"] = np.array(
                [str(each["SpotName"]) for each in database.rows(table, "SpotName", order)], object
            )[row]
            for spectrum in np.flatnonzero(on_plate).tolist():
                spot = spots.parse(columns["spot"][spectrum])
                if spot is None:
                    cause = f"its spot name {columns['spot'][spectrum]!r} gives no position"
                    description.damaged[spectrum] = f"frame {self.frames[spectrum]}: {cause}"
                x[spectrum], y[spectrum] = spot[:2] if spot else (-1, -1)
            if (chip := database.optional(table, "Chip")) != "NULL":
                description.z = whole(database.numbers(table, chip, clause=order)[0][row])
        x[row < 0] = y[row < 0] = -1
        description.x, description.y, description.region = x, y, region.clip(0)
        mis.attach(description, self.folder.stem, self.folder.parent, self.folder)
        spots.settle_pitch(
            description, spots.fitted_pitch(x, y, np.where(x < 0, np.nan, values[3][row]), values[4][row])
        )
        if description.pixel_size is None and self.properties.get("MaldiApplicationType") == "Imaging":
            self._pitch_from_laser(description)
        return columns

    def _pitch_from_laser(self, description: Description) -> None:
        table = "MaldiFrameLaserInfo"
        if self.database.has(table):
            for names in (("SpotSize", "SpotSize"), ("BeamScanSizeX", "BeamScanSizeY")):
                sizes = np.unique(
                    self.database.numbers(table, *(self.database.optional(table, n) for n in names)), axis=1
                )
                if sizes.shape == (2, 1) and ((sizes > 0) & (sizes < 1e6)).all():
                    description.pixel_size = float(sizes[0, 0]), float(sizes[1, 0])
                    description.assumptions.append(
                        f"the stage's positions give no pixel size, so it is taken from the laser's {names[0]} "
                        "(--pixel-size sets another)"
                    )
                    return


def adds_up(error: Any, stated: Any) -> Any:
    """Whether a frame's total is near enough to the stated one. A total of NULL or 0 was not recorded."""
    return (error <= 0.5 + 1e-6 * stated) | (stated != stated) | (stated == 0)
