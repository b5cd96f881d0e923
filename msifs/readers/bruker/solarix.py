"""solariX imaging runs, from the calibrated peak lists in peaks.sqlite."""

from pathlib import Path

import numpy as np

from msifs.base import limits
from msifs.base.errors import SourceError
from msifs.base.options import Options
from msifs.base.ragged import joined
from msifs.base.text import find_file
from msifs.readers.bruker import mis, spots
from msifs.readers.bruker.database import Database, Row, places, stated_range, whole
from msifs.readers.description import Description, bruker_model
from msifs.readers.protocol import Batch, Format

_NAME = "peaks.sqlite"
_BLOBS = "PeakMzValues", "PeakIntensityValues"


class SolarixReader:
    def __init__(self, folder: Path, options: Options) -> None:
        self._database = database = Database(find_file(folder, _NAME) or folder / _NAME)
        properties = database.pairs("Properties") if database.has("Properties") else {}
        optional = [database.optional("Spectra", name) for name in ("RegionNumber", "AcquisitionKey", "ParentMass")]
        sizes = [f"ifnull(length({blob}), 0)" for blob in _BLOBS]
        *numbers, key, parent = database.numbers(
            "Spectra", "Id", "XIndexPos", "YIndexPos", "NumPeaks", *sizes, *optional
        )
        self._ids, x, y, self._peaks, mz_bytes, intensity_bytes, region = map(whole, numbers)
        if not len(x):
            raise SourceError(f"{database.path}: lists no spectra")
        msms = np.flatnonzero(parent > 0)
        self.description = description = Description(
            "solariX peak lists",
            folder,
            database.files,
            x=x,
            y=y,
            points=self._peaks,
            region=region.clip(0),
            profile=False,
            law="fticr",
            instrument="FT-ICR",
            model=bruker_model(properties.get("InstrumentName") or "solariX"),
            single_precision=True,
            mz_range=stated_range(properties, "MzAcqRange"),
            ms_level=np.where(parent > 0, 2, 1),
            isolation=np.column_stack([msms, parent[msms], parent[msms]]),
            columns=lambda: {"spectrum_id": self._ids},
            metadata=lambda: {"instrument": properties},
            warnings=database.warnings,
        )
        causes = (
            ((x < 0) | (y < 0), "it has no raster position"),
            (
                (mz_bytes != 8 * self._peaks) | (intensity_bytes != 4 * self._peaks),
                "its arrays do not hold NumPeaks values",
            ),
            (self._peaks > limits.POINTS_PER_SPECTRUM, f"it has more than {limits.POINTS_PER_SPECTRUM:,} peaks"),
        )
        for bad, cause in causes:
            description.damaged |= {i: f"spectrum {self._ids[i]}: {cause}" for i in np.flatnonzero(bad).tolist()}
        if database.has("AcquisitionKeys"):
            ids, polarity, level = database.numbers("AcquisitionKeys", "Id", "Polarity", "MsLevel")
            row = places(ids, key)
            # The last entry answers for spectra that name no key.
            description.ms_level = np.maximum(whole(np.append(level, 1)[row]), np.where(parent > 0, 2, 1))
            description.polarity = np.select([np.append(polarity, np.nan)[row] == n for n in (0, 1)], [1, -1], 0)
        mis.attach(description, folder.stem, folder.parent, folder)
        spots.settle_pitch(description, None)

    def read(self, spectra: np.ndarray) -> Batch:
        ids, database = self._ids[spectra].tolist(), self._database
        found = database.rows("Spectra", f"Id, {', '.join(_BLOBS)}", f"WHERE Id IN ({','.join(map(str, ids))})")
        rows = {row["Id"]: row for row in found}
        arrays = []
        for blob, dtype in zip(_BLOBS, map(np.dtype, ("<f8", "<f4")), strict=True):
            parts = [rows.get(number, Row()).get(blob) or b"" for number in ids]
            for number, part, count in zip(ids, parts, self._peaks[spectra].tolist(), strict=True):
                if not isinstance(part, bytes) or len(part) != count * dtype.itemsize:
                    raise SourceError(f"{database.path}: spectrum {number} is damaged: {blob} is not {count} values")
            arrays.append(joined([np.frombuffer(part, dtype) for part in parts]))
        return Batch.of(self._peaks[spectra], *arrays)


def _find(folder: Path, names: list[str]) -> list[Path]:
    lower = {name.lower() for name in names}
    return [folder] if _NAME in lower and not lower & {"analysis.tsf", "analysis.tdf"} else []


FORMAT = Format("solariX", _find, SolarixReader)
