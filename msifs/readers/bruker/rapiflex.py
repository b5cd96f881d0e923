"""rapifleX imaging runs: one .dat of float32 spectra, described by _info.txt and _poslog.txt."""

from pathlib import Path

import numpy as np

from msifs.base import limits
from msifs.base.errors import SourceError
from msifs.base.options import Options
from msifs.base.positional import PositionalFile
from msifs.base.text import find_file, folded, number, read_text
from msifs.readers.bruker import mis, spots
from msifs.readers.bruker.database import places
from msifs.readers.description import Description, bruker_model
from msifs.readers.protocol import Batch, Format, shared_slices

_HEADER_BYTES = 48
_WRAP = 1 << 32


class RapiflexReader:
    def __init__(self, path: Path, options: Options) -> None:
        self._path, self._file = path, PositionalFile(path, options.memory_bytes)
        info_path, log_path = (self._beside(suffix) for suffix in ("_info.txt", "_poslog.txt"))
        lines = [line.partition(":") for line in read_text(info_path).splitlines()]
        info = {key.strip(): value.strip() for key, colon, value in lines if colon}
        header = np.frombuffer(self._file.read(0, _HEADER_BYTES), "<u4").tolist()
        size, _, left, top, width, height, self._points = header[:7]
        if size != _HEADER_BYTES or not width * height or not self._points:
            raise SourceError(f"{path}: does not start with a rapifleX header")
        if width * height > limits.GRID_CELLS or self._points > limits.POINTS_PER_SPECTRUM:
            raise SourceError(f"{path}: {width:,} x {height:,} pixels of {self._points:,} points are above the limits")
        self._mz, stated_pitch = self._read_info(info_path, info, options)
        log_x, log_y, log_region, stage_x, stage_y = _read_log(log_path)

        inside = (log_x >= left) & (log_x < left + width) & (log_y >= top) & (log_y < top + height)
        logged_cells = np.where(inside, (log_y - top) * width + log_x - left, -1)
        on_grid, entries, self._offsets = self._read_table(width * height, logged_cells)
        logged = places(logged_cells, entries) if on_grid else entries
        self.description = description = Description(
            "rapifleX",
            path,
            [path, info_path, log_path],
            x=entries % width + left if on_grid else log_x[entries],
            y=entries // width + top if on_grid else log_y[entries],
            points=np.full(len(entries), self._points),
            region=np.append(log_region, 0)[logged],
            profile=True,
            law="linear-tof",
            instrument="axial TOF",
            model=bruker_model("rapifleX"),
            shared_mz=self._mz,
            sliceable=True,
            metadata=lambda: {"instrument": info},
        )
        spacing, other = ("m/z", "sqrt") if options.rapiflex_axis == "linear" else ("√m/z", "linear")
        description.assumptions.append(
            f"the file does not say how its points are spaced: they are taken as even in {spacing} "
            f"(check a known peak; --rapiflex-axis {other} is the alternative)"
        )
        self._compare_with_log(logged, len(np.unique(np.column_stack([log_x, log_y]), axis=0)))
        if (
            on_grid
            and len(logged_cells) == width * height
            and _ascending(self._offsets)
            and not _ascending(logged_cells)
        ):
            description.assumptions.append(
                "the offset table fits both known layouts, and was read row by row; check that the image looks right"
            )
        for i in np.flatnonzero(self._offsets + 4 * self._points > self._file.size).tolist():
            cause = f"it is cut off, as {path.name} ends at byte {self._file.size:,}"
            description.damaged[i] = f"spot X{description.x[i]}Y{description.y[i]}: {cause}"
        mis.attach(description, path.stem, path.parent)
        spots.settle_pitch(description, stated_pitch or spots.fitted_pitch(log_x, log_y, stage_x, stage_y))

    def read(self, spectra: np.ndarray) -> Batch:
        return self.read_slices(spectra, np.zeros_like(spectra), np.full(len(spectra), self._points))

    def read_ahead(self, spectra: np.ndarray) -> object:
        return self._file.read_ahead(self._offsets[spectra], np.full(len(spectra), 4 * self._points))

    def read_slices(self, spectra: np.ndarray, start: np.ndarray, stop: np.ndarray) -> Batch:
        data = self._file.gather(self._offsets[spectra] + 4 * start, 4 * (stop - start))
        return shared_slices(self._mz, start, stop, data.view("<f4"))

    def _beside(self, suffix: str) -> Path:
        found = find_file(self._path.parent, self._path.stem + suffix)
        if found is None:
            raise SourceError(
                f"{self._path}: a file is missing: expected {self._path.with_name(self._path.stem + suffix)}"
            )
        return found

    def _read_info(
        self, path: Path, info: dict[str, str], options: Options
    ) -> tuple[np.ndarray, tuple[float, float] | None]:
        info = {key.lower(): value for key, value in info.items()}
        try:
            low, high = number(info["mass start"]), number(info["mass end"])
            points = number(info.get("datapoints", str(self._points)))
            pitch = mis.raster(info.get("raster", ""))
        except KeyError as error:
            raise SourceError(f"{path}: has no line for {error}") from None
        except ValueError as error:
            raise SourceError(f"{path}: a value cannot be read: {error}") from None
        if not 0 <= low < high < 1e9:
            raise SourceError(f"{path}: {low:g} to {high:g} is no mass range")
        if points != self._points:
            raise SourceError(
                f"{path}: states {points:g} points, but {self._path.name} has {self._points} per spectrum"
            )
        power = 1 if options.rapiflex_axis == "linear" else 2
        return np.linspace(low ** (1 / power), high ** (1 / power), self._points) ** power, pitch

    def _read_table(self, cells: int, logged_cells: np.ndarray) -> tuple[bool, np.ndarray, np.ndarray]:
        """Whether the table has an entry per grid cell (else per logged spot), the entries in use, their offsets."""
        for on_grid, length in ((True, cells), (False, len(logged_cells))):
            start = _HEADER_BYTES + 4 * length
            if start > self._file.size:
                continue
            stored = np.frombuffer(self._file.read(_HEADER_BYTES, 4 * length), "<u4").astype(np.int64)
            if (stored == start).any():  # the first spectrum starts where the table ends
                logged = logged_cells[logged_cells >= 0] if on_grid else np.arange(length)
                return on_grid, *self._unwrap(stored, start, np.unique(logged[stored[logged] == 0]))
        raise SourceError(
            f"{self._path}: its offset table fits neither its grid nor the {len(logged_cells):,} logged spots"
        )

    def _unwrap(self, stored: np.ndarray, start: int, logged_zeros: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Offsets are 32 bits wide. Only one multiple of 4 GiB puts each at the start of a spectrum."""
        entries, size = np.flatnonzero(stored), 4 * self._points
        end = max(self._file.size, start + len(entries) * size)  # a file that is cut short still has its table
        offsets, fits, zeros = np.zeros(len(entries), np.int64), np.zeros(len(entries), np.int64), []
        for base in range(0, min(end, 1 << 42), _WRAP):
            candidate = stored[entries] + base
            fitting = (candidate >= start) & ((candidate - start) % size == 0) & (candidate + size <= end)
            offsets[fitting] = candidate[fitting]
            fits += fitting
            zeros += [base] if base and (base - start) % size == 0 and base + size <= end else []
        if (bad := np.flatnonzero(fits != 1)).size:
            cause = "fits several places in the file" if fits[bad[0]] else "is not the start of a spectrum"
            raise SourceError(f"{self._path}: entry {entries[bad[0]]:,} of the offset table {cause}")
        if len(np.unique(offsets)) < len(offsets):
            raise SourceError(f"{self._path}: two pixels have the same offset")
        if len(zeros) == len(logged_zeros) == 1:  # an offset that wrapped to exactly 0, which also means "none"
            return np.append(entries, logged_zeros), np.append(offsets, zeros)
        return entries, offsets

    def _compare_with_log(self, logged: np.ndarray, spots_in_log: int) -> None:
        if unlogged := int((logged < 0).sum()):
            self.description.warnings.append(f"{unlogged:,} spectra are not in the position log, and count as region 0")
        if (missing := spots_in_log - (len(logged) - unlogged)) > 0:
            self.description.warnings.append(f"{missing:,} logged spots have no spectrum, and are left unmeasured")


def _read_log(path: Path) -> list[np.ndarray]:
    """Raster x, y and region, and stage x and y, of each logged spot."""
    rows = []
    for line_number, line in enumerate(read_text(path).splitlines(), 1):
        fields = line.split()
        if not fields or fields[0].startswith("#") or fields[2:3] == ["__"]:
            continue
        spot = spots.parse(fields[2]) if len(fields) >= 5 else None
        try:
            if spot is None or spot.on_plate:
                raise ValueError
            rows.append((spot.x, spot.y, spot.region, number(fields[3]), number(fields[4])))
        except ValueError:
            raise SourceError(f"{path}: line {line_number} is not a date, a time, a spot name and a position") from None
    columns = np.array(rows, np.float64).reshape(-1, 5).T
    return [*columns[:3].astype(np.int64), *columns[3:]]


def _ascending(values: np.ndarray) -> bool:
    return bool((np.diff(values) > 0).all())


def _find(folder: Path, names: list[str]) -> list[Path]:
    present = set(map(folded, names))
    stems = {folded(name[:-4]): name for name in names if name.lower().endswith(".dat")}
    return [folder / name for stem, name in stems.items() if present & {f"{stem}_info.txt", f"{stem}_poslog.txt"}]


FORMAT = Format("rapifleX", _find, RapiflexReader)
