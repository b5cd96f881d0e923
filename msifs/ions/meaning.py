"""What an ion means, given a dataset's peaks. Every way of asking ends in `settle`; docs/ions.md has the rules."""

import math
from dataclasses import replace
from decimal import Decimal
from typing import Protocol

import numpy as np

from msifs.base.windows import Range
from msifs.ions.ion import IonWindow
from msifs.peaks.centroid_picker import Peaks
from msifs.peaks.offsets import in_words

MOST_OFFSET_PPM = 50.0
_MOST_ROUNDING_DA = 0.05
_RIVALS = 1.15  # reaches; an ion at the very edge may be measured just beyond it
_ENOUGH_OF_A_PEAK = 0.8
_FOREIGN_SHARE = 0.05  # of a window's sum; a neighbour that adds less is not worth a word
_BESIDE = 8  # peaks to either side of a stated window that are looked at


class Insides(Protocol):
    """What the spectra show within peaks."""

    def shares(self, peaks: Peaks, span: Range) -> np.ndarray:
        """Of each peak, within the span."""

    def second_ion(self, mz: float, window: Range, wanted: float) -> str:
        """What speaks for another ion within the peak at `mz`, in words. Empty if nothing does."""


def settle(
    ion: IonWindow, peaks: Peaks, reach_ppm: float, offset_ppm: float, insides: Insides | None = None
) -> IonWindow:
    """`offset_ppm` is how much too high the dataset is known to read. A copy has no `insides`."""
    centre, reach = ion.mz * (1 + offset_ppm * 1e-6), ion.mz * reach_ppm * 1e-6
    settled = (
        _judged(ion, peaks, centre, reach, insides)
        if ion.is_stated and insides
        else _found(ion, peaks, centre, reach, insides)
    )
    return replace(settled, is_settled=True)


def searched(mz: float, reach_ppm: float, offset_ppm: float) -> Range:
    """Where a peak may lie that `settle` takes for this m/z."""
    centre, reach = mz * (1 + offset_ppm * 1e-6), max(mz * reach_ppm * 1e-6, _rounding(mz))
    return min(centre, mz) - reach, max(centre, mz) + reach


def blank(ion: IonWindow, peaks: Peaks) -> str:
    return f"{_named(ion)} holds no signal{_nearest(ion, peaks)}"


def _found(ion: IonWindow, peaks: Peaks, centre: float, reach: float, insides: Insides | None) -> IonWindow:
    near = _between(peaks, centre - reach, centre + reach)
    rounded = np.union1d(
        *(_between(peaks, each - _rounding(ion.mz), each + _rounding(ion.mz)) for each in (ion.mz, centre))
    )
    if len(near):
        taken = int(near[np.abs(peaks.mz[near] - centre).argmin()])
        rivals = np.setdiff1d(
            np.union1d(_between(peaks, centre - _RIVALS * reach, centre + _RIVALS * reach), rounded), taken
        )
        doubt = ""
        if len(rivals):
            rival = _place(ion, peaks, int(rivals[peaks.strength[rivals].argmax()]))
            doubt = f"is taken to be the peak at {_place(ion, peaks, taken)}, but that at {rival} is near too"
    elif len(rounded):
        taken = int(rounded[peaks.strength[rounded].argmax()])
        doubt = f"is taken to be a rounded {_place(ion, peaks, taken)}, the strongest peak that rounds to it"
    else:
        offset = (centre / ion.mz - 1) * 1e6
        where = f" of {centre:.4f} (the run seems to read {in_words(offset)})" * (abs(offset) >= 1)
        doubt = f"has no peak within ± {reach / ion.mz * 1e6:.3g} ppm{where}, so that window is summed as it is"
        bounds = centre - reach, centre + reach
        return replace(ion, tolerance=reach, bounds=bounds, doubt=f"{_named(ion)} {doubt}{_nearest(ion, peaks)}")
    low, high, mz = (float(column[taken]) for column in (peaks.low, peaks.high, peaks.mz))
    if insides and (sign := insides.second_ion(mz, (low, high), centre if len(near) else mz)):
        doubt = f"{doubt or f'is taken to be the peak at {_place(ion, peaks, taken)}'}, which may be two ions: {sign}"
    doubt = doubt and f"{_named(ion)} {doubt}"
    return replace(ion, tolerance=(high - low) / 2, bounds=(low, high), measured_mz=mz, doubt=doubt)


def _judged(ion: IonWindow, peaks: Peaks, centre: float, reach: float, insides: Insides) -> IonWindow:
    """A stated window stays as it is, and learns which peak it holds and whether it cuts one."""
    beside = max(reach, ion.mz * MOST_OFFSET_PPM * 1e-6)
    first, stop = np.searchsorted(peaks.mz, [ion.low, ion.high])
    around = peaks.only(np.arange(max(0, first - _BESIDE), min(stop + _BESIDE, len(peaks.mz))))
    around = around.only((around.high >= ion.low - beside) & (around.low <= ion.high + beside))
    if not len(around.mz):
        return ion
    held, away = insides.shares(around, (ion.low, ion.high)), np.abs(around.mz - centre)
    is_whole, parts = held >= _ENOUGH_OF_A_PEAK, held * around.strength
    own = int(np.where(is_whole | (not is_whole.any()), away, np.inf).argmin())
    cut = own if not is_whole.any() else int(np.where(is_whole, -1, parts).argmax())
    doubt = ""
    if not is_whole[cut] and (cut == own or parts[cut] > _FOREIGN_SHARE * parts.sum()):
        how = f"holds only {math.floor(100 * held[cut])}% of" if held[cut] >= 0.01 else "misses"
        doubt = f"{_named(ion)} {how} the peak at {_place(ion, around, cut)}"
    is_its_peak = held[own] >= 0.01 or away[own] <= reach
    return replace(ion, measured_mz=float(around.mz[own]) if is_its_peak else None, doubt=doubt)


def _rounding(mz: float) -> float:
    """How far a value may be from one that was written with so few decimals."""
    return min(_MOST_ROUNDING_DA, 0.5 * 10.0 ** int(Decimal(repr(mz)).as_tuple().exponent))


def _between(peaks: Peaks, low: float, high: float) -> np.ndarray:
    return np.arange(np.searchsorted(peaks.mz, low), np.searchsorted(peaks.mz, high, "right"))


def _named(ion: IonWindow) -> str:
    what = str(ion) if ion.is_stated else f"m/z {round(ion.mz, 4):.10g}"
    return f"{ion.name} ({what})" if ion.name else what


def _place(ion: IonWindow, peaks: Peaks, at: int) -> str:
    return f"{peaks.mz[at]:.4f} ({(peaks.mz[at] / ion.mz - 1) * 1e6:+.1f} ppm)"


def _nearest(ion: IonWindow, peaks: Peaks) -> str:
    return (
        f"; the nearest peak is at {_place(ion, peaks, int(np.abs(peaks.mz - ion.mz).argmin()))}"
        if len(peaks.mz)
        else ""
    )
