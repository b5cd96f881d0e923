"""How densely some spectra were sampled: what tells a profile from centroids, and sets a profile's finest bins."""

from dataclasses import dataclass

import numpy as np

from msifs.base import limits
from msifs.readers.protocol import Batch
from msifs.spectra.axis import LAWS

_ZONES = 16
_LEAST_PLACES = 6
_MOST_GAPS = 200_000


@dataclass(frozen=True)
class Sampling:
    even: float  # the share of points that have both neighbours equally far away
    mz: np.ndarray  # where steps were seen, ascending; empty if nowhere
    steps: np.ndarray  # the usual step there
    on_lattice: bool = False  # few points have both neighbours, but all lie whole steps apart

    @classmethod
    def of(cls, batch: Batch) -> "Sampling":
        inner = np.ones(len(batch.mz) + 1, bool)
        inner[batch.offsets] = inner[batch.offsets[1:] - 1] = False
        at = np.flatnonzero(inner)
        at = at[:: 1 + len(at) // _MOST_GAPS]
        mz, left, right = batch.mz[at], batch.mz[at] - batch.mz[at - 1], batch.mz[at + 1] - batch.mz[at]
        even = np.abs(left - right) <= 0.1 * (left + right)
        order = np.argsort(mz[even])
        zones = np.array_split(order, min(_ZONES, 1 + len(order) // 8)) if len(order) else []
        usual = np.array([[np.median(column[even][zone]) for column in (mz, right)] for zone in zones]).reshape(-1, 2)
        found = cls(float(even.mean()) if len(at) >= 20 else 0.0, *usual.T)
        if found.even > 0.5 or (lattice := _lattice(batch)) is None:
            return found
        # Where zeros are left out, three points may be evenly spaced by chance, many steps apart.
        agrees = len(found.mz) and (found.steps < 1.5 * lattice[0] * found.mz ** lattice[1]).all()
        mz = found.mz if agrees else np.geomspace(batch.mz.min(), batch.mz.max(), _ZONES)
        return cls(found.even, mz, found.steps if agrees else lattice[0] * mz ** lattice[1], True)

    def step_at(self, mz: np.ndarray) -> np.ndarray:
        return np.interp(mz, self.mz, self.steps / self.mz**self.power) * mz**self.power

    @property
    def power(self) -> float:
        """The step grows as m/z to this power."""
        if len(self.mz) < 2 or self.mz[-1] < 1.01 * self.mz[0]:
            return 0.0
        return float(np.clip(np.polyfit(np.log(self.mz), np.log(self.steps), 1)[0], 0, 2).round(2))

    @property
    def law(self) -> str:
        return min(LAWS, key=lambda name: abs(LAWS[name].power - self.power))

    def envelope(self) -> tuple[float, float]:
        """(k, p), such that no usual step is above k * m^p."""
        return 1.1 * float((self.steps / self.mz**self.power).max()), self.power

    def finest(self, law: str, low: float, high: float) -> int:
        """The most bins of this law that are nowhere narrower than the step."""
        mz = np.clip([low, *self.mz, high], low, high)
        steps = self.step_at(mz)
        counts = np.array([LAWS[law].count(low, high, step, m) for m, step in zip(mz, steps, strict=True)])
        # A stray m/z near the ends of floating point makes them infinite or undefined.
        return max(1, int(np.fmin.reduce(counts, initial=limits.BINS)))


def _lattice(batch: Batch) -> tuple[float, float] | None:
    """(k, p), if the small gaps are whole multiples of k * m^p: those within spectra, or those between all points."""
    inner = np.ones(len(batch.mz) + 1, bool)
    inner[batch.offsets] = False
    at = np.flatnonzero(inner)
    at, pooled = at[:: 1 + len(at) // _MOST_GAPS], np.unique(batch.mz[:_MOST_GAPS])
    for mz, gaps in ((batch.mz[at], batch.mz[at] - batch.mz[at - 1]), (pooled[1:], np.diff(pooled))):
        fits = []
        for power in (law.power for law in LAWS.values()):
            scaled = gaps / mz**power
            least = np.sort(np.partition(scaled, 5000)[:5000] if len(scaled) > 5000 else scaled)
            common = np.flatnonzero(least[2:] < 1.03 * least[:-2])  # the step is the least gap that recurs
            if len(common):
                step = np.median(scaled[(scaled >= least[common[0]]) & (scaled < 1.2 * least[common[0]])])
                multiples = scaled[scaled < 8.5 * step] / step
                seen = np.sort(mz[scaled < 8.5 * step])
                places = np.count_nonzero(
                    np.diff(seen) > 0.5 * step * seen[1:] ** power
                )  # a close pair of ions has one
                if (
                    len(multiples) >= 20
                    and places >= _LEAST_PLACES
                    and (share := np.mean(np.abs(multiples - multiples.round()) < 0.12)) > 0.85
                ):
                    fits.append((share - np.abs(multiples - multiples.round()).mean(), float(step), float(power)))
        # A short list of peaks that every spectrum repeats has few distinct gaps, and is no lattice.
        if fits and len(pooled) >= 50:
            return max(fits)[1:]
    return None
