"""Holds a database's ions against one dataset."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from msifs.base.errors import OptionError
from msifs.documents.databases import Atoms
from msifs.engine import Engine, window_bounds
from msifs.ions.abundance import statistics
from msifs.ions.catalogue import NO_PEAKS, Catalogue
from msifs.names import built_in, resolving_power, rivals, scores
from msifs.names.candidates import DECOYS, Calibration, Ions
from msifs.names.isotopes import flagged, second_isotopes
from msifs.names.overlaps import own_parts
from msifs.names.patterns import PEAKS, Resolution, pattern
from msifs.peaks.offsets import in_words
from msifs.places.on_tissue import tissue_rows

_UNSCORED = {"off_tissue": False, "is_beaten": False} | dict.fromkeys(("spectral", "spatial", "chaos", "msm"), np.nan)


class Matches(NamedTuple):
    table: pd.DataFrame  # by the ions' keys: `measured_mz`, `off_tissue` and the scores, which are NaN if by mass alone
    resolution: Resolution | None


def matches(catalogue: Catalogue, ions: Ions, resolution: float | None) -> Matches:
    engine = catalogue.engine
    if engine.selection.ms_level() > 1 or engine.transitions.channels:
        raise OptionError(f"{engine.description.path}: these spectra are of fragments, which a formula does not name")
    if not (peaks := catalogue.picked(by_mobility=False)):
        engine.notes.alert(NO_PEAKS)
        return Matches(pd.DataFrame({"measured_mz": np.zeros(0)} | _UNSCORED), None)
    mz, strengths = np.array([[each.mz, each.strength] for each in peaks]).T
    bounds = window_bounds(peaks)[:, :2]
    if obstacle := resolving_power.obstacle(engine, mz, strengths, resolution):
        engine.notes.alert(
            f"{obstacle}, so these are matches by mass alone, without a false discovery rate; many will be wrong"
        )
        return Matches(_by_mass(catalogue, ions, mz, bounds), None)

    means = statistics(engine, peaks).mean
    flags = flagged(engine, peaks, means)
    is_first, first_of = flags["isotope"] == 0, np.searchsorted(mz, flags["isotope_of"])
    own = own_parts(mz, means, is_first)
    calibration = _calibration(engine, ions, own.mz[is_first], (strengths / (1 + own.doubt))[is_first])
    firsts = np.flatnonzero(is_first)[np.argsort(own.mz[is_first])]
    owners = firsts[calibration.nearest(own.mz[firsts], ions.mz.ravel(), np.inf)]
    errors = (own.mz[owners] / ions.mz.ravel() - 1) * 1e6 - calibration.offset
    errors -= np.clip(errors, -own.doubt[owners], own.doubt[owners])
    keys, species = _existing(ions, np.flatnonzero(np.abs(errors) <= calibration.tolerance))
    owners, errors, is_target = owners[keys], errors[keys], keys % (1 + DECOYS) == 0
    table = pd.DataFrame({"measured_mz": mz[owners]} | _UNSCORED, keys)
    if not len(keys):
        return Matches(table, None)

    def peaks_of(at: int, shown: Resolution) -> np.ndarray:
        """Its pattern, moved by its own peak's error."""
        return pattern(*species[at], shown) * [[1 + 1e-6 * (calibration.offset + errors[at])], [1]]

    strongest = [at for at in np.argsort(-strengths[owners]).tolist() if is_target[at]]
    shown = resolving_power.shown(engine, mz, resolution, strongest, peaks_of, calibration.tolerance)
    expected = np.zeros((len(keys), 2, PEAKS))
    for at, row in enumerate(expected):
        found = peaks_of(at, shown)
        row[0], row[:, : found.shape[1]] = found[0, 0], found
    places, heights, half = expected[:, 0], expected[:, 1], engine.peak_shape.window(expected[:, 0])
    taken = Calibration(0, 0).nearest(mz, places, np.maximum(0.7 * half, calibration.tolerance))
    is_own = np.abs(places[:, 0] - mz[owners]) < 0.1  # of a heavy ion, the four tallest start later
    taken[is_own, 0] = owners[is_own]
    windows = np.where(taken[..., None] >= 0, bounds[taken], places[..., None] * (1 + half[..., None] * [-1e-6, 1e-6]))
    engine.notes.assume(
        f"for names, the run is taken to read {in_words(calibration.offset)}, a mass to be right within "
        f"{calibration.tolerance:.2g} ppm of that, and the resolving power to be {shown.at_400:,.0f} at m/z 400 "
        "(--resolution sets it)"
    )
    scored = scores.scored(engine, windows, heights, tissue_rows(catalogue))
    is_shared = (taken < 0) | (first_of[taken] != owners[:, None])
    missed = rivals.misses(heights, scored.pop("seen"), is_shared, own.least[owners])
    known = errors / calibration.tolerance if calibration.is_sure else None
    second = second_isotopes(mz, means, flags["isotope"], first_of)[owners]
    is_wrong = rivals.lack_a_heavy_isotope(expected, second, calibration.tolerance) & (own.least[owners] > 0.9)
    is_beaten = is_wrong | rivals.ruled_out(owners, is_target & ~is_wrong, known, missed, scored)
    return Matches(table.assign(**scored, is_beaten=is_beaten), shown)


def _by_mass(catalogue: Catalogue, ions: Ions, mz: np.ndarray, bounds: np.ndarray) -> pd.DataFrame:
    targets, reach = ions.mz[..., 0].ravel(), [catalogue.widths.reach_ppm(each) for each in mz.tolist()]
    owners = Calibration(catalogue.offset, 0).nearest(mz, targets, np.interp(targets, mz, reach))
    keys, _ = _existing(ions, np.flatnonzero(owners >= 0) * (1 + DECOYS))
    distinct, which = np.unique(owners[keys // (1 + DECOYS)], return_inverse=True)
    beside = scores.of_images(catalogue.engine, bounds[distinct], tissue_rows(catalogue))[1] if len(keys) else []
    found = {"measured_mz": mz[distinct][which], "off_tissue": np.array(beside, bool)[which]}
    return pd.DataFrame(_UNSCORED | found, keys)


def _existing(ions: Ions, keys: np.ndarray) -> tuple[np.ndarray, list[tuple[Atoms, int]]]:
    """Those that can lose what their adduct takes, with their atoms and charges."""
    found = [ions.atoms(key) for key in keys.tolist()]
    return keys[[atoms is not None for atoms, _ in found]], [(atoms, charge) for atoms, charge in found if atoms]


def _calibration(engine: Engine, ions: Ions, mz: np.ndarray, strengths: np.ndarray) -> Calibration:
    """A list that the tissue has little of may fit at a wrong offset, so common lipids and matrices have a say."""
    usual = engine.measured.table_ppm
    listed = ions.calibration(mz, strengths, usual)
    common = Ions(built_in.lipids() + built_in.matrices(), ions.adducts).calibration(mz, strengths, usual)
    found = max(listed, common, key=lambda each: each.surprise)
    if abs(found.offset) > usual and not found.is_sure:
        engine.notes.alert(
            f"few peaks show that the run reads {in_words(found.offset)}, and if it does not, all names are wrong; "
            "--lock-mass with a known ion settles it"
        )
    return found
