"""A materialized copy as the workbench sees it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from msifs.app.napari.backends import Spectrum, Store
from msifs.base.budget import once
from msifs.base.errors import OptionError
from msifs.base.windows import Window
from msifs.documents.target_lists import Target
from msifs.ions import meaning
from msifs.ions.asking import target_of
from msifs.ions.ion import IonWindow
from msifs.outlets.figures.subjects import quantity_of
from msifs.peaks.centroid_picker import Peaks
from msifs.peaks.sticks import as_sticks

_PIECE = 8_000_000
_USUAL_ERROR_PPM = 10  # for an early copy, which does not state its instrument's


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

    @once
    def peaks(self) -> list[StoredPeak]:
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

    def asked(self, what: float | str, ppm: float | None) -> Window:
        if named := [each for each in self.peaks if each.name == what]:
            if not (ppm and named[0].mz > 0):
                return named[0]
            what = named[0].mz
        target = target_of(what, []) if isinstance(what, str) else Target(what)
        window = Window.around(target.mz, ppm or self._reach_ppm(target.mz), None)
        return IonWindow(window.mz, window.tolerance, target.name, is_stated=bool(ppm))

    def found(self, window: Window, out: np.ndarray) -> Window:
        """It knows only the peaks in its images/peaks."""
        if isinstance(window, IonWindow) and not window.is_stated:
            window = meaning.settle(window, self._peaks, self._reach_ppm(window.mz), 0)
            window = replace(window, doubt=window.doubt and f"of the peaks that this copy lists, {window.doubt}")
        self.sums([window], out[None])
        return replace(window, is_settled=True) if isinstance(window, IonWindow) else window

    def as_drawn(self, spectrum: np.ndarray) -> Spectrum:
        return (self.mz, spectrum) if self.is_profile else as_sticks(self.mz, spectrum, *self._peaks[:3])

    @once
    def _peaks(self) -> Peaks:
        mz, low, high = (
            np.array(sorted((each.mz, each.low, each.high) for each in self.peaks if each.mz > 0)).reshape(-1, 3).T
        )
        totals = np.append(0, np.cumsum(self.mean()))
        strength = (
            totals[np.searchsorted(self.mz, high).clip(max=len(self.mz) - 1) + 1]
            - totals[(np.searchsorted(self.mz, low) - 1).clip(0)]
        )
        return Peaks(mz, low, high, np.full(len(mz), np.nan), strength, np.zeros(len(mz)))

    def _reach_ppm(self, mz: float) -> float:
        return max(self.ppm_at(mz), float(self._metadata.get("window", {}).get("error_ppm", _USUAL_ERROR_PPM)))

    def _channel(self, window: Window) -> int | None:
        """That of images/peaks which has this very window."""
        if isinstance(window, StoredPeak):
            return window.channel
        ends = window.low, window.high
        same = [each for each in self.peaks if (each.low, each.high) == ends and each.mobility == window.mobility]
        return same[0].channel if same else None

    def ppm_at(self, mz: float) -> float:
        window = self._metadata.get("window") or {"mz": [1], "ppm": [self._metadata["ppm"]]}
        return float(f"{np.interp(mz, window['mz'], window['ppm']):.3g}")

    def what_is_summed(self, window: Window) -> str:
        if self._channel(window) is not None:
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
            if (channel := self._channel(window)) is not None:
                values[:] = self.root["images/peaks/s0"][channel].ravel()[self.cells]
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
