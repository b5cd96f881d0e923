"""An ion that was asked for, and the window that stands for it in one dataset."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace

from msifs.base.windows import Window
from msifs.readers.protocol import ZERO_CHANNEL

_MEASURED = "measured_mz", "error_ppm"


@dataclass(frozen=True)
class IonWindow(Window):
    """Its `mz` stays as it was asked for. Until it is settled, one that is not stated has the reach as its window."""

    is_stated: bool = True  # its tolerance is the user's, and so is literal
    is_settled: bool = False  # it has been held against the dataset's peaks
    measured_mz: float | None = None
    doubt: str = ""  # why its image may not be what was meant
    formula: str = ""
    adduct: str = ""
    polarity: str = ""
    fdr: float | None = None

    def resized(self, like: Window) -> "IonWindow":
        return replace(self.as_asked(), tolerance=like.tolerance, bounds=None, in_da=like.in_da, is_stated=True)

    def as_asked(self) -> "IonWindow":
        return replace(self, is_settled=False, measured_mz=None, doubt="")

    @property
    def error_ppm(self) -> float | None:
        return None if self.measured_mz is None else (self.measured_mz / self.mz - 1) * 1e6

    def __str__(self) -> str:
        return super().__str__() if self.is_stated else f"m/z {self.mz:.4f}{self.gate_in_words}"


@dataclass(frozen=True)
class Ion:
    """From `Dataset.ion`. `mz` is as it was asked for, and `mz_low` to `mz_high` is summed, with both ends.

    `measured_mz` and `error_ppm` are NaN where no peak was found.
    """

    name: str
    mz: float
    measured_mz: float
    error_ppm: float
    mz_low: float
    mz_high: float


def public(window: Window) -> Ion:
    measured = [math.nan if (each := getattr(window, name, None)) is None else each for name in _MEASURED]
    ion = Ion(
        window.name, 0.0 if window.mz == ZERO_CHANNEL else window.mz, measured[0], measured[1], window.low, window.high
    )
    vars(ion)["_window"] = window  # so that another dataset can look for its own peak
    return ion


def window_of(ion: Ion) -> Window:
    """One that a user has made or changed is a stated window."""
    bounds = ion.mz_low, ion.mz_high
    return vars(ion).get("_window") or IonWindow(ion.mz, (bounds[1] - bounds[0]) / 2, ion.name, bounds=bounds)


def spanning(windows: Sequence[Window]) -> Window:
    """One ion's windows in several datasets as one that holds them all, with the median of their measured m/z."""
    windows = [each for each in windows if not each.unmeasured] or windows
    if not isinstance(first := windows[0], IonWindow) or len(windows) == 1:
        return first
    measured = [mz for each in windows if (mz := getattr(each, "measured_mz", None))]
    first = replace(first, measured_mz=statistics.median(measured) if measured else None, doubt="")
    low, high = min(each.low for each in windows), max(each.high for each in windows)
    return first if first.is_stated else replace(first, tolerance=(high - low) / 2, bounds=(low, high))


def where_found(window: Window) -> str:
    """For captions. Empty for what was not looked for."""
    if not isinstance(window, IonWindow) or window.unmeasured:
        return ""
    return (
        "no peak found"
        if window.error_ppm is None
        else f"measured {window.measured_mz:.4f} ({window.error_ppm:+.1f} ppm)"
    )
