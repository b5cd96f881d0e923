"""Small tools for quantities along m/z: trends, filters, maxima, and how unlikely a maximum is."""

import math
from typing import NamedTuple

import numpy as np

from msifs.base.kernel import kernel
from msifs.base.ragged import ranges

_FALSE_SHARE = 0.002  # of the peaks that are reported


class Trend(NamedTuple):
    """Positive values at some ascending m/z values. It is straight in between on log scales, and level beyond."""

    mz: np.ndarray
    values: np.ndarray

    def __call__(self, mz: np.ndarray | float) -> np.ndarray:
        return np.exp(np.interp(np.log(mz), np.log(self.mz), np.log(self.values)))

    @classmethod
    def level(cls, value: float) -> "Trend":
        return cls(np.ones(1), np.array([float(value)]))

    @classmethod
    def by_zones(cls, mz: np.ndarray, values: np.ndarray, quantile: float, least: int) -> "Trend":
        """A quantile of each zone that has at least so many values."""
        zones = np.array_split(np.argsort(mz), int(np.clip(len(mz) // least, 1, 12)))
        return cls(*np.array([(np.median(mz[zone]), np.quantile(values[zone], quantile)) for zone in zones]).T)

    @classmethod
    def of_widths(cls, mz: np.ndarray, ppm: np.ndarray, quantile: float) -> "Trend":
        """A power of m/z, as analyzers have it, corrected by zones where there are enough peaks."""
        some = np.argsort(mz)[:: 1 + len(mz) // 200]
        across, up = (np.subtract.outer(each, each) for each in (np.log(mz[some]), np.log(ppm[some])))
        slopes = up[across > 0.15] / across[across > 0.15]
        power = float(np.clip(np.median(slopes), -1, 1)) if len(slopes) else 0.0
        power = power if abs(power) > 0.2 or len(mz) >= 20 else 0.0
        rest = cls.by_zones(mz, ppm / mz**power, quantile, 16)
        knots = np.unique([mz.min() / 1.5, *rest.mz, mz.max() * 1.5])
        return cls(knots, rest(knots) * knots**power)


def bell(sigma: float) -> np.ndarray:
    weights = np.exp(-0.5 * (np.arange(-math.ceil(4 * sigma), math.ceil(4 * sigma) + 1) / sigma) ** 2)
    return weights / weights.sum()


def hat(sigma: float) -> np.ndarray:
    """Answers to a peak of about this width, and not to a level or sloping baseline."""
    weights = bell(sigma)
    squares = (np.arange(len(weights)) - len(weights) // 2) ** 2
    return weights * (1 - squares / (weights @ squares))


def filtered(curve: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The curve goes on level beyond its ends."""
    return np.convolve(np.pad(curve, len(weights) // 2, "edge"), weights.astype(curve.dtype), "valid")


def maxima(curve: np.ndarray) -> np.ndarray:
    """Those above 0; of a plateau, the first."""
    padded = np.pad(curve, 1, constant_values=-np.inf)
    return np.flatnonzero((curve > padded[:-2]) & (curve >= padded[2:]) & (curve > 0))


def by_blocks(values: np.ndarray, size: int) -> np.ndarray:
    """`[block, value]`, with the last block filled up from before it."""
    if len(values) <= size:
        return values[None]
    whole = len(values) // size * size
    return np.concatenate([values[:whole], values[-size:][: size * (whole < len(values))]]).reshape(-1, size)


def from_blocks(values: np.ndarray, size: int, places: np.ndarray) -> np.ndarray:
    return np.interp(places, (np.arange(len(values)) + 0.5) * size, values)


def poisson_surprise(count: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Minus the logarithm of the chance of at least this count."""
    count, expected = np.maximum(count, 1e-9), np.maximum(expected, 1e-12)
    with np.errstate(all="ignore"):
        surprise = count * np.log(count / expected) - count + expected
        surprise += 0.5 * np.log(2 * np.pi * count) + np.log1p(-expected / count)
    return np.where(count > expected, surprise, 0.0)


def normal_surprise(deviations: np.ndarray) -> np.ndarray:
    deviations = np.clip(deviations, 0.5, 1e6)
    return deviations**2 / 2 + np.log(deviations * math.sqrt(2 * math.pi))


def discoveries(surprise: np.ndarray, chances: float) -> np.ndarray:
    """Which to believe, if noise had this many chances to make one (Benjamini and Hochberg)."""
    ranked = np.sort(surprise)[::-1]
    passing = np.flatnonzero(ranked >= np.log(max(chances, 1) / _FALSE_SHARE / np.arange(1, len(ranked) + 1)))
    return surprise >= (ranked[passing[-1]] if len(passing) else np.inf)


def apart(places: np.ndarray, strengths: np.ndarray, reach: np.ndarray | float) -> np.ndarray:
    """Which of some ascending places are further from every stronger one that is kept than their reaches add up to."""
    kept = np.zeros(len(places), bool)
    order, reaches = np.argsort(-strengths, kind="stable"), np.zeros(len(places)) + reach
    _apart(places.astype(np.float64), order, reaches, float(reaches.max(initial=0)), kept)
    return kept


@kernel
def _apart(places: np.ndarray, order: np.ndarray, reach: np.ndarray, widest: float, kept: np.ndarray) -> None:
    for at in order:
        kept[at] = True
        for step in (-1, 1):
            other = at + step
            while 0 <= other < len(places) and abs(places[other] - places[at]) <= reach[at] + widest:
                if kept[other] and abs(places[other] - places[at]) <= reach[at] + reach[other]:
                    kept[at] = False
                other += step


def saddles(curve: np.ndarray, places: np.ndarray, reach: int) -> np.ndarray:
    """For each maximum, how low the curve must go to get to a higher one, or out of reach."""
    found = np.full(len(places), -np.inf)
    _saddles(np.ascontiguousarray(curve, np.float64), places, reach, found)
    return found


@kernel
def _saddles(curve: np.ndarray, places: np.ndarray, reach: int, found: np.ndarray) -> None:
    for number in range(len(places)):
        top = curve[places[number]]
        for step in (-1, 1):
            at, lowest = places[number] + step, top
            while 0 <= at < len(curve) and abs(at - places[number]) <= reach:
                if curve[at] > top or (curve[at] == top and step < 0):
                    break
                lowest, at = min(lowest, curve[at]), at + step
            if 0 <= at < len(curve):
                found[number] = max(found[number], lowest)


def away_from(places: np.ndarray, length: int, reach: np.ndarray | int) -> np.ndarray:
    starts, stops = ((places + each).clip(0, length) for each in (-reach, reach + 1))
    away = np.ones(length, bool)
    away[ranges(starts, stops - starts)] = False
    return away


def levelled_ends(curve: np.ndarray, ragged: int) -> np.ndarray:
    """Where a baseline begins and ends, there is a step that looks like a peak. The baseline goes on in its place."""
    curve = curve.copy()
    for inward in (curve, curve[::-1]):
        start = int(np.argmax(inward != 0)) + ragged
        if len(beside := inward[start : start + 8 * ragged]) and beside.all():
            inward[:start] = np.median(beside[:ragged])
    return curve


def mean_by_blocks(values: np.ndarray, used: np.ndarray, size: int, places: np.ndarray, least: int = 16) -> np.ndarray:
    """Of the used values around some places. Blocks with too few take it from their neighbours."""
    starts = np.arange(0, max(len(values) - size // 2, 1), size)
    totals, counts = (
        np.add.reduceat(values * used, starts, dtype=np.float64),
        np.add.reduceat(used, starts, dtype=np.int64),
    )
    good = np.flatnonzero(counts >= min(least, max(counts.max(), 1)))
    return np.interp(places, (good + 0.5) * size, totals[good] / counts[good]) if len(good) else np.zeros(len(places))


def valleys(curve: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each peak, where the curve is lowest towards the one before, and towards the next."""
    between = (places[:-1] + places[1:] + 1) / 2
    for at in np.flatnonzero(np.diff(places) < 200).tolist():
        inner = curve[places[at] + 1 : places[at + 1]]
        if len(inner):
            between[at] = places[at] + 1.5 + np.flatnonzero(inner == inner.min()).mean()
    return np.append(0, between)[: len(places)], np.append(between, len(curve))[: len(places)]
