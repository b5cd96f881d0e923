"""Groups of pixels that lie apart: sections become regions, and a few strays are set aside."""

from dataclasses import replace

import numpy as np

from msifs.readers import lattice
from msifs.readers.description import Description

STRAYS = "strays"  # the name of their region
_GAP_PIXELS = 10  # an empty band this wide parts two islands
_MOST_ISLANDS, _MOST_RUNS = 1000, 200_000
_FLECK_SHARE = 0.01  # of the largest section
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
    # Sections that lie in planes of their own are told apart already.
    may_name = (stated is None or not stated.any()) and description.slide is None and description.z is None
    if len(islands) < 2:
        region = _numbered(x, y, islands if may_name else [])
        return replace(description, region=region) if region.any() else description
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
    if may_name and 2 * sum(sizes > _STRAY_PIXELS) >= len(main):
        region = _numbered(x, y, main)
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


def _numbered(x: np.ndarray, y: np.ndarray, islands: list[np.ndarray]) -> np.ndarray:
    """Each spectrum's section. An island's first has the island's number, as in earlier releases."""
    region, count = np.zeros(len(x), np.int64), len(islands)
    for number, island in enumerate(islands):
        sections = _sections(x[island].astype(np.int64), y[island].astype(np.int64))
        region[island] = np.where(sections, count + sections - 1, number)
        count += sections.max()
    return region


def _sections(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For each spectrum, its group of touching pixels, in the order in which they were begun. Flecks join the nearest.

    There is only one where the pixels are scattered, or lie in single lines.
    """
    width, one = int(np.ptp(x)) + 3, np.zeros(len(x), np.int64)
    cells, which = np.unique((y - y.min()) * width + x - x.min(), return_inverse=True)
    starts = np.flatnonzero(np.diff(cells, prepend=-2) > 1)  # of runs along x
    first, last = cells[starts], cells[np.append(starts[1:], len(cells)) - 1]
    if len(starts) > _MOST_RUNS:
        return one
    touching = np.searchsorted(last, first + width - 1), np.searchsorted(first, last + width + 1, "right")
    leaders = list(range(len(starts)))

    def leader(run: int) -> int:
        while leaders[run] != run:
            leaders[run] = leaders[leaders[run]]
            run = leaders[run]
        return run

    for run, (begin, end) in enumerate(zip(*(each.tolist() for each in touching), strict=True)):
        for below in range(begin, end):
            leaders[leader(below)] = leader(run)
    groups = np.repeat(np.array(list(map(leader, range(len(starts))))), last - first + 1)
    if not np.ptp(groups):
        return one
    sizes, has = np.bincount(groups), [np.isin(cells + step, cells) for step in (1, width, width + 1)]
    squares = np.bincount(groups, has[0] & has[1] & has[2])
    is_section = ((sizes >= _FLECK_SHARE * sizes.max()) & (4 * squares >= sizes))[groups]
    if is_section.mean() < 0.8:
        return one
    if not is_section.all():
        from scipy.spatial import KDTree

        places = np.column_stack(np.divmod(cells, width))
        groups[~is_section] = groups[is_section][KDTree(places[is_section]).query(places[~is_section])[1]]
    _, begun, numbers = np.unique(groups[which], return_index=True, return_inverse=True)
    return np.argsort(np.argsort(begun))[numbers]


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
