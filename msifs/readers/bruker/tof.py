"""Digitizer index to m/z, for timsTOF and the flex series. A calibration is one row of numbers."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from msifs.base.budget import once
from msifs.base.kernel import kernel

DELAY, STEP, C0, C1, C2, C3, SHIFT, LOW, HIGH, POLYNOMIAL = range(10)
_STRETCH = 1024  # points that stay in the fastest cache


class Digitizer:
    """`calibrations(spectra)` gives their rows. `spectra` are all that have one."""

    def __init__(self, calibrations: Callable[[np.ndarray], np.ndarray], spectra: np.ndarray, samples: int) -> None:
        self._calibrations, self._spectra, self._end = calibrations, spectra, int(samples) + 1
        self._known_steps = lru_cache(20_000)(self._steps_between)  # every block asks

    def to_mz(self, spectra: np.ndarray, offsets: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return to_mz(steps, offsets, self._calibrations(spectra))

    def steps_between(self, low: float, high: float) -> range:
        return self._known_steps(low, high)

    def _steps_between(self, low: float, high: float) -> range:
        if self._distinct is None:
            return range(self._end)
        return range(self._first_step(low, True), self._first_step(np.nextafter(high, np.inf), False))

    @once
    def _distinct(self) -> np.ndarray | None:
        """The calibrations without repeats. None if one has no m/z at the end, and so cannot be bisected."""
        parts = [self._calibrations(part) for part in np.array_split(self._spectra, 1 + len(self._spectra) // 50_000)]
        rows = np.vstack([part[np.diff(part, axis=0, prepend=np.nan).any(axis=1)] for part in parts])
        return rows if np.isfinite(_at_step(self._end, rows)).all() else None

    def _first_step(self, bound: float, in_any: bool) -> int:
        """The first whose m/z reaches `bound` in any spectrum, or in all. Only the outliers are bisected."""
        rows, outlier, found = self._distinct, 0, self._end + 1 if in_any else -1
        assert rows is not None
        while True:
            step = _bisect(rows[outlier : outlier + 1], bound, self._end)
            if step >= found if in_any else step <= found:
                return found
            found, mz = step, np.nan_to_num(_at_step(step - in_any, rows), nan=-np.inf)
            outlier = int(mz.argmax() if in_any else mz.argmin())


def calibration(
    delay: float,
    step: float,
    c0: float,
    c1: float,
    c2: float,
    c3: float = 0.0,
    shift: float = 0.0,
    low: float = 0.0,
    high: float = 0.0,
    polynomial: Sequence[float] = (),
) -> list[float]:
    """Raises ValueError for constants that give no m/z."""
    row = [float(value) for value in (delay, step, c0, c1, c2, c3, shift, low, high, *polynomial)]
    if not (np.isfinite(row).all() and row[C1] > 0 and row[STEP] > 0):
        raise ValueError("a constant is missing or out of range")
    return row


def table(rows: Sequence[Sequence[float]]) -> np.ndarray:
    result = np.zeros((len(rows), max(map(len, rows), default=POLYNOMIAL)))
    for number, row in enumerate(rows):
        result[number, : len(row)] = row
    return result


def to_mz(index: np.ndarray, offsets: np.ndarray, calibrations: np.ndarray) -> np.ndarray:
    """Spectrum i has the indices `offsets[i]:offsets[i + 1]` and row i. NaN before the time of mass zero."""
    mz = np.empty(len(index))
    _to_mz(np.require(index, np.float64, ["C", "A", "W"]), offsets, calibrations, np.empty(_STRETCH), mz)
    return mz


def end_points(last: np.ndarray, calibrations: np.ndarray) -> np.ndarray:
    """The m/z of index 0 and of `last`, for each calibration."""
    index = np.column_stack([np.zeros(len(last)), last]).ravel()
    return to_mz(index, np.arange(len(last) + 1) * 2, calibrations).reshape(-1, 2)


def _at_step(step: int, calibrations: np.ndarray) -> np.ndarray:
    return to_mz(np.full(len(calibrations), float(step)), np.arange(len(calibrations) + 1), calibrations)


def _bisect(calibration: np.ndarray, bound: float, stop: int) -> int:
    """The first step whose m/z reaches `bound`, or `stop`. It tries many at a time, as a call costs more than they."""
    start = 0
    while start < stop:
        stride = 1 + (stop - start) // 100
        steps = np.arange(start, stop, stride, dtype=np.float64)
        below = len(steps) - int(np.count_nonzero(to_mz(steps, np.array([0, len(steps)]), calibration) >= bound))
        start, stop = start + max(0, (below - 1) * stride + 1), min(stop, start + below * stride)
    return start


@kernel
def _to_mz(
    index: np.ndarray, offsets: np.ndarray, calibrations: np.ndarray, corrections: np.ndarray, mz: np.ndarray
) -> None:
    for spectrum in range(len(calibrations)):
        row = calibrations[spectrum]
        delay, step, c0, b, q, cubic = row[DELAY], row[STEP], row[C0], 1e6 / np.sqrt(row[C1]), row[C2], row[C3]
        shift, low, high = row[SHIFT], row[LOW], row[HIGH]
        for start in range(offsets[spectrum], offsets[spectrum + 1], _STRETCH):
            stop = min(start + _STRETCH, offsets[spectrum + 1])
            source, out = index[start:stop], mz[start:stop]
            # Separate loops without branches, so that they are vectorized.
            for i in range(len(out)):
                d = delay + step * source[i] - c0
                out[i] = 2 * d / (b + np.sqrt(b * b + 4 * q * d))
            for _ in range(6 if cubic else 0):
                for i in range(len(out)):
                    u, d = out[i], delay + step * source[i] - c0
                    out[i] = u - (u * (b + u * (q + u * cubic)) - d) / (b + u * (2 * q + 3 * u * cubic))
            for i in range(len(out)):
                out[i], corrections[i] = out[i] * out[i] - shift if out[i] >= 0 else np.nan, 0.0
            if not high > low:
                continue
            for k in range(len(row) - 1, POLYNOMIAL - 1, -1):
                coefficient = row[k]
                for i in range(len(out)):
                    corrections[i] = corrections[i] * min(max(out[i], low), high) + coefficient
            for i in range(len(out)):
                beyond = out[i] - min(max(out[i], low), high)
                if beyond == 0:
                    out[i] -= corrections[i]
                elif not abs(beyond) > 28:  # further out, the weight is exactly 0
                    out[i] -= corrections[i] * np.exp(-(beyond**2))
