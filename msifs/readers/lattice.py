"""Positions that are lengths, such as 12050, 12100 or 1.05, 1.10, as raster numbers."""

from typing import NamedTuple

import numpy as np

_FULL_ENOUGH = 0.3  # whole numbers that fill this share of their box are raster numbers already
_SLACK = 0.25  # of a step: how far a stage may miss its mark
_FAR_STEPS = 3  # across a wider gap lies another section, whose raster may start anywhere
_MOST_CANDIDATES, _LEAST_SECTION, _FEW = 12, 9, 40


class Lattice(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    step: tuple[float, float]  # in the positions' own unit; a single row or column takes that of the other axis


def are_whole(*columns: np.ndarray) -> bool:
    return all((column == np.floor(column)).all() for column in columns)


def cells(*columns: np.ndarray) -> np.ndarray:
    """A number for each distinct row of these columns."""
    found = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        values, which = np.unique(column, return_inverse=True)
        found = np.unique(found * len(values) + which, return_inverse=True)[1]
    return found


def neighbours(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of places that lie side by side or one below the other."""
    pairs = []
    for along, across in ((x, y), (y, x)):
        order = np.lexsort((along, across))
        touching = np.flatnonzero((np.diff(along[order]) == 1) & (np.diff(across[order]) == 0))
        pairs.append([order[touching], order[touching + 1]])
    first, second = np.hstack(pairs)
    return first, second


def fit(x: np.ndarray, y: np.ndarray) -> Lattice | None:
    """The coarsest raster that keeps all positions apart. None if there is none, or they are its numbers already."""
    x, y, whole = x.astype(np.float64), y.astype(np.float64), are_whole(x, y)
    if whole and (len(x) >= _FULL_ENOUGH * (np.ptp(x) + 1) * (np.ptp(y) + 1) and _has_unit_steps(x, y)):
        return None
    found = _one_raster(x, y, whole)
    if whole and not found and _has_unit_steps(x, y):
        return None
    if found and _is_plain(found, x, y):
        return found
    own = _by_sections(x, y, whole)
    return own if own and not (found and np.allclose(own.step, found.step, 0.003)) else found


def _is_plain(found: Lattice, x: np.ndarray, y: np.ndarray) -> bool:
    """Its numbers go evenly with the positions, which have neighbours both ways."""
    return _touch_both_ways(found, 0.5) and _is_even(found, x, y)


def _touch_both_ways(found: Lattice, share: float) -> bool:
    first, second = neighbours(found.x, found.y)
    return all((own[first] != own[second]).sum() > share * len(own) for own in found[:2])


def _is_even(found: Lattice, x: np.ndarray, y: np.ndarray) -> bool:
    return all(
        np.ptp(values - own * np.ptp(values) / max(np.ptp(own), 1)) < 0.02 * step
        for own, values, step in zip(found[:2], (x, y), found.step, strict=True)
    )


def _is_chance(found: Lattice, x: np.ndarray, y: np.ndarray, distinct: int) -> bool:
    """Scattered spots fit some coarse raster, the fewer the sooner, but do not touch on it."""
    pairs = neighbours(found.x, found.y)
    if len(np.unique(pairs)) < (distinct if distinct < 9 else distinct / 2):
        return True
    return distinct < _FEW and len(pairs[0]) < distinct - 1 and not _is_even(found, x, y)


def _by_sections(x: np.ndarray, y: np.ndarray, whole: bool) -> Lattice | None:
    """Sections side by side may each start their raster anywhere. Each moves by up to half a pixel, onto one raster."""
    from scipy import sparse, spatial

    places, which = np.unique(np.column_stack([x, y]), axis=0, return_inverse=True)
    if len(places) < 2 * _LEAST_SECTION:
        return None
    distances, others = spatial.KDTree(places).query(places, 5)
    first, nth = np.nonzero(distances < 1.6 * np.median(distances[:, 1]))
    links = sparse.coo_array((np.ones(len(first)), (first, others[first, nth])), [len(places)] * 2)
    count, sections = sparse.csgraph.connected_components(links, directed=False)
    largest = places[sections == np.bincount(sections).argmax()].T
    own = _one_raster(largest[0], largest[1], whole) if count > 1 and largest.shape[1] >= _LEAST_SECTION else None
    if not own or min(np.ptp(own.x), np.ptp(own.y)) < 2 or not _touch_both_ways(own, 0.25):
        return None
    numbers = []
    for values, known, counted in zip(places.T, largest, own[:2], strict=True):
        steps = values / np.polyfit(counted - counted.min(), known, 1)[0]
        turns = [np.bincount(sections, part(2 * np.pi * steps)) for part in (np.sin, np.cos)]
        steps -= (np.arctan2(*turns) / (2 * np.pi))[sections]
        if np.abs(steps - np.rint(steps)).max() > _SLACK:
            return None
        numbers.append(np.rint(steps).astype(np.int64))
    if cells(*numbers).max() + 1 < len(places):
        return None
    return Lattice(numbers[0][which.ravel()], numbers[1][which.ravel()], own.step)


def _one_raster(x: np.ndarray, y: np.ndarray, whole: bool) -> Lattice | None:
    distinct = int(cells(x, y).max()) + 1
    steps = np.concatenate([_candidates(x), _candidates(y)])
    across, down = (_fits(axis, steps, exact=whole and distinct < 9) for axis in (x, y))
    for (columns, dx), (rows, dy) in sorted(
        ((a, b) for a in across for b in down), key=lambda pair: -(pair[0][1] or 1) * (pair[1][1] or 1)
    ):
        step = dx or dy or 1.0, dy or dx or 1.0
        if whole and (max(step) < 1.5 or distinct < 4):
            return None
        if cells(columns, rows).max() + 1 == distinct:
            found = Lattice(columns, rows, step)
            return None if whole and _is_chance(found, x, y, distinct) else found
    return None


def _has_unit_steps(x: np.ndarray, y: np.ndarray) -> bool:
    return bool((np.abs(np.diff(x)) == 1).any() or (np.abs(np.diff(y)) == 1).any())


def _candidates(values: np.ndarray) -> np.ndarray:
    """The commonest sizes of a gap, between neighbouring values and from one spectrum to the next."""
    found = []
    for gaps in (np.diff(np.unique(values)), np.abs(np.diff(values))):
        gaps = gaps[gaps > 0]
        size = np.round(np.log(gaps) / 0.2)
        sizes, counts = np.unique(size, return_counts=True)
        found += [np.median(gaps[size == each]) for each in sizes[np.argsort(-counts * np.exp(0.1 * sizes))]][
            :_MOST_CANDIDATES
        ]
    return np.array(found)


def _fits(values: np.ndarray, steps: np.ndarray, exact: bool) -> list[tuple[np.ndarray, float]]:
    """Each way to number one axis, with its step. A step of 0 is a single line."""
    distinct, which = np.unique(values, return_inverse=True)
    found: dict[bytes, tuple[np.ndarray, float]] = {}
    for step in np.unique(steps).tolist() if len(distinct) > 1 else [1.0]:
        starts = np.flatnonzero(np.diff(distinct, prepend=-np.inf) > step / 2)
        ends = np.append(starts[1:], len(distinct)) - 1
        gaps = np.diff((distinct[starts] + distinct[ends]) / 2)
        counts = np.round(gaps / step)
        near = counts <= _FAR_STEPS
        if (distinct[ends] - distinct[starts]).max() > (0 if exact else 1.6 * _SLACK * step) or counts.sum() > 2**40:
            continue
        if len(gaps) and not (counts == 1).any():
            continue
        step = gaps[near].sum() / counts[near].sum() if len(gaps) else 0.0
        if (np.abs(gaps - counts * step)[near] > (1e-9 if exact else _SLACK) * step).any():
            continue
        numbers = np.cumsum([round(distinct[0] / step) if step else 0, *np.round(gaps / step)]).astype(np.int64)
        numbers = np.repeat(numbers, ends - starts + 1)
        found.setdefault((numbers - numbers[0]).tobytes(), (numbers[which], float(f"{step:.4g}")))
    return list(found.values())
