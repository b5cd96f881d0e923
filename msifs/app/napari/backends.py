"""A dataset as the workbench sees it. Values are by row. None of this needs Qt."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
import zarr

from msifs.base.errors import SourceError
from msifs.base.windows import Window
from msifs.engine import Engine
from msifs.outlets.figures.subjects import quantity_of
from msifs.outlets.zarr_store import TreeStore
from msifs.samples.handle import Handle
from msifs.tree.layout import LAYOUT_VERSION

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
        self.is_profile = self._metadata.get("treated_as", self._metadata["spectrum_type"]) == "profile"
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
    def asked(self, what: float | str, ppm: float | None) -> Window: ...
    @abstractmethod
    def found(self, window: Window, out: np.ndarray) -> Window: ...
    @abstractmethod
    def as_drawn(self, spectrum: np.ndarray) -> Spectrum: ...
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

    def asked(self, what: float | str, ppm: float | None) -> Window:
        return self.ions.asked(what, ppm)

    def found(self, window: Window, out: np.ndarray) -> Window:
        return self.ions.finder.measure([window], out[None])[0][0]

    def as_drawn(self, spectrum: np.ndarray) -> Spectrum:
        return self.ions.as_drawn(spectrum)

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
        return self.engine.corrected_totals().divisors(normalize)

    def mean(self, chosen: np.ndarray | None = None, divisors: np.ndarray | None = None) -> np.ndarray:
        return self.engine.bins.mean_and_max(chosen, divisors).mean

    def spectrum(self, row: int) -> Spectrum:
        return self.engine.spectrum(row)
