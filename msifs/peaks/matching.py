"""The peaks of several datasets as one list. Each dataset keeps windows that fit its own calibration and resolution."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from msifs.base.windows import Window
from msifs.peaks.offsets import offset_ppm

_LEAST_PPM = 6.0  # two peaks may be this far apart, and one ion, however narrow their windows
_SEARCH_PPM, _FAR_PPM = 30.0, 100.0  # for a whole dataset's offset; a far one must be beyond chance
_NEIGHBOURS = 8  # to each side, whose windows may overlap a peak's


class Group(dict[int, Window]):
    """One ion: its peak in each dataset that has it."""

    centre = reach = 0.0  # the mean of their m/z values less their offsets, and the widest one's half-width

    def add(self, number: int, peak: Window, offset: float) -> None:
        self[number] = peak
        self.centre, self.reach = (
            self.centre + (peak.mz / offset - self.centre) / len(self),
            max(self.reach, peak.tolerance),
        )


class Matched(NamedTuple):
    ions: list[tuple[Window, list[Window]]]  # in m/z order: each one's joint peak, and its window in every dataset
    offsets: list[float]  # in ppm, by which each dataset reads higher than the middle one
    shared: list[np.ndarray]  # for each dataset, the m/z values of its peaks that another has too


def match(lists: Sequence[Sequence[Window]]) -> Matched:
    """Each list is in m/z order."""
    groups: list[Group] = []
    offsets = [1.0] * len(lists)  # of each dataset's m/z values, as a factor
    for number in sorted(range(len(lists)), key=lambda number: -len(lists[number])):
        centres = np.array([group.centre for group in groups])
        offsets[number] = _offset(centres, np.array([each.mz for each in lists[number]]))
        partners = _pairs(groups, centres, lists[number], offsets[number])
        for at, peak in enumerate(lists[number]):
            if at not in partners:
                groups.append(Group())
            groups[partners.get(at, -1)].add(number, peak, offsets[number])
        groups.sort(key=lambda group: group.centre)
    middle = float(np.median(offsets)) if offsets else 1.0
    offsets = [each / middle for each in offsets]
    joint = [_joint(group, offsets) for group in groups]
    columns = [
        _own_windows(joint, [group.get(number) for group in groups], offsets[number]) for number in range(len(lists))
    ]
    rows = [[column[at] for column in columns] for at in range(len(joint))]
    shared = [np.array([each[at].mz for each in groups if at in each and len(each) > 1]) for at in range(len(lists))]
    return Matched(
        list(zip(_as_targets(joint, rows), rows, strict=True)), [(each - 1) * 1e6 for each in offsets], shared
    )


def _offset(known: np.ndarray, mz: np.ndarray) -> float:
    """The factor on which most near pairs agree."""
    if (far := offset_ppm(known, mz, 2 * _LEAST_PPM, _FAR_PPM)) and abs(far) > _SEARCH_PPM - _LEAST_PPM:
        return 1 + 1e-6 * far
    first, last = (np.searchsorted(known, mz * (1 + side * _SEARCH_PPM * 1e-6)) for side in (-1, 1))
    ppm = np.sort([(m / other - 1) * 1e6 for m, a, b in zip(mz, first, last, strict=True) for other in known[a:b]])
    votes = np.searchsorted(ppm, ppm + _LEAST_PPM / 2, "right") - np.arange(len(ppm))
    if votes.max(initial=0) < 3:
        return 1.0
    return 1 + 1e-6 * float(np.median(ppm[votes.argmax() :][: votes.max()]))


def _pairs(groups: list[Group], centres: np.ndarray, peaks: Sequence[Window], offset: float) -> dict[int, int]:
    """Each peak's group, nearest pairs first. What one dataset resolves is never joined."""
    reaches = np.array([group.reach for group in groups])
    widest, candidates = float((reaches / centres).max(initial=0)), []
    for at, peak in enumerate(peaks):
        mz = peak.mz / offset
        own = max(peak.tolerance, mz * _LEAST_PPM * 1e-6)
        for other in range(*np.searchsorted(centres, [mz - own - widest * mz, mz + own + widest * mz])):
            away = max(_mobility_distance(peak, each) for each in islice(groups[other].values(), _NEIGHBOURS))
            if (distance := abs(centres[other] - mz) / max(own, reaches[other])) <= 1 and away <= 1:
                candidates.append((math.hypot(distance, away), at, other))
    partners: dict[int, int] = {}
    taken = set()
    for _, at, other in sorted(candidates):
        if at not in partners and other not in taken:
            partners[at] = other
            taken.add(other)
    return partners


