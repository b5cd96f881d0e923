"""Analyze 7.5: NAME.hdr has the grid, NAME.t2m the m/z values, and NAME.img the spectra one after another."""

import os
from pathlib import Path

import numpy as np

from msifs.base import limits
from msifs.base.errors import SourceError
from msifs.base.options import Options
from msifs.base.positional import PositionalFile
from msifs.base.text import find_file, folded
from msifs.readers.description import Description
from msifs.readers.protocol import Batch, Format, shared_slices

_TYPES = {2: "u1", 4: "i2", 8: "i4", 16: "f4", 64: "f8"}


class AnalyzeReader:
    def __init__(self, path: Path, _: Options) -> None:
        axis, self._image = (PositionalFile(_beside(path, suffix)) for suffix in ("t2m", "img"))
        header = PositionalFile(path).read(0, 72)
        order = "<" if 0 < header[40] < 8 else ">"
        count, stated, *sides = np.frombuffer(header, f"{order}u2", 8, 40).tolist()
        width, height, depth = (max(side, at == 2) if at + 1 < count else 1 for at, side in enumerate(sides[:3]))
        if (code := int(np.frombuffer(header, f"{order}i2", 1, 70)[0])) not in _TYPES or not 0 < count < 8:
            raise SourceError(f"{path}: is no Analyze 7.5 header, or has the data type {code}, which msifs cannot read")
        self._dtype, points, pixels = np.dtype(order + _TYPES[code]), axis.size // 4, width * height * depth
        if axis.size % 4 or not 0 < points <= limits.POINTS_PER_SPECTRUM:
            raise SourceError(f"{axis.path}: is cut short, or no list of m/z values: it has {axis.size:,} bytes")
        whole = self._image.size // (each := points * self._dtype.itemsize)
        sizes = f"it has {self._image.size:,} bytes, but {pixels:,} spectra of {points:,} points take {pixels * each:,}"
        # Cut short, the file could as well have spectra of the header's length.
        if (
            self._image.size > pixels * each
            or pixels > 100 * whole
            or pixels * stated * self._dtype.itemsize == self._image.size != pixels * each
        ):
            raise SourceError(f"{self._image.path}: does not fit {path.name} and {axis.path.name}: {sizes}")
        with np.errstate(invalid="ignore"):
            self._mz = np.frombuffer(axis.read(0, axis.size), f"{order}f4").astype(np.float64)
        z, y, x = np.unravel_index(np.arange(pixels), (depth, height, width))
        self.description = Description(
            "Analyze 7.5",
            path,
            [path, axis.path, self._image.path],
            x + 1,
            y + 1,
            np.full(pixels, points),
            z=z if depth > 1 else None,
            shared_mz=self._mz,
            sliceable=True,
            damaged=dict.fromkeys(range(whole, pixels), f"{self._image.path.name} is cut short: {sizes}"),
            assumptions=[f"{path.name} states {stated:,} points, but the other files have {points:,}"]
            * (stated != points),
        )

        if len(back := np.flatnonzero(np.diff(self._mz) < 0)):
            self.description.warnings.append(
                f"the m/z values in {axis.path.name} start again after point {back[0] + 1:,}"
                + ", where the header ends, as if a shorter export was written over a longer one"
                * int(back[0] + 1 == stated)
                + "; the spectra may then mix two runs, so export the data again, into an empty folder"
            )

    def read(self, spectra: np.ndarray) -> Batch:
        return self.read_slices(spectra, np.zeros_like(spectra), np.full_like(spectra, len(self._mz)))

    def read_slices(self, spectra: np.ndarray, start: np.ndarray, stop: np.ndarray) -> Batch:
        size = self._dtype.itemsize
        data = self._image.gather((spectra.astype(np.int64) * len(self._mz) + start) * size, (stop - start) * size)
        return shared_slices(self._mz, start, stop, data.view(self._dtype))


def _beside(header: Path, suffix: str) -> Path:
    if not (found := find_file(header.parent, f"{header.stem}.{suffix}")):
        raise SourceError(f"{header}: its file {header.stem}.{suffix} is missing")
    return found


def _find(folder: Path, names: list[str]) -> list[Path]:
    """Without m/z values, it is a brain scan or the like."""
    axes = {folded(name)[:-4] for name in names if name.lower().endswith(".t2m")}
    return [
        folder / name
        for name in names
        if name.lower().endswith(".hdr") and folded(name)[:-4] in axes and os.path.isfile(folder / name)
    ]


def _claims(file: Path) -> bool:
    return file.suffix.lower() == ".hdr"


FORMAT = Format("Analyze 7.5", _find, AnalyzeReader, is_last_resort=True, claims=_claims)
