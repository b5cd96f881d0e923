"""Holds a database's ions against one dataset."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from msifs.base.errors import OptionError
from msifs.engine import Engine, window_bounds
from msifs.ions.abundance import statistics
from msifs.ions.catalogue import NO_PEAKS, Catalogue
from msifs.names import built_in, scores
from msifs.names.candidates import DECOYS, Calibration, Ions
from msifs.names.isotopes import CARBON, flagged, spacing_tolerance
from msifs.names.patterns import PEAKS, Resolution, pattern
from msifs.peaks.offsets import in_words
from msifs.peaks.spectrum_type import Kind
from msifs.places.on_tissue import tissue_rows

_LEAST_RESOLUTION, _WIDEST_PPM = 8000, 60
_RESOLUTIONS = 20e3, 40e3, 70e3, 120e3, 200e3, 400e3
_USUAL = {0: 40e3, 0.5: 100e3, 1: 200e3}  # by how it falls; that decides between those that fit alike
_FALLS = {"orbitrap": 0.5, "fticr": 1.0, "reflector-tof": 0.0}
_MISFIT = 4.0
_CLEARLY = 1.0  # as the logarithm of a ratio of chances
_WITH_ISOTOPES, _TELLING = 0.2, 60  # the share of so many strongest peaks


class Matches(NamedTuple):
    table: pd.DataFrame  # by the ions' keys: `measured_mz`, `off_tissue` and the scores, which are NaN if by mass alone
    resolution: Resolution | None


def matches(catalogue: Catalogue, ions: Ions, resolution: float | None) -> Matches:
    engine, notes = catalogue.engine, catalogue.engine.notes
    if engine.selection.ms_level() > 1 or engine.transitions.channels:
        raise OptionError(f"{engine.description.path}: these spectra are of fragments, which a formula does not name")
    if not (peaks := catalogue.picked(by_mobility=False)):
        notes.alert(NO_PEAKS)
    mz, strengths = np.array([[each.mz, each.strength] for each in peaks]).reshape(-1, 2).T
    bounds, obstacle = window_bounds(peaks)[:, :2], _obstacle(engine, mz, strengths)
    if obstacle:
        notes.alert(
            f"{obstacle}, so these are matches by mass alone, without a false discovery rate; many will be wrong"
        )
        reach = np.array([catalogue.widths.reach_ppm(each) for each in mz.tolist()])
        calibration = Calibration(catalogue.offset, 0)
        owners = calibration.nearest(mz, ions.mz[..., 0].ravel(), np.interp(ions.mz[..., 0].ravel(), mz, reach))
        keys, owners = np.flatnonzero(owners >= 0) * (1 + DECOYS), owners[owners >= 0]
    else:
        calibration = ions.calibration(mz, strengths, engine.measured.table_ppm)
        if not calibration.offset:  # a short list may not show it
            common = Ions(built_in.lipids() + built_in.matrices(), ions.adducts)
            calibration = calibration._replace(
                offset=common.calibration(mz, strengths, engine.measured.table_ppm).offset
            )
        owners = calibration.nearest(mz, ions.mz.ravel())
        is_first = flagged(engine, peaks, statistics(engine, peaks).mean)["isotope"] == 0
        keys = np.flatnonzero((owners >= 0) & np.append(is_first, False)[owners])
        owners = owners[keys]
    atoms = [ions.atoms(key) for key in keys.tolist()]
    exists = np.array([each is not None for each, _ in atoms], bool)
    keys, owners, species = keys[exists], owners[exists], [(own, charge) for own, charge in atoms if own]
    table = pd.DataFrame(
        {"measured_mz": mz[owners], "off_tissue": False, "is_beaten": False}
        | dict.fromkeys(("spectral", "spatial", "chaos", "msm"), np.nan),
        keys,
    )
    if not len(keys):
        return Matches(table, None)
    if obstacle:
        distinct, which = np.unique(owners, return_inverse=True)
        return Matches(
            table.assign(
                off_tissue=np.array(scores.of_images(engine, bounds[distinct], tissue_rows(catalogue))[1])[which]
            ),
            None,
        )

    def peaks_of(at: int, shown: Resolution) -> np.ndarray:
        """Its pattern, moved by its own peak's error."""
        found = pattern(*species[at], shown)
        found[0] *= mz[owners[at]] / found[0, np.abs(found[0] - ions.mz.flat[keys[at]]).argmin()]
        return found

    def fit(shown: Resolution) -> float:
        expected = np.hstack([np.empty((2, 0)), *(peaks_of(at, shown) for at in strongest)])
        errors = np.abs(mz[Calibration(0, np.inf).nearest(mz, expected[0])] / expected[0] - 1) * 1e6
        weights, closeness = np.minimum(expected[1], 0.1), np.exp(-2 * (errors / calibration.tolerance) ** 2)
        return float(weights @ closeness / (weights.sum() or 1) - 0.03 * abs(np.log(shown.at_400 / _USUAL[falls])))

    strongest = [at for at in np.argsort(-strengths[owners]).tolist() if keys[at] % (1 + DECOYS) == 0][:_TELLING]
    falls = _FALLS.get(engine.description.law or "", 0.5 if np.median(engine.peak_shape.sigma(mz)) < 1.5 else 0)
    shown = (
        Resolution(resolution, falls)
        if resolution
        else _of_profiles(engine, mz) or max((Resolution(each, falls) for each in _RESOLUTIONS), key=fit)
    )
    expected = np.zeros((len(keys), 2, PEAKS))
    for at, own in enumerate(expected):
        found = peaks_of(at, shown)
        own[0], own[:, : found.shape[1]] = found[0, 0], found
    places, half = expected[:, 0], engine.peak_shape.window(expected[:, 0])
    taken = Calibration(0, 0).nearest(mz, places, np.maximum(0.7 * half, calibration.tolerance))
    windows = np.where(taken[..., None] >= 0, bounds[taken], places[..., None] * (1 + half[..., None] * [-1e-6, 1e-6]))
    notes.assume(
        f"for names, the run is taken to read {in_words(calibration.offset)}, a mass to be right within "
        f"{calibration.tolerance:.2g} ppm of that, and the resolving power to be {shown.at_400:,.0f} at m/z 400 "
        "(--resolution sets it)"
    )
    table = table.assign(**scores.scored(engine, windows, expected[:, 1], tissue_rows(catalogue)))
    if calibration.is_sure:
        errors = ((mz[owners] / ions.mz.flat[keys] - 1) * 1e6 - calibration.offset) / calibration.tolerance
        table["is_beaten"] = _beaten(owners, keys % (1 + DECOYS) == 0, errors, table["msm"].to_numpy())
        table["is_beaten"] |= _misfit(table, keys % (1 + DECOYS) == 0)
    return Matches(table, shown)


