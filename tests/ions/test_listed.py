"""Targets, reference ions and a study's sections find their windows as a typed m/z does."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import msifs
from tests import oracles
from tests.conftest import run
from tests.ions.ways import AT, HEIGHT, MASSES, PC, PC_MZ, caught, drawn, listed, precise
from tests.selection.test_kinds import msms
from tests.writers import imzml, ions

pytestmark = pytest.mark.filterwarnings("error::msifs.MsifsWarning")
ALL = "mz,name\n" + "".join(f"{mz},ion {at}\n" for at, mz in enumerate(MASSES))


@pytest.mark.parametrize("shift", [12, -45])
def test_a_list_shows_the_offset(tmp_path, shift):
    decoy = PC_MZ * (1 - shift * 1e-6)  # is measured at the very mass that is listed
    source = precise(tmp_path / "a.imzML", shift, np.r_[MASSES, decoy])
    with caught() as texts:
        table = (dataset := msifs.open(source, targets=listed(tmp_path, ALL))).to_anndata()
    assert_allclose(table.X, np.broadcast_to(ions.HEIGHTS, table.shape), atol=30)  # a point of noise
    assert_allclose(table.var["error_ppm"], shift, atol=0.2)
    assert_array_equal(table.var["mz"], MASSES)
    assert_array_equal([dataset.ion_image(what) for what in (PC, f"ion {AT}")], HEIGHT)
    assert len(texts) == 1 and f"reads {abs(shift)}.0 ppm too" in texts[0] and "usual error" in texts[0]
    with caught() as texts:
        msifs.open(source).ion_images(MASSES)
    assert any(f"masses together, the run reads {abs(shift)}.0 ppm too" in text for text in texts)


def test_absent_targets_are_not_moved_onto_their_isobars(tmp_path):
    """Five absent ions lie alike far from others, as adducts of sodium do from longer chains."""
    species = np.r_[MASSES[:3], MASSES[3:] * (1 + 3e-5)]
    with caught() as texts:
        table = msifs.open(
            precise(tmp_path / "a.imzML", 1, species, noise=0), targets=listed(tmp_path, ALL)
        ).to_anndata()
    assert_array_equal(table.X[0], [1000, 2000, 3000, 0, 0, 0, 0, 0])
    assert any("5 of 8 targets have no peak" in text for text in texts)


def test_a_lock_mass_of_the_other_polarity_moves_nothing(tmp_path):
    source, anion = precise(tmp_path / "a.imzML", polarity="positive"), "C42H84NO8P [M-H]-"
    with pytest.raises(msifs.OptionError, match="is in positive mode, but the lock mass"):
        msifs.open(source, lock_mass=anion)
    assert msifs.open(source, lock_mass=[anion, PC]).ion(MASSES[0]).error_ppm == pytest.approx(0, abs=0.3)


def test_a_signed_charge_is_a_polarity(tmp_path):
    targets = listed(tmp_path, f"mz,charge\n{MASSES[0]},-1\n{MASSES[1]},1+\n{MASSES[2]},1\n")
    with caught():
        table = msifs.open(precise(tmp_path / "a.imzML", polarity="positive", noise=0), targets=targets).to_anndata()
    assert_array_equal(table.X[0], [np.nan, 2000, 3000])


def test_sections_far_apart_share_their_columns(tmp_path):
    for number, shift in enumerate((0, 70)):
        precise(tmp_path / f"study/{number}.imzML", shift, seed=number, noise=0)
    with caught(), msifs.open_study(tmp_path / "study") as study:
        assert_array_equal(study.to_anndata().X[[0, -1]], [ions.HEIGHTS] * 2)


@pytest.mark.parametrize("seed", range(5))
def test_chance_shows_no_offset(seed):
    from msifs.peaks.offsets import offset_ppm

    rng = np.random.default_rng(seed)
    peaks, masses = np.sort(rng.uniform(300, 1000, 5000)), rng.uniform(300, 1000, 10 ** (1 + seed % 3))
    assert offset_ppm(masses, peaks, 5, 50) is None
    assert offset_ppm(np.r_[masses, peaks[::60] / (1 + 2e-5)], peaks, 5, 50) == pytest.approx(20, abs=0.1)


def test_another_runs_windows_warn_and_snap(tmp_path):
    msifs.open(precise(tmp_path / "first.imzML", 0)).save_peaks(targets := tmp_path / "peaks.csv")
    second = precise(tmp_path / "second.imzML", 4)
    with caught() as texts:
        assert not msifs.open(second, targets=targets, ppm=9, min_frequency=0.5).to_anndata().X.any()
    idle, also_idle, missed = texts
    assert "--min-frequency has no effect" in idle and "--ppm has no effect" in also_idle
    assert "8 of 8 targets state a window that cuts or misses a peak (--snap" in missed and "(+4.0 ppm)" in missed
    assert_array_equal(msifs.open(second, targets=targets, snap=True).to_anndata().X[3], ions.HEIGHTS)


def test_absent_targets_are_named(tmp_path):
    targets = listed(tmp_path, f"name,mz,ppm\nPC,{PC_MZ},\nabsent,500.1234,\nempty,600.5,1\n")
    with caught() as texts:
        peaks = msifs.open(precise(tmp_path / "a.imzML", noise=0), targets=targets).peaks().set_index("name")
    assert "1 of 3 targets have no peak: absent" in texts[0] and "no signal: empty" in texts[1] and len(texts) == 2
    assert peaks["measured_mz"].isna().tolist() == [True, True, False] and peaks.loc["PC", "mean"] == HEIGHT


def test_formulas_keep_their_columns_through_a_saved_list(tmp_path):
    source = precise(tmp_path / "a.imzML")
    run(
        "peaks",
        source,
        tmp_path / "out.csv",
        "--targets",
        listed(tmp_path, "formula,fdr\nC42H82NO8P,0.05\n"),
        "--adduct",
        "+H",
    )
    (row,) = msifs.open(source, targets=tmp_path / "out.csv").peaks().to_dict("records")
    assert [row[name] for name in ("formula", "adduct", "polarity", "fdr")] == [
        "C42H82NO8P",
        "[M+H]+",
        "positive",
        0.05,
    ]
    assert row["mean"] == HEIGHT and row["error_ppm"] == pytest.approx(2.5, abs=0.2)


def test_a_reference_and_a_lock_mass_by_name_or_formula(tmp_path):
    source, targets = precise(tmp_path / "a.imzML"), listed(tmp_path, ALL)
    for what in f"ion {AT}", PC, msifs.open(source).ion(PC):
        table = msifs.open(source, targets=targets, normalize_to=what, lock_mass=what).to_anndata()
        assert_allclose(table.X[0], ions.HEIGHTS / HEIGHT, 1e-6)
        assert_allclose(table.var["error_ppm"], 0, atol=0.3)


def test_a_target_is_measured_only_in_its_polarity(tmp_path):
    for polarity, scale in ("positive", 1), ("negative", 2):
        precise(tmp_path / f"study/{polarity}.imzML", polarity=polarity, scale=scale)
    targets = listed(tmp_path, f"name,mz,polarity\nanion,{MASSES[0]},negative\ncation,{PC_MZ},positive\n")
    with caught() as texts, msifs.open_study(tmp_path / "study", targets=targets) as study:
        table, alone = study.to_anndata(), study["positive"].to_anndata()
        channels = oracles.array(study["positive"].store, "images/peaks/s0")[:]
    assert_array_equal(table.X[[0, -1]], [[2000, np.nan], [np.nan, HEIGHT]])
    assert_array_equal([alone.X[0], alone.var["mean"], channels[:, 0, 0]], [[np.nan, HEIGHT]] * 3)
    assert table.var["polarity"].tolist() == ["negative", "positive"] and all("are NaN" in text for text in texts)


def test_a_missing_transition_is_not_anothers(tmp_path):
    counts = {760.6: 100, 734.6: 20, 703.6: 3}
    for name, own in ("a", list(counts)), ("b", list(counts)[1:]):
        spectra = [
            imzml.Spectrum(x, y, [184.1], [counts[mz]], terms=msms(mz, product=184.1))
            for x, y in ions.PLACES[:6]
            for mz in own
        ]
        imzml.write(tmp_path / f"study/{name}.imzML", spectra)
    with caught():
        msifs.open_study(tmp_path / "study").save_peaks(tmp_path / "peaks.csv")
        table = msifs.open_study(tmp_path / "study", targets=tmp_path / "peaks.csv").to_anndata().to_df()
    pd.testing.assert_series_equal(table.loc["b-0"], table.loc["a-0"].where(table.loc["a-0"] < 100), check_names=False)
    assert table.loc["a-0", "760.6 > 184.1"] == 100


@pytest.mark.parametrize("shifts", [(0, 12), (12, 0), (1, -2, 25), (0, 40)], ids=str)
def test_each_section_has_its_own_window(tmp_path, shifts):
    for number, shift in enumerate(shifts):
        precise(tmp_path / f"study/{number}.imzML", shift, seed=number)
    with caught() as texts, msifs.open_study(tmp_path / "study") as study:
        figure = study.plot(PC)
        assert_allclose(drawn(figure), HEIGHT, atol=30)
        errors = [float(axes.texts[0].get_text().split("(")[1].split()[0]) for axes in figure.axes if axes.images]
        assert_allclose(errors, shifts, atol=0.3)
        assert_allclose([each.ion(PC_MZ).error_ppm for each in study.values()], shifts, atol=0.3)
    options = {"targets": listed(tmp_path, f"mz\n{MASSES[0]}\n"), "normalize_to": PC_MZ}
    with caught() as more, msifs.open_study(tmp_path / "study", **options) as study:
        assert_allclose(study.to_anndata().X, 1000 / HEIGHT, 0.005)
        assert_allclose(pickle.loads(pickle.dumps(study["1"])).to_anndata().X, 1000 / HEIGHT, 0.005)
    assert all("ppm too high, so the targets are looked for there" in text for text in texts + more)


def test_the_demos_rounded_mass_keeps_its_biology(tmp_path):
    from msifs.app import tissue

    for name in ("healthy", "injured"):
        tissue.write(tmp_path / f"{name}.imzML", name == "injured")
    with caught() as texts, msifs.open_study(tmp_path) as study:
        means = [np.nanmean(image) for image in drawn(study.plot(303.23))]
    truth = [tissue.planted(injured)[303.2330][tissue.structures() >= 0].mean() for injured in (False, True)]
    assert_allclose(means, truth, 0.001)
    assert all("rounded 303.233" in text for text in texts)
