"""The resolving power that a dataset shows, and whether isotope patterns can be scored on it at all."""

from collections.abc import Callable, Sequence

import numpy as np

from msifs.engine import Engine
from msifs.names.candidates import Calibration
from msifs.names.isotopes import CARBON, spacing_tolerance
from msifs.names.patterns import Resolution
from msifs.peaks.spectrum_type import Kind

_LEAST, _WIDEST_PPM = 8000, 60
_TRIED = 20e3, 40e3, 70e3, 120e3, 200e3, 400e3
_USUAL = {0: 40e3, 0.5: 100e3, 1: 200e3}  # by how it falls; that decides between those that fit alike
_FALLS = {"orbitrap": 0.5, "fticr": 1.0, "reflector-tof": 0.0}
_WITH_ISOTOPES, _TELLING = 0.2, 60  # the share of so many strongest peaks


def shown(
    engine: Engine,
    mz: np.ndarray,
    stated: float | None,
    strongest: Sequence[int],
    pattern_of: Callable[[int, Resolution], np.ndarray],
    tolerance: float,
) -> Resolution:
    """Centroids have no width, so theirs is the one at which the strongest ions' patterns fit the peaks best."""
    falls = _FALLS.get(engine.description.law or "", 0.5 if np.median(engine.peak_shape.sigma(mz)) < 1.5 else 0)

    def fit(tried: Resolution) -> float:
        expected = np.hstack([np.empty((2, 0)), *(pattern_of(at, tried) for at in strongest[:_TELLING])])
        errors = np.abs(mz[Calibration(0, np.inf).nearest(mz, expected[0])] / expected[0] - 1) * 1e6
        weights, closeness = np.minimum(expected[1], 0.1), np.exp(-2 * (errors / tolerance) ** 2)
        return float(weights @ closeness / (weights.sum() or 1) - 0.03 * abs(np.log(tried.at_400 / _USUAL[falls])))

    if stated:
        return Resolution(stated, falls)
    return _of_profiles(engine, mz) or max((Resolution(each, falls) for each in _TRIED), key=fit)


def obstacle(engine: Engine, mz: np.ndarray, strengths: np.ndarray, stated: float | None) -> str:
    """Why patterns cannot be scored, if they cannot."""
    middle, measured = float(np.median(mz)), _of_profiles(engine, mz)
    if (power := min(stated or np.inf, measured.at(middle) if measured else np.inf)) < _LEAST:
        return f"the resolving power is only about {power:,.0f}"
    is_coarse = engine.measured.kind is Kind.UNIT_MASS or engine.peak_shape.still_window(middle) > _WIDEST_PPM
    if is_coarse and not measured:
        return "the m/z values are too coarse to tell formulas apart"
    strongest = mz[np.argsort(-strengths)[:_TELLING]]
    ppm = spacing_tolerance(engine, strongest) / strongest * 1e6 + 1
    partners = [Calibration(0, 0).nearest(mz, strongest + step * CARBON, ppm) >= 0 for step in (1, -1, 0.5, -0.5)]
    is_table = engine.description.shared_mz is not None and engine.measured.kind is Kind.CENTROID
    lacks_them = (is_table or len(mz) > 4) and np.any(partners, axis=0).mean() < _WITH_ISOTOPES
    return "the peaks come without their isotopes" if lacks_them else ""


def _of_profiles(engine: Engine, mz: np.ndarray) -> Resolution | None:
    if not ((shape := engine.peak_shape).step and shape.peaks_used):
        return None
    ends = np.quantile(mz, [0.1, 0.9]) * [0.99, 1.01]
    powers = 1e6 / 2.355 / shape.sigma(ends)
    falls = float(np.clip(np.log(powers[0] / powers[1]) / np.log(ends[1] / ends[0]), 0, 1))
    return Resolution(float(powers[1] * (ends[1] / 400) ** falls), falls)