def _beaten(owners: np.ndarray, is_target: np.ndarray, errors: np.ndarray, msm: np.ndarray) -> np.ndarray:
    """Which have a peak that a target explains far better. Decoys stand for wrong targets, and so lose alike."""
    costs = 0.5 * (3 * errors) ** 2 + 3 * np.log(1.01 - msm)
    np.minimum.at(best := np.full(owners.max() + 1, np.inf), owners[is_target], costs[is_target])
    return np.asarray(costs > best[owners] + _CLEARLY)


def _misfit(table: pd.DataFrame, is_target: np.ndarray) -> np.ndarray:
    """Which miss their pattern by far more than the targets do whose images agree as well, as with a wrong adduct."""
    misses = ((1 - table["spectral"]) / (1.05 - table["spatial"])).to_numpy()
    usual = misses[is_target & (table["msm"] > 0.5) & ~table["is_beaten"]]
    return np.asarray((misses > _MISFIT * np.median(usual) if len(usual) > 20 else False) & (table["spectral"] < 0.985))


def _of_profiles(engine: Engine, mz: np.ndarray) -> Resolution | None:
    if not ((shape := engine.peak_shape).step and shape.peaks_used):
        return None
    ends = np.quantile(mz, [0.1, 0.9]) * [0.99, 1.01]
    powers = 1e6 / 2.355 / shape.sigma(ends)
    falls = float(np.clip(np.log(powers[0] / powers[1]) / np.log(ends[1] / ends[0]), 0, 1))
    return Resolution(float(powers[1] * (ends[1] / 400) ** falls), falls)


def _obstacle(engine: Engine, mz: np.ndarray, strengths: np.ndarray) -> str:
    """Why patterns cannot be scored, if they cannot."""
    if not len(mz):
        return ""
    middle, shown = float(np.median(mz)), _of_profiles(engine, mz)
    if shown and shown.at(middle) < _LEAST_RESOLUTION:
        return f"the resolving power is only about {shown.at(middle):,.0f}"
    if not shown and (engine.measured.kind is Kind.UNIT_MASS or engine.peak_shape.still_window(middle) > _WIDEST_PPM):
        return "the m/z values are too coarse to tell formulas apart"
    strongest = mz[np.argsort(-strengths)[:_TELLING]]
    ppm = spacing_tolerance(engine, strongest) / strongest * 1e6 + 1
    partners = [Calibration(0, 0).nearest(mz, strongest + step * CARBON, ppm) >= 0 for step in (1, -1, 0.5, -0.5)]
    is_table = engine.description.shared_mz is not None and engine.measured.kind is Kind.CENTROID
    return "the peaks come without their isotopes" * bool(
        (is_table or len(mz) > 4) and np.any(partners, axis=0).mean() < _WITH_ISOTOPES
    )
