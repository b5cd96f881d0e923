"""The axis and the method for a dataset, and the reasons for them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from msifs.base import limits
from msifs.base.errors import OptionError, SourceError
from msifs.base.options import Options
from msifs.readers.description import Description, shared_values
from msifs.readers.protocol import ZERO_CHANNEL
from msifs.spectra.axis import LAWS, Axis
from msifs.spectra.binning import Binning
from msifs.spectra.sampling import Sampling

_WIDTH, _REFERENCE = 0.005, 1000.0
_GROWTH = {
    "constant": "keep their width at every m/z",
    "linear-tof": "widen with the square root of m/z",
    "reflector-tof": "widen in step with m/z",
    "orbitrap": "widen with m/z to the power of 1.5",
    "fticr": "widen with the square of m/z",
}
_METHODS = {
    "nearest": "each point goes whole into one bin",
    "conservative": "each point is shared among the bins that it overlaps",
}


@dataclass(frozen=True)
class Choice:
    binning: Binning
    law: str
    method: str
    profile: bool
    reasons: list[str]

    def summary(self) -> dict[str, Any]:
        axis = self.binning.axis
        low, high = float(axis.edges[0]), float(axis.edges[-1])
        summary = {"law": self.law, "bins": len(axis), "range": [low, high], "method": self.method}
        if self.law != "native":
            summary["options"] = f"--axis {self.law} --mz-range {low!r} {high!r} --bins {len(axis)}"
        return summary | {"reason": "; ".join(self.reasons)}


class Spectra(NamedTuple):
    """What they were found to be."""

    profile: bool
    unit_mass: bool
    shared_mz: np.ndarray | None


def choose(
    description: Description,
    options: Options,
    spectra: Spectra,
    sampling: Callable[[], Sampling],
    measured: Callable[[], tuple[float, float]],
) -> Choice:
    """`sampling` and `measured`, the range of the data, cost reads, and are called only where they decide."""
    profile = spectra.profile
    asked = options.axis or options.bin_width or options.bins or options.reference_mz
    if spectra.shared_mz is not None and not asked:
        return _native(description, options, profile)
    if spectra.unit_mass and not (asked or options.mz_range):
        first, last = (round(end) for end in measured())
        binning = Binning(
            Axis.regular("constant", max(first - 0.5, ZERO_CHANNEL), last + 0.5, last - first + 1), options.dtype
        )
        reason = "there is a bin for each whole mass, as in the spectra (--bin-width changes that)"
        return Choice(binning, "constant", "nearest", False, [reason])
    sampled = profile and len(sampling().mz) > 0
    if options.axis:
        law, why = options.axis, "as --axis asks"
    elif description.law:
        law, why = (
            description.law,
            f"as peaks do on this kind of instrument, {description.instrument} (--axis changes that)",
        )
    elif sampled:
        law, why = sampling().law, "like the steps between the measured points (--axis changes that)"
    else:
        law, why = "reflector-tof", "which suits most instruments, as this one is unknown (--axis changes that)"
    low, high = options.mz_range or _rounded(*measured())
    bins, reasons = options.bins or _count(law, low, high, options), [f"they {_GROWTH[law]}, {why}"]
    if not (options.bins or options.bin_width):
        # With law and range given, the axis must not depend on the data.
        if sampled and not (options.axis and options.mz_range) and (most := sampling().finest(law, low, high)) < bins:
            bins = most
            reasons.append("they are widened to the step between the measured points (--bin-width overrides that)")
        if bins > limits.AUTOMATIC_BINS:
            bins = limits.AUTOMATIC_BINS
            reasons.append(f"they are widened to stay at {bins:,} (--bin-width overrides that)")
    axis = Axis.regular(law, low, high, bins)
    if not (np.diff(axis.edges) > 4 * np.spacing(axis.edges[1:])).all():
        raise OptionError(f"{bins:,} bins from {low!r} to {high!r} are too narrow to tell apart")

    method = options.method or ("conservative" if profile else "nearest")
    widths = np.diff(axis.edges)
    sizes = " to ".join(dict.fromkeys(f"{width:.2g}" for width in widths[[0, -1]]))
    why = "as --method asks" if options.method else f"as the spectra are {_kind(profile)} (--method changes that)"
    reasons = [f"the bins are {sizes} Da wide (--bin-width sets that)", *reasons, f"{_METHODS[method]}, {why}"]
    step = None
    if method == "conservative" and sampled:
        step = sampling().envelope()
    elif method == "conservative":
        step = float(axis.edges[1] - axis.edges[0]) / float(axis.centres[0]) ** LAWS[law].power, LAWS[law].power
        reasons.append("the points are not evenly spaced, so each is taken to be at most one bin wide")
    if description.profile is None and not options.treat_as:
        reasons.append(
            f"the file does not say so, but the spectra look like {_kind(profile)} (--treat-as changes that)"
        )
    return Choice(Binning(axis, options.dtype, step and (step[0], float(step[1]))), law, method, profile, reasons)


def _native(description: Description, options: Options, profile: bool) -> Choice:
    if (mz := shared_values(description)) is None or not len(mz):
        raise SourceError(f"{description.path}: its m/z array holds no positive, finite value")
    low, high = options.mz_range or (0, math.inf)
    kept = mz[(mz >= low) & (mz <= high)]
    if not len(kept):
        raise OptionError(f"--mz-range {low:g} {high:g} holds none of the source's values, {mz[0]:g} to {mz[-1]:g}")
    reason = "all spectra have the same m/z values, so each is a bin, untouched (--bin-width makes wider ones)"
    return Choice(Binning(Axis.native(kept), options.dtype), "native", "none", profile, [reason])


def _rounded(low: float, high: float) -> tuple[float, float]:
    """Whole numbers, as stated limits are rounded, and so that similar runs get one axis."""
    low = float(math.floor(low)) or low
    return low, max(float(math.ceil(high)), low + 1, low * (1 + 1e-6))


def _count(law: str, low: float, high: float, options: Options) -> int:
    count = LAWS[law].count(low, high, options.bin_width or _WIDTH, options.reference_mz or _REFERENCE)
    count *= 1 + 1e-12  # 950 / 0.005 is a whole number, though not in floating point
    if not options.bin_width:
        return max(1, int(min(limits.BINS, count)))
    request = f"--bin-width {options.bin_width:g} from {low:g} to {high:g} on {law}"
    if not count < limits.BINS + 1:
        raise OptionError(f"{request} gives {count:,.0f} bins, above the limit of {limits.BINS:,}")
    if count < 1:
        raise OptionError(f"{request} is wider than the whole range")
    return int(count)


def _kind(profile: bool) -> str:
    return "whole curves, or profiles" if profile else "lists of peaks, or centroids"
