"""A table of pixels as a `Reader`. Its values are put into a temporary file as it opens, so its size is no limit."""

import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np

from msifs.base import limits, system
from msifs.base.errors import SourceError, writing
from msifs.base.facts import some
from msifs.readers.description import Description
from msifs.readers.protocol import Batch, Matrix
from msifs.readers.tables.headers import Channel, is_our_export
from msifs.readers.tables.row_places import Columns, described

_APART = 1e-9  # columns of one m/z are moved by this share, or they would be added


class PixelTable:
    def __init__(
        self,
        format: str,
        path: Path,
        channels: Sequence[Channel],
        values: Iterable[np.ndarray],
        others: Callable[[], Columns],
    ) -> None:
        """`values` comes as `[row, channel]`, some rows at a time. `others` then gives the remaining columns."""
        if not channels:
            raise SourceError(f"{path}: has no column whose header is an m/z value, such as 760.5851")
        self._lock, self._width = threading.Lock(), len(channels)
        is_filled, gaps = self._keep(values)
        if not (count := int(is_filled.sum())):
            raise SourceError(f"{path}: has no row of values")
        columns = {name: each[is_filled] for name, each in others().items()}
        self.description = about = described(format, path, columns, count)
        mz = _distinct(channels, about)
        self._kept = np.array([at for at in np.argsort(mz, kind="stable") if gaps[at] < count])
        about.shared_mz = self._mz = mz[self._kept]
        about.points = np.full(count, len(self._kept))
        if (is_our_export(columns) or any(each.name for each in channels)) and len(channels) <= limits.CHANNELS:
            about.profile, about.names = False, [channels[at].name for at in self._kept]
        labels = [each.name or f"{each.mz}" for each in channels]
        if count < len(is_filled):
            about.assumptions.append(f"{len(is_filled) - count:,} rows without a value count as not measured")
        if empty := [labels[at] for at in np.flatnonzero(gaps == count).tolist()]:
            about.warnings.append(f"columns without a value are left out: {some(empty)}")
        if partly := [labels[at] for at in self._kept if gaps[at]]:
            about.warnings.append(
                f"{gaps[self._kept].sum():,} cells are empty, and count as 0 although they may not have been measured: "
                f"under {some(partly)}"
            )

    def _keep(self, values: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Which rows have any value, and how many of those lack one in each column."""
        with writing(folder := system.scratch_folder()):
            self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        filled, gaps = [np.zeros(0, bool)], np.zeros(self._width, np.int64)
        for part in values:
            filled.append(~np.isnan(part).all(axis=1))
            rows = np.ascontiguousarray(part[filled[-1]], np.float64)
            gaps += (is_empty := np.isnan(rows)).sum(axis=0)
            rows[is_empty] = 0
            with writing(folder):
                self._file.write(rows.tobytes())
                self._file.flush()
        return np.concatenate(filled), gaps

    def read(self, spectra: np.ndarray) -> Batch:
        out = np.empty((len(spectra), self._width))
        starts = np.flatnonzero(np.diff(spectra, prepend=-2) != 1).tolist()
        with self._lock:
            for start, stop in zip(starts, [*starts[1:], len(spectra)], strict=False):
                self._file.seek(int(spectra[start]) * self._width * 8)
                self._file.readinto(out[start:stop].data)
        return Matrix(self._mz, out[:, self._kept])


def _distinct(channels: Sequence[Channel], about: Description) -> np.ndarray:
    mz = np.array([each.mz or np.nan for each in channels], float)
    if unknown := np.isnan(mz).sum():
        mz[np.isnan(mz)] = np.arange(1, unknown + 1)
        about.warnings.append(
            f"{some([each.name for each in channels if not each.mz])}: these ions have no m/z here, and are numbered "
            "1, 2 and so on in its place; --targets with their list gives it, and .h5ad and .parquet keep it"
        )
    order = np.argsort(mz, kind="stable")
    repeats = np.arange(len(mz)) - np.searchsorted(mz[order], mz[order])
    if repeats.any() and not all(each.name for each in channels):
        about.warnings.append(f"several columns are for m/z {mz[order][repeats.argmax()]:g}, and are kept apart")
    mz[order] *= 1 + _APART * repeats
    return mz
