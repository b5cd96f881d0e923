"""A mass axis, and the five laws that space its bins."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from msifs.base.budget import once
from msifs.readers.protocol import as_stated

_GUIDE_STEPS = 8192


@dataclass(frozen=True)
class Law:
    """Bins are even in `forward(m)`, so their width grows as m to this power."""

    power: float
    forward: Callable[[Any], Any]
    inverse: Callable[[Any], Any]

    def count(self, low: float, high: float, width: float, reference: float) -> float:
        """How many bins fit that are `width` wide at `reference`."""
        with np.errstate(all="ignore"):
            return float(np.float64(reference) ** self.power * (self.forward(high) - self.forward(low)) / width)


LAWS = {
    "constant": Law(0, lambda m: m, lambda u: u),
    "linear-tof": Law(0.5, lambda m: 2 * np.sqrt(m), lambda u: u * u / 4),
    "reflector-tof": Law(1, np.log, np.exp),
    "orbitrap": Law(1.5, lambda m: -2 / np.sqrt(m), lambda u: 4 / (u * u)),
    "fticr": Law(2, lambda m: -1 / m, lambda u: -1 / u),
}


class Axis:
    """Bin i holds `edges[i] <= m/z < edges[i + 1]`. The last bin also holds its upper edge."""

    def __init__(self, edges: np.ndarray, centres: np.ndarray) -> None:
        self.edges, self.centres = edges, centres

    def __len__(self) -> int:
        return len(self.centres)

    @classmethod
    def regular(cls, law: str, low: float, high: float, bins: int) -> "Axis":
        rule = LAWS[law]
        edges = rule.inverse(np.linspace(rule.forward(low), rule.forward(high), bins + 1))
        edges[0], edges[-1] = low, high
        return cls(edges, (edges[:-1] + edges[1:]) / 2)

    @classmethod
    def native(cls, mz: np.ndarray) -> "Axis":
        """One bin for each of these ascending values."""
        # Between neighbouring floats, the midpoint rounds to one of them.
        between = np.maximum(mz[:-1] / 2 + mz[1:] / 2, np.nextafter(mz[:-1], np.inf))
        return cls(np.concatenate([mz[:1], between, mz[-1:]]), as_stated(mz))

    @once
    def guide(self) -> np.ndarray:
        """A table that fits the processor's cache, and finds most points' bins without a look at the edges.

        For even steps in m/z it has the place on the axis, in bins, and how far a line to the next one can be off.
        """
        steps = (self.edges - self.edges[0]) * (_GUIDE_STEPS / max(self.edges[-1] - self.edges[0], 1e-300))
        knots, numbers = np.arange(_GUIDE_STEPS + 2), np.arange(len(steps))
        places, margins = np.interp(knots, steps, numbers), np.zeros(len(knots))
        np.maximum.at(margins, steps.astype(np.int64), np.abs(np.interp(steps, knots, places) - numbers))
        margins[:-1] = np.maximum(margins[:-1], margins[1:])  # an edge on a knot counts for both sides
        return np.column_stack([places, margins + 1e-6])

    @once
    def labels(self) -> list[str]:
        return distinct_labels(self.centres)


def distinct_labels(mz: np.ndarray) -> list[str]:
    """The values with four decimals, or as many more as it takes to tell different ones apart."""
    gaps = np.diff(np.unique(mz))
    decimals = max(4, math.floor(-math.log10(gaps.min()) + 0.01) + 1) if len(gaps) else 4
    return [f"{value:.{decimals}f}" for value in mz.tolist()]
