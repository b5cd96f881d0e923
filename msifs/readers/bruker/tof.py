"""Digitizer index to m/z, for timsTOF and the flex series. A calibration is one row of numbers."""

from collections.abc import Sequence

import numpy as np

from msifs.base.kernel import kernel

DELAY, STEP, C0, C1, C2, C3, SHIFT, LOW, HIGH, POLYNOMIAL = range(10)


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
    _to_mz(np.require(index, np.float64, ["C", "A", "W"]), offsets, calibrations, mz)
    return mz


def end_points(last: np.ndarray, calibrations: np.ndarray) -> np.ndarray:
    """The m/z of index 0 and of `last`, for each calibration."""
    index = np.column_stack([np.zeros(len(last)), last]).ravel()
    return to_mz(index, np.arange(len(last) + 1) * 2, calibrations).reshape(-1, 2)


@kernel
def _to_mz(index: np.ndarray, offsets: np.ndarray, calibrations: np.ndarray, mz: np.ndarray) -> None:
    for spectrum in range(len(calibrations)):
        row = calibrations[spectrum]
        source = index[offsets[spectrum] : offsets[spectrum + 1]]
        out = mz[offsets[spectrum] : offsets[spectrum + 1]]
        delay, step, c0, b, q, cubic = row[DELAY], row[STEP], row[C0], 1e6 / np.sqrt(row[C1]), row[C2], row[C3]
        # Separate loops, so that the usual one is vectorized.
        for i in range(len(out)):
            d = delay + step * source[i] - c0
            out[i] = 2 * d / (b + np.sqrt(b * b + 4 * q * d))
        for _ in range(6 if cubic else 0):
            for i in range(len(out)):
                u, d = out[i], delay + step * source[i] - c0
                out[i] = u - (u * (b + u * (q + u * cubic)) - d) / (b + u * (2 * q + 3 * u * cubic))
        shift = row[SHIFT]
        for i in range(len(out)):
            out[i] = out[i] * out[i] - shift if out[i] >= 0 else np.nan
        for i in range(len(out) if row[HIGH] > row[LOW] else 0):
            clipped, correction = min(max(out[i], row[LOW]), row[HIGH]), 0.0
            for k in range(len(row) - 1, POLYNOMIAL - 1, -1):
                correction = correction * clipped + row[k]
            out[i] -= correction if clipped == out[i] else correction * np.exp(-((out[i] - clipped) ** 2))
