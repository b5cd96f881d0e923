"""How densely some spectra were sampled: what tells a profile from centroids, and sets a profile's finest bins."""

from dataclasses import dataclass

import numpy as np

from msifs.readers.protocol import Batch
from msifs.resample.axis import LAWS

_ZONES = 16
_MOST_GAPS = 200_000


@dataclass(frozen=True)
class Sampling:
    even: float  # the share of points that have both neighbours equally far away
    mz: np.ndarray  # where steps were seen, ascending; empty if nowhere
    steps: np.ndarray  # the usual step there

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
        return cls(float(even.mean()) if len(at) >= 20 else 0.0, *usual.T)

    @property
    def is_profile(self) -> bool:
        return self.even > 0.5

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
        k = np.interp(mz, self.mz, self.steps / self.mz**self.power)
        steps = k * mz**self.power
        return max(1, int(min(LAWS[law].count(low, high, step, m) for m, step in zip(mz, steps, strict=True))))
