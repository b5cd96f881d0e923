"""The picker on tissues whose species are known, and on real files."""

import numpy as np
import pytest

import msifs
from scripts.bench import picking, tissues


@pytest.mark.parametrize("variant", ["tof", "orbitrap"])
def test_a_tissue_gives_its_species(tmp_path, variant):
    source, truth = tissues.write(variant, tmp_path, side=36, seed=11)
    with msifs.open(source) as ds:
        score = tissues.score(ds, truth)
    assert score["found"] >= 0.98 and score["false"] <= 0.01 and score["within_noise"] >= 0.98, score


def test_neighbouring_proteins_are_two_peaks(data):
    with msifs.open(data / "flex/flex_protein") as ds:
        peaks = ds.peaks()
        assert 1000 < ds.metadata["ppm"] < 6000
    first, second = (peaks.index[(peaks["mz_low"] <= mz) & (mz <= peaks["mz_high"])] for mz in (9547.8, 9661.5))
    assert len(first) == len(second) == 1 and first[0] != second[0]


def test_profile_peaks_agree_with_the_line_spectra_of_the_instrument(data):
    with msifs.open(data / "timstof/imzy_tsf.d", spectra="profile") as ds:
        peaks = ds.peaks()
    with msifs.open(data / "timstof/imzy_tsf.d") as ds:
        lines, picked = [ds.spectrum(x, y) for y, x in np.argwhere(ds.measured)], ds.peaks()
    # Lines of noise have about 100.
    strongest = np.concatenate([mz[intensity > 500] for mz, intensity in lines])[:, None]
    assert len(strongest) > 1000
    for table in (peaks, picked):
        inside = (table["mz_low"].to_numpy() <= strongest) & (strongest <= table["mz_high"].to_numpy())
        assert inside.any(axis=1).mean() > 0.95
    pixel = np.repeat(np.arange(len(lines)), [len(mz) for mz, _ in lines])
    recurring = picking._recurring(np.concatenate([mz for mz, _ in lines]), pixel, 0.05 * len(lines))
    assert picking._inside(recurring, peaks).any(axis=1).mean() > 0.9
    assert ((peaks["mz_high"] - peaks["mz_low"]) / peaks["mz"]).median() < 80e-6


def test_weak_peaks_on_an_empty_baseline_have_a_modest_snr(data):
    peaks = msifs.open(data / "imzml/spec-continuous/Example_Continuous.imzML").peaks()
    assert peaks["snr"].between(2, 200).all() and peaks["mz"].between(199.2, 199.4).any()
