"""A dataset as the workbench sees it: live, or as a copy on disk. Values are by row. None of this needs Qt."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np
import zarr

from msifs.base.errors import OptionError, SourceError
from msifs.base.windows import Window
from msifs.engine import Engine
from msifs.outlets.figures.subjects import quantity_of
from msifs.outlets.zarr_store import TreeStore
from msifs.tree.handle import Handle
from msifs.tree.layout import LAYOUT_VERSION

_PIECE = 8_000_000
Spectrum = tuple[np.ndarray, np.ndarray]


class Store(ABC):
    """`out` is filled as the values arrive, so that another thread can show them meanwhile."""

    engine: Engine | None = None
    times: np.ndarray | None = None  # of an LC run's frames, in seconds
    normalizations: tuple[str, ...]  # that can be applied afterwards

    def __init__(self, store: Any, name: str | None) -> None:
        self.root = cast(Any, zarr.open_group(store, mode="r", use_consolidated=False))
        report = self.root.attrs["msifs"]
        if report["layout_version"] > LAYOUT_VERSION:
            raise SourceError(f"{store}: was written by a later msifs, {report['msifs_version']}")
        self._metadata, self.options = report["metadata"], report["options"]
        self.name = name or Path(report["source"]).stem
        self.is_profile = self._metadata["spectrum_type"] == "profile"
        self.notes = {kind: report[kind] for kind in ("warnings", "assumptions")}
        self.in_micrometres = self._metadata["pixel_size_um"] is not None
        self.quantity = quantity_of(self.options)
        self.mz: np.ndarray = self.root["arrays/mz"][:]
        self.rows: np.ndarray = self.root["labels/pixels/s0"][:] - 1
        self.cells = np.flatnonzero(self.rows >= 0)
        self.scale = np.diag(cast(np.ndarray, self.to_global("tic")))[:-1]
        self.has_mobility = "arrays/mobility_heatmap" in self.root

    def to_global(self, image: str) -> np.ndarray | None:
        """The image's matrix, without its channel axis."""
        for each in self.root[f"images/{image}"].attrs["ome"]["multiscales"][0]["coordinateTransformations"]:
            if each["output"]["name"] == "global":
                rows = each.get("affine") or np.diag([*each["scale"], 1])[:-1]
                return np.vstack([rows, np.eye(len(rows) + 1)[-1]])[1:, 1:]
        return None

    def photos(self) -> dict[str, list[Any]]:
        groups = {name: self.root[f"images/{name}"] for name in self._photo_names()}
        return {name: [group[f"s{n}"] for n in range(len(list(group.array_keys())))] for name, group in groups.items()}

    def image(self, values: np.ndarray) -> np.ndarray:
        """NaN where nothing was measured."""
        out = np.full(self.rows.shape, np.nan, np.float32)
        out.ravel()[self.cells] = values
        return out

    def heat_map(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """1/K0 values, m/z values, and the sums at them."""
        arrays = self.root["arrays"]
        return arrays["mobility"][:], arrays["mobility_mz"][:], arrays["mobility_heatmap"][:]

    @abstractmethod
    def _photo_names(self) -> list[str]: ...
    @abstractmethod
    def ppm_at(self, mz: float) -> float: ...
    @abstractmethod
    def what_is_summed(self, window: Window) -> str: ...
    @abstractmethod
    def tic(self, out: np.ndarray) -> None: ...
    @abstractmethod
    def bin(self, number: int, out: np.ndarray) -> None: ...
    @abstractmethod
    def sums(self, windows: Sequence[Window], out: np.ndarray) -> None: ...
    @abstractmethod
    def divisors(self, normalize: str) -> np.ndarray: ...
    @abstractmethod
    def mean(self, chosen: np.ndarray | None = None, divisors: np.ndarray | None = None) -> np.ndarray: ...
    @abstractmethod
    def spectrum(self, row: int) -> Spectrum: ...


class Live(Store):
    engine: Engine

    def __init__(self, handle: Handle, name: str | None = None) -> None:
        super().__init__(TreeStore(handle), name)
        self._layout, self.ions, self.engine = handle.layout, handle.layout.ions, handle.layout.engine
        self.times = self.engine.selection.retention_times()
        is_fixed = self.quantity != quantity_of({}) or self.engine.transitions.channels
        self.normalizations = () if is_fixed else ("tic", "rms")

    def _photo_names(self) -> list[str]:
        return list(self._layout.photos)

    def ppm_at(self, mz: float) -> float:
        return self.ions.widths.ppm_at(mz)

    def what_is_summed(self, window: Window) -> str:
        if hasattr(window, "precursor"):
            return "the counts of this transition"
        return f"the sum of the measured points from {window.low:.4f} to {window.high:.4f}"

    def tic(self, out: np.ndarray) -> None:
        self.engine.fill_tic(out)

    def bin(self, number: int, out: np.ndarray) -> None:
        out[:] = self.engine.bins.images(number, number + 1)[0]

    def sums(self, windows: Sequence[Window], out: np.ndarray) -> None:
        self.engine.sums.images(windows, out)

    def divisors(self, normalize: str) -> np.ndarray:
        return self.engine.totals().divisors(normalize)

    def mean(self, chosen: np.ndarray | None = None, divisors: np.ndarray | None = None) -> np.ndarray:
        return self.engine.bins.mean_and_max(chosen, divisors).mean

    def spectrum(self, row: int) -> Spectrum:
        return self.engine.spectrum(row)


@dataclass(frozen=True)
class StoredPeak(Window):
    """A channel of a copy's images/peaks. Its m/z is NaN if the copy has only its name."""

    channel: int = 0

    def __str__(self) -> str:
        return f"m/z {self.mz:.4f}" if self.mz > 0 else "a target"


class Copy(Store):
    """It has bins only: in its arrays if it was copied from a mount, and else in the table."""

    def __init__(self, path: Path, name: str | None = None) -> None:
        super().__init__(str(path), name)
        self._path, self._cube = path, self.root.get("images/ions/s0")
        self.normalizations = ("tic",) if self.quantity == quantity_of({}) else ()
        if (times := self.root.get("tables/spectra/obs/retention_time")) is not None:
            self.times = times[:]

    def _photo_names(self) -> list[str]:
        return sorted(path.name for path in (self._path / "images").glob("optical*"))

    def peaks(self) -> list[Window]:
        if (group := self.root.get("images/peaks")) is None:
            return []
        if "msifs" in group.attrs:
            columns = group.attrs["msifs"]["windows"]
            rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
            return [self._stored(number, row) for number, row in enumerate(rows)]
        return [self._labelled(at, each["label"]) for at, each in enumerate(group.attrs["ome"]["omero"]["channels"])]

    @staticmethod
    def _stored(number: int, row: dict[str, Any]) -> StoredPeak:
        mz, low, high = np.array([row["mz"], row["mz_low"], row["mz_high"]], float).tolist()
        gate = None if row.get("mobility_low") is None else (row["mobility_low"], row["mobility_high"])
        return StoredPeak(mz, (high - low) / 2, row.get("name") or "", gate, bounds=(low, high), channel=number)

    def _labelled(self, number: int, label: str) -> StoredPeak:
        """An early copy has only labels."""
        is_mz = label.replace(".", "", 1).isdecimal()
        mz = float(label) if is_mz else np.nan
        return StoredPeak(mz, mz * self.ppm_at(mz) * 1e-6, "" if is_mz else label, channel=number)

    def ppm_at(self, mz: float) -> float:
        window = self._metadata.get("window") or {"mz": [1], "ppm": [self._metadata["ppm"]]}
        return float(f"{np.interp(mz, window['mz'], window['ppm']):.3g}")

    def what_is_summed(self, window: Window) -> str:
        if isinstance(window, StoredPeak):
            return "the channel of images/peaks, as it was stored"
        first, last = self._bins_of(window)
        if last - first == 1:
            return f"one whole bin, at {self.mz[first]:.4f}, as a copy has only bins"
        return f"the sum of {last - first} whole bins, at {self.mz[first]:.4f} to {self.mz[last - 1]:.4f}"

    def tic(self, out: np.ndarray) -> None:
        out[:] = self.divisors("tic")

    def bin(self, number: int, out: np.ndarray) -> None:
        out[:] = self._summed(number, number + 1)

    def sums(self, windows: Sequence[Window], out: np.ndarray) -> None:
        for window, values in zip(windows, out, strict=True):
            if isinstance(window, StoredPeak):
                values[:] = self.root["images/peaks/s0"][window.channel].ravel()[self.cells]
            elif window.mobility:
                raise OptionError(f"{self._path}: is a copy, which is summed over ion mobility")
            else:
                values[:] = self._summed(*self._bins_of(window))

    def divisors(self, normalize: str) -> np.ndarray:
        return self.root["images/tic/s0"][0].ravel()[self.cells]

    def mean(self, chosen: np.ndarray | None = None, divisors: np.ndarray | None = None) -> np.ndarray:
        if chosen is None:
            return self.root["arrays/mean_spectrum"][:]
        return self._weighted(chosen / (1.0 if divisors is None else divisors)) / chosen.sum()

    def spectrum(self, row: int) -> Spectrum:
        values = self._weighted((np.arange(len(self.cells)) == row) * 1.0)
        return (self.mz, values) if self.is_profile else (self.mz[values != 0], values[values != 0])

    def _bins_of(self, window: Window) -> tuple[int, int]:
        """Those whose centres it holds, or else the nearest."""
        first, last = int(np.searchsorted(self.mz, window.low)), int(np.searchsorted(self.mz, window.high, "right"))
        nearest = int(np.abs(self.mz - window.mz).argmin())
        return (first, last) if first < last else (nearest, nearest + 1)

    def _summed(self, first: int, last: int) -> np.ndarray:
        if self._cube is not None:
            return self._cube[first:last].sum(axis=0, dtype=np.float64).ravel()[self.cells]
        matrix = self.root["tables/spectra/X"]
        if isinstance(matrix, zarr.Array):
            return np.asarray(matrix[:, first:last]).sum(axis=1, dtype=np.float64)
        stretch = slice(int(matrix["indptr"][first]), int(matrix["indptr"][last]))
        return np.bincount(matrix["indices"][stretch], matrix["data"][stretch], len(self.cells))

    def _weighted(self, weights: np.ndarray) -> np.ndarray:
        """The sum of the spectra, each times its weight."""
        total, rows = np.zeros(len(self.mz)), np.flatnonzero(weights)
        if (spectra := self.root.get("arrays/spectra")) is not None:
            for row in rows:
                total += weights[row] * spectra[tuple(map(int, np.unravel_index(self.cells[row], self.rows.shape)))]
        elif isinstance(matrix := self.root["tables/spectra/X"], zarr.Array):
            for start in range(0, len(total), step := max(1, _PIECE // len(rows))):
                total[start : start + step] = weights[rows] @ matrix.oindex[rows, start : start + step]
        else:
            starts = matrix["indptr"][:]
            for start in range(0, int(starts[-1]), _PIECE):
                own = weights[matrix["indices"][start : start + _PIECE]]
                if len(at := np.flatnonzero(own)):
                    values = own[at] * matrix["data"][start : start + _PIECE][at]
                    total += np.bincount(np.searchsorted(starts, start + at, "right") - 1, values, len(total))
        return total