def _mobility_distance(first: Window, second: Window) -> float:
    """Up to 1 where either centre lies in the other's range."""
    if not (first.mobility and second.mobility):
        return 0.0
    centres = [getattr(each, "mobility_centre", 0.0) for each in (first, second)]
    return abs(centres[0] - centres[1]) / max(high - low for low, high in (first.mobility, second.mobility)) * 2


def _joint(group: Group, offsets: list[float]) -> Window:
    """The clearest of its peaks, with the mean m/z, and a window that holds those of all, less their offsets."""
    clearest = max(group.values(), key=lambda each: getattr(each, "snr", 0.0))
    low = min(peak.low / offsets[number] for number, peak in group.items())
    high = max(peak.high / offsets[number] for number, peak in group.items())
    centre = sum(peak.mz / offsets[number] for number, peak in group.items()) / len(group)
    return replace(clearest, mz=centre, tolerance=(high - low) / 2, bounds=(low, high))


def _as_targets(joint: list[Window], rows: list[list[Window]]) -> list[Window]:
    """Each with one window for all datasets as they were measured. Neighbours part halfway, so none counts twice."""
    lows = [min(each.low for each in [peak, *row] if each.high) for peak, row in zip(joint, rows, strict=True)]
    highs = [max(each.high for each in [peak, *row]) for peak, row in zip(joint, rows, strict=True)]
    for at, peak in enumerate(joint):
        for later in range(at + 1, min(at + _NEIGHBOURS, len(joint))):
            if highs[at] >= lows[later] and peak.mz < joint[later].mz and not _apart(peak, joint[later]):
                middle = (peak.mz + joint[later].mz) / 2
                highs[at] = min(highs[at], max(middle, math.nextafter(lows[later], 0)))
                lows[later] = max(lows[later], math.nextafter(highs[at], math.inf))
    return [
        replace(peak, tolerance=(high - low) / 2, bounds=(low, high))
        for peak, low, high in zip(joint, lows, highs, strict=True)
    ]


def _apart(first: Window, second: Window) -> bool:
    """In mobility."""
    one, other = first.mobility, second.mobility
    return bool(one and other and (one[0] > other[1] or other[0] > one[1]))


def _own_windows(joint: list[Window], own: list[Window | None], offset: float) -> list[Window]:
    """Where a dataset lacks a peak, it gets the joint window, less what belongs to its own peaks."""
    found = sorted(filter(None, own), key=lambda each: each.low)
    lows, windows = np.array([each.low for each in found]), []
    for peak, window in zip(joint, own, strict=True):
        if window is None:
            mz, low, high = peak.mz * offset, peak.low * offset, peak.high * offset
            near = int(np.searchsorted(lows, mz))
            for other in found[max(0, near - _NEIGHBOURS) : near + _NEIGHBOURS]:
                if _apart(peak, other):
                    continue
                if other.mz < mz:
                    low = max(low, math.nextafter(other.high, math.inf))
                else:
                    high = min(high, math.nextafter(other.low, 0))
            # A dataset that does not resolve two ions has their sum in one column, and an empty window in the other.
            window = replace(peak, mz=mz, bounds=(low, high) if low <= high else (0.0, 0.0))
        windows.append(window)
    return windows
