"""The contract between a file format and the rest of msifs."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from msifs.base.budget import once
from msifs.base.options import Options
from msifs.base.ragged import offsets_of, ranges
from msifs.base.windows import Range
from msifs.readers.description import Description, Digitizer

SAME_MZ = 0.01  # precursors this near are one, and a window that is stated without a width reaches so far
ZERO_CHANNEL = 2.0**-20  # stands for channel number 0 within msifs, where every m/z is above 0
EVENT_COLUMNS = dict.fromkeys(("frame", "scan", "tof_index"), "i8")
EVENT_COLUMNS |= dict.fromkeys(("time", "mobility", "isolation_low", "isolation_high", "mz", "intensity"), "f8")


@dataclass(frozen=True)
class Batch:
    """Spectra as flat float64 arrays: spectrum i is `mz[offsets[i]:offsets[i + 1]]`. Offsets are int64."""

    offsets: np.ndarray
    mz: np.ndarray
    intensity: np.ndarray
    mobility: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @classmethod
    def of(cls, counts: Any, mz: np.ndarray, intensity: np.ndarray, mobility: np.ndarray | None = None) -> "Batch":
        """A batch from the number of points in each spectrum, and flat arrays of any numeric type."""
        offsets = offsets_of(counts)
        with np.errstate(invalid="ignore"):  # a signalling NaN is data like any other
            arrays = [
                np.require(array, np.float64, ["C", "A", "W"])
                for array in (mz, intensity, mobility)
                if array is not None
            ]
        if any(array.shape != (offsets[-1],) for array in arrays):
            raise ValueError(f"a batch of {offsets[-1]} points got arrays of {[len(array) for array in arrays]}")
        return cls(offsets, *arrays)

    @property
    def axes(self) -> np.ndarray:
        """For kernels: `mz`, or the one axis of a `Matrix`, which its length gives away."""
        return self.mz

    def with_intensity(self, intensity: np.ndarray) -> "Batch":
        return Batch(self.offsets, self.mz, intensity, self.mobility)

    def take(self, points: np.ndarray | slice, offsets: np.ndarray) -> "Batch":
        mobility = None if self.mobility is None else self.mobility[points]
        return Batch(offsets, self.mz[points], self.intensity[points], mobility)

    def spectra(self, chosen: slice | np.ndarray) -> "Batch":
        """A slice of them costs no copy."""
        if isinstance(chosen, slice):
            offsets = self.offsets[chosen.start : chosen.stop + 1]
            return self.take(slice(offsets[0], offsets[-1]), offsets - offsets[0])
        counts = np.diff(self.offsets)[chosen]
        return self.take(ranges(self.offsets[chosen], counts), offsets_of(counts))

    def scaled(self, factors: np.ndarray) -> "Batch":
        """With each spectrum's m/z values times its factor."""
        return Batch(self.offsets, self.mz * np.repeat(factors, np.diff(self.offsets)), self.intensity, self.mobility)

    def merged(self, groups: np.ndarray, averaged: bool = False) -> "Batch":
        """Spectra `groups[i]:groups[i + 1]` as one."""
        if np.array_equal(groups, np.arange(len(self.offsets))):
            return self
        offsets = self.offsets[groups]
        intensity = self.intensity / np.repeat(np.diff(groups), np.diff(offsets)) if averaged else self.intensity
        return Batch(offsets, self.mz, intensity, self.mobility)

    def where(self, keep: np.ndarray) -> "Batch":
        points = np.flatnonzero(keep)
        return self.take(points, np.searchsorted(points, self.offsets))

    def within_mobility(self, limits: tuple[float, float] | None) -> "Batch":
        if limits is None or self.mobility is None:
            return self
        return self.where((self.mobility >= limits[0]) & (self.mobility <= limits[1]))

    def owners(self) -> np.ndarray:
        """The spectrum that each point belongs to."""
        return np.repeat(np.arange(len(self), dtype=np.int32), np.diff(self.offsets))


class Matrix(Batch):
    """Spectra on one axis, as float64 `values[spectrum, point]`. `mz` is spelled out only for those who ask."""

    axis: np.ndarray
    values: np.ndarray

    def __init__(self, axis: np.ndarray, values: np.ndarray) -> None:
        with np.errstate(invalid="ignore"):
            axis, values = (np.require(array, np.float64, ["C", "A", "W"]) for array in (axis, values))
        offsets = np.arange(len(values) + 1) * len(axis)
        vars(self).update(axis=axis, values=values, offsets=offsets, intensity=values.ravel())

    @once
    def mz(self) -> np.ndarray:
        return np.tile(self.axis, len(self))

    @property
    def axes(self) -> np.ndarray:
        return self.axis

    def with_intensity(self, intensity: np.ndarray) -> "Matrix":
        return Matrix(self.axis, intensity.reshape(self.values.shape))

    def spectra(self, chosen: slice | np.ndarray) -> "Matrix":
        return Matrix(self.axis, self.values[chosen])


