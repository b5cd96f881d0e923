"""How far each spectrum's m/z values are off, from where it has some known peaks."""

from typing import NamedTuple

import numpy as np

from msifs.base.kernel import kernel
from msifs.readers.protocol import Batch

SEARCH_PPM = 100.0
_CANDIDATES = 3  # the strongest points near an anchor


class Anchors(NamedTuple):
    seen: np.ndarray  # ascending: the m/z around which each is looked for
    true: np.ndarray  # where it belongs
    sigma: np.ndarray  # ppm by which it scatters
    least: np.ndarray  # the intensity that it must exceed
    radius: float  # ppm
    needed: int  # so many must agree

    def half(self, first: int) -> "Anchors":
        """Every second one."""
        seen, true, sigma, least = (np.ascontiguousarray(each[first::2]) for each in self[:4])
        return Anchors(seen, true, sigma, least, self.radius, min(self.needed, max(1, len(seen) - 1)))

    def shifts(self, centroids: Batch) -> np.ndarray:
        """In ppm, above 0 where a spectrum reads too high. NaN where too few anchors agree."""
        out = np.full(len(centroids), np.nan)
        if len(self.seen):
            tolerance = 3 * float(np.median(self.sigma))
            points = centroids.offsets, centroids.mz, centroids.intensity
            room = _CANDIDATES * len(self.seen)
            scratch = np.empty((3, room)), np.empty(room, np.int64)
            _vote(*points, *self[:4], float(self.radius), tolerance, int(self.needed), *scratch, out)
        return out


def factors(shifts: np.ndarray) -> np.ndarray:
    """What corrects the m/z values. A spectrum without a shift stays as it is."""
    return 1 / (1 + 1e-6 * np.nan_to_num(shifts))


@kernel
def _vote(
    offsets: np.ndarray,
    mz: np.ndarray,
    intensity: np.ndarray,
    seen: np.ndarray,
    true: np.ndarray,
    sigma: np.ndarray,
    least: np.ndarray,
    radius: float,
    tolerance: float,
    needed: int,
    candidates: np.ndarray,
    order: np.ndarray,
    out: np.ndarray,
) -> None:
    """The shift that most anchors agree on; between equals, that of the stronger points."""
    shift, height, weight = candidates[0], candidates[1], candidates[2]
    for spectrum in range(len(out)):
        at, stop, count = offsets[spectrum], offsets[spectrum + 1], 0
        for anchor in range(len(seen)):
            while at < stop and mz[at] < seen[anchor] * (1 - radius * 1e-6):
                at += 1
            first, i = count, at
            while i < stop and mz[i] <= seen[anchor] * (1 + radius * 1e-6):
                slot = count
                if count == first + _CANDIDATES:
                    slot = first
                    for other in range(first + 1, count):
                        slot = other if height[other] < height[slot] else slot
                if intensity[i] > (least[anchor] if slot == count else height[slot]):
                    shift[slot], height[slot] = (mz[i] / true[anchor] - 1) * 1e6, intensity[i]
                    weight[slot], count = 1 / (sigma[anchor] * sigma[anchor]), max(count, slot + 1)
                i += 1
        _rank(shift, count, order)
        most, strongest, centre, end, total = 0, 0.0, 0.0, 0, 0.0
        for start in range(count):
            while end < count and shift[order[end]] <= shift[order[start]] + 2 * tolerance:
                total, end = total + height[order[end]], end + 1
            # With a single anchor, more points near it are no more votes.
            votes = min(end - start, len(seen))
            if votes > most or (votes == most and total > strongest):
                most, strongest, centre = votes, total, (shift[order[start]] + shift[order[end - 1]]) / 2
            total -= height[order[start]]
        by_chance = (count - most) * tolerance / radius if needed > 1 else 0.0
        if most >= max(needed, by_chance + 4 * np.sqrt(by_chance)):
            total = weights = 0.0
            for i in range(count):
                if abs(shift[i] - centre) <= 1.5 * tolerance:
                    share = weight[i] * (height[i] if len(seen) == 1 else 1.0)
                    total, weights = total + share * shift[i], weights + share
            out[spectrum] = total / weights


@kernel
def _rank(values: np.ndarray, count: int, order: np.ndarray) -> None:
    """The order of the first `count` values, by Shell's sort: numba takes seconds to compile its own."""
    for i in range(count):
        order[i] = i
    gap = count
    while gap > 1:
        gap = gap // 3 + 1
        for i in range(gap, count):
            moved, at = order[i], i
            while at >= gap and values[order[at - gap]] > values[moved]:
                order[at], at = order[at - gap], at - gap
            order[at] = moved
