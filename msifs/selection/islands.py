"""Groups of pixels that lie far apart: sections become regions, and a few strays are set aside."""

from dataclasses import replace

import numpy as np

from msifs.readers import lattice
from msifs.readers.description import Description

STRAYS = "strays"  # the name of their region
_GAP_PIXELS = 10  # an empty band this wide parts two islands
_MOST_ISLANDS = 1000
_STRAY_PIXELS, _FEW_STRAYS, _FEW_SHARE = 3, 5, 0.001
_VAST_PIXELS, _VAST_FACTOR = 1000, 4
_HOPELESS_FACTOR = 1e6  # empty pixels for each measured one: the strays are then not what is wrong


def with_regions(description: Description) -> Description:
    """The file's own regions stay as they are."""
    x, y, stated = description.x, description.y, description.region
    if description.timeline:
        return description
    placed = np.setdiff1d(np.arange(len(x)), list(description.damaged), assume_unique=True)
    islands = _split(x, y, placed) if len(placed) else []
    if len(islands) < 2:
        return description
    sizes = np.array([lattice.cells(x[each], y[each]).max() + 1 for each in islands])
    is_stray = sizes <= _STRAY_PIXELS
    if stated is not None:  # a region that is nothing but a spot was meant
        others = np.concatenate(
            [placed[:0], *(each for each, stray in zip(islands, is_stray, strict=True) if not stray)]
        )
        is_stray &= [np.isin(stated[each], stated[others]).all() for each in islands]
    main = [each for each, stray in zip(islands, is_stray, strict=True) if not stray]
    count = sizes[is_stray].sum()
    are_few = 0 < count <= max(_FEW_STRAYS, _FEW_SHARE * sizes.sum()) and 4 * count < sizes.sum()
    rest = _area(x, y, np.concatenate(main)) if are_few else np.inf
    if _area(x, y, placed) <= max(_VAST_PIXELS, _VAST_FACTOR * rest) or rest > _HOPELESS_FACTOR * sizes.sum():
        main = islands
    region = np.zeros(len(x), np.int64) if stated is None else stated.copy()
    # Sections that lie in planes of their own are told apart already.
    may_name = not region.any() and description.slide is None and description.z is None
    if may_name and 2 * sum(sizes > _STRAY_PIXELS) >= len(main):
        for number, island in enumerate(main):
            region[island] = number
    if main is islands:
        return replace(description, region=region) if region.any() else description
    number = max(region.max() + 1, len(description.slide.areas) if description.slide else 0)
    region[np.setdiff1d(placed, np.concatenate(main))] = number
    return replace(description, region=region, region_names={int(number): STRAYS})


def strays(description: Description) -> np.ndarray:
    """A mask of the spectra."""
    numbers = [number for number, name in description.region_names.items() if name == STRAYS]
    return (
        np.isin(description.region, numbers) if description.region is not None else np.zeros(len(description.x), bool)
    )


def _area(x: np.ndarray, y: np.ndarray, spectra: np.ndarray) -> float:
    return float((np.ptp(x[spectra]) + 1.0) * (np.ptp(y[spectra]) + 1.0))


def _split(x: np.ndarray, y: np.ndarray, spectra: np.ndarray) -> list[np.ndarray]:
    """In the order in which they were begun. None at all where the pixels are only scattered."""
    found: list[np.ndarray] = []
    waiting = [spectra]
    while waiting:
        group = waiting.pop()
        for axis in (x[group], y[group]):
            lines = np.unique(axis)
            if len(starts := lines[1:][np.diff(lines) > _GAP_PIXELS]):
                if len(found) + len(waiting) + len(starts) > _MOST_ISLANDS:
                    return []
                part = np.searchsorted(starts, axis, "right")
                waiting += np.split(group[np.argsort(part, kind="stable")], np.cumsum(np.bincount(part))[:-1])
                break
        else:
            found.append(group)
    return sorted(found, key=lambda each: each[0])