class Events(NamedTuple):
    """Detector events as the whole numbers that they are stored as, with `offsets` as in a `Batch`."""

    offsets: np.ndarray
    scan: np.ndarray  # uint16
    step: np.ndarray  # uint32, of the digitizer
    counts: np.ndarray  # uint32

    def where(self, keep: np.ndarray) -> "Events":
        kept = np.flatnonzero(keep)
        return Events(np.searchsorted(kept, self.offsets), self.scan[kept], self.step[kept], self.counts[kept])


def shared_slices(mz: np.ndarray, start: np.ndarray, stop: np.ndarray, intensity: np.ndarray) -> Batch:
    """Slices of spectra that share the axis `mz`, from their intensities in a row."""
    if len(start) and (start == start[0]).all() and (stop == stop[0]).all():
        return Matrix(mz[start[0] : stop[0]], intensity.reshape(len(start), stop[0] - start[0]))
    return Batch.of(stop - start, mz[ranges(start, stop - start)], intensity)


def as_stated(mz: np.ndarray) -> np.ndarray:
    """With 0 in place of `ZERO_CHANNEL`."""
    return np.where(mz == ZERO_CHANNEL, 0.0, mz)


def meets(isolation: np.ndarray, low: float, high: float) -> np.ndarray:
    """Which rows of `Description.isolation` touch an m/z range."""
    return (isolation[:, 1] - SAME_MZ <= high) & (isolation[:, 2] + SAME_MZ >= low)


class Reader(Protocol):
    description: Description

    def read(self, spectra: np.ndarray) -> Batch:
        """These spectra as stored, in the order given. Called from many threads. Raises `SourceError`."""


class SliceReader(Reader, Protocol):
    def read_slices(self, spectra: np.ndarray, start: np.ndarray, stop: np.ndarray) -> Batch:
        """Points `start[i]:stop[i]` of each spectrum, at a cost that follows the slices' size."""


class MobilityReader(Reader, Protocol):
    def read_mobility(self, spectra: np.ndarray) -> Batch:
        """Like `read`, with each point's 1/K0, and with nothing summed over it."""


@runtime_checkable
class EventReader(Protocol):
    """Its methods take events, or any selection of them, with the spectra that they were read from."""

    digitizer: Digitizer

    def read_events(self, spectra: np.ndarray, steps: range | None = None, isolation: Range | None = None) -> Events:
        """In the order of scans, and then of steps. `isolation` keeps the quadrupole windows that meet it."""

    def summed(self, spectra: np.ndarray, events: Events) -> Batch:
        """Over the scans, as `read` gives them."""

    def within_mobility(self, spectra: np.ndarray, events: Events, limits: Range) -> Events: ...

    def column(
        self, name: str, spectra: np.ndarray, events: Events, isolation: Range | None = None, out: Any = None
    ) -> np.ndarray:
        """One of `EVENT_COLUMNS`, written to `out` if that is given."""

    def of_precursor(self, mz: float) -> "EventReader":
        """A reader of only the scans whose quadrupole window has this middle."""

    def scan_mobilities(self, spectra: np.ndarray) -> np.ndarray:
        """The distinct 1/K0 values of these spectra's scans, ascending."""


@runtime_checkable
class ReadAheadReader(Protocol):
    def read_ahead(self, spectra: np.ndarray) -> object:
        """Fetch these spectra's bytes. While the result is kept, reading the same spectra waits for no storage."""


@runtime_checkable
class CheckedReader(Protocol):
    def verify_checksum(self) -> str:
        """Say what was verified, or raise `SourceError`."""


def finds_none(folder: Path, entries: list[str]) -> list[Path]:
    """For a format whose files are datasets only when they are named themselves."""
    return []


@dataclass(frozen=True)
class Format:
    """What an entry point in the group `msifs.readers` names. It is pickled for workers, so it holds no lambda."""

    name: str
    find: Callable[[Path, list[str]], list[Path]]  # (folder, its entries) to the datasets there, without opening any
    open: Callable[[Path, Options], Reader]
    is_last_resort: bool = False  # it is looked for only where no dataset of the usual formats is found
    claims: Callable[[Path], bool] | None = None  # whether a file is a dataset when it is named itself
