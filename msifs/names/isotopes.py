"""Which peaks are isotopes of others: by spacing, by a ratio that suits the mass, and by the images."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from msifs.base.windows import Window
from msifs.engine import Block, Engine, window_bounds

CARBON = 1.003355
_PER_DA = 1.5e-4, 9e-4  # the second peak's height over the first's, from sugars near the noise to hydrocarbons
_SAMPLED_PAIRS, _MOST_ISOTOPES = 4000, 12


def spacing_tolerance(engine: Engine, mz: np.ndarray) -> np.ndarray:
    """In Da. Two peaks' mean m/z values are known far better than a window is wide."""
    shape = engine.peak_shape
    return np.asarray(
        np.minimum(mz * np.maximum(2.5, shape.still_window(mz) * (0.2 if shape.step else 0.4)) * 1e-6, 0.2)
    )


def flagged(engine: Engine, windows: Sequence[Window], means: np.ndarray) -> dict[str, np.ndarray]:
    """The windows are in m/z order."""
    mz = np.array([getattr(each, "measured_mz", None) or each.mz for each in windows])
    numbers, firsts = np.zeros(len(mz), np.int64), np.arange(len(mz))
    if not len(mz) or engine.transitions.channels:
        return {"isotope": numbers, "isotope_of": mz}
    tolerance, images, order = spacing_tolerance(engine, mz), _Images(engine, windows), np.argsort(mz, kind="stable")

    def near(first: int, charge: int, shifts: tuple[float, float], ratios: tuple[float, float]) -> list[int]:
        """The nearest to the last shift comes first."""
        slack = min(tolerance[first], 0.3 / charge**2)
        ends = mz[first] + shifts[0] / charge - slack, mz[first] + shifts[1] / charge + slack
        found = [
            at
            for at in order[slice(*np.searchsorted(mz, ends, sorter=order))].tolist()
            if not numbers[at] and ratios[0] <= means[at] / means[first] <= ratios[1]
            if _overlap(windows[first], windows[at]) and images.agree(first, at)
        ]
        return sorted(found, key=lambda at: abs(mz[at] - mz[first] - shifts[1] / charge))

    def series(first: int, charge: int) -> Iterator[tuple[int, int]]:
        mass = mz[first] * charge
        if not (found := near(first, charge, (1.0025, CARBON), (_PER_DA[0] * mass, _PER_DA[1] * mass + 0.02))):
            return
        yield found[0], 1
        rate = max(means[found[0]] / means[first], 4.5e-4 * mass)
        yield from ((at, 1) for at in near(first, charge, (0.997, 0.997), (0, 0.1 * rate))[:1])  # nitrogen
        for number in range(2, _MOST_ISOTOPES):
            expected, below = (rate**each / math.factorial(each) for each in (number, number - 2))
            # S, Cl and K lie 11 to 8 mDa below carbon's place, and a double bond fewer lies 9 mDa above it.
            shift = number * CARBON
            lowest = shift - (0.011 if number == 2 else 0.016)  # with nitrogen
            found = near(first, charge, (lowest, shift - 0.0035), (0, 1.5 * expected + 0.4 * below))
            found += near(first, charge, (shift - 0.0035, shift), (0, 1.5 * expected + 0.06 * below))
            if not found:
                return
            yield from ((at, number) for at in found)

    for first in order.tolist():
        if not numbers[first] and means[first] > 0:
            for at, number in max((dict(series(first, charge)) for charge in (1, 2, 3)), key=len).items():
                numbers[at], firsts[at] = number, first
    return {"isotope": numbers, "isotope_of": np.array([each.mz for each in windows])[firsts]}


def second_isotopes(mz: np.ndarray, means: np.ndarray, numbers: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """For each peak, the mean distance of its second isotopes, or NaN. `firsts` are indices."""
    weights = means * (numbers == 2)
    heights, moments = (np.bincount(firsts, each, len(mz)) for each in (weights, weights * (mz - mz[firsts])))
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray(moments / heights)


def _overlap(first: Window, second: Window) -> bool:
    """In mobility."""
    one, other = first.mobility, second.mobility
    return not (one and other) or (one[0] <= other[1] and other[0] <= one[1])


class _Images:
    """Some pixels, each with a neighbour. Counting noise is a pixel's own, and what two share is the image."""

    def __init__(self, engine: Engine, windows: Sequence[Window]) -> None:
        count = min(_SAMPLED_PAIRS, max(200, engine.budget.capacity // 32 // len(windows)))
        rows = np.flatnonzero(np.diff(engine.pixels.cells) == 1)
        rows = np.sort(np.random.default_rng(0).permutation(rows)[:count])
        self._values = np.zeros((len(windows), 2, len(rows)), np.float32)

        every, bounds = np.arange(len(engine.pixels)), window_bounds(windows)

        def use(some: np.ndarray | slice, block: Block, values: np.ndarray) -> None:
            held = every[block.rows]
            for side in (0, 1):
                own = slice(*np.searchsorted(rows + side, [held[0], held[-1] + 1]))
                self._values[some, side, own] = values[:, np.searchsorted(held, rows[own] + side)]

        if engine.feed.are_few(chosen := np.isin(every, [rows, rows + 1])):
            engine.feed.scan(
                lambda block: (block, engine.sums.of_block(bounds, block)), lambda own: use(np.s_[:], *own), chosen
            )
        else:
            engine.sums.visit(windows, use)

    def agree(self, first: int, second: int) -> bool:
        """Unless they differ by more than noise explains."""
        both = self._values[[first, second]].astype(float)
        if (count := both.shape[2]) < 10 or (levels := both.mean(axis=(1, 2))).min() <= 0:
            return True
        x, y = both / levels[:, None, None] - 1
        own, other, shared = (x[0] * x[1]).mean(), (y[0] * y[1]).mean(), (x * y[::-1]).mean()
        error = 3 / np.sqrt(count)
        slope = np.clip(shared / own, 0.5, 2.5) if own > error * x.var() else 1.0  # a threshold steepens a weak ion
        rest = y - slope * x
        share = 0.3 if (both[1] > 0).mean() > 0.5 else 0.8  # of a weak isotope, only the brightest places are left
        if (rest[0] * rest[1]).mean() > share * max(own, other) + error * rest.var() + 1e-3:
            return False
        # Counting makes the weaker of two the noisier, so the stronger cannot vary much by itself while that does not.
        alone, together = x.var() - (x * y).mean(), (x * y).mean()
        return not (
            alone > max(0.1, 2 * together)
            and y.var() - together < 0.6 * alone * levels[0] / levels[1]
            and together < error * x.std() * y.std()
        )
