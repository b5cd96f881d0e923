"""One list of peaks and one table for a folder of datasets."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import msifs
from tests.conftest import run
from tests.writers import imzml, ions
from tests.writers.ions import HEIGHTS, PLACES, SPECIES


def section(path, species=SPECIES, polarity=None, **settings):
    spectra = ions.centroids(species, seed=sum(path.name.encode()), **settings)
    for each in spectra:
        each.terms = ions.POLARITY.get(polarity, "")
    return ions.tsf(path, spectra) if path.suffix == ".d" else imzml.write(path, spectra)


def assert_rows(table, expected, **tolerance):
    assert list(table.obs["dataset"].cat.categories) == list(expected)
    for name, row in expected.items():
        values = table.X[table.obs["dataset"] == name]
        assert len(values)
        assert_allclose(values, np.broadcast_to(row, values.shape), **tolerance)


@pytest.fixture
def folder(tmp_path):
    section(tmp_path / "study/a.imzML", shift=-3)
    section(tmp_path / "study/b.d", places=PLACES[:30], scale=2)
    section(tmp_path / "study/later/c.imzML", SPECIES[:-1], shift=4)
    return tmp_path / "study"


ROWS = {"a": HEIGHTS, "b": 2 * HEIGHTS, "c": np.r_[HEIGHTS[:-1], 0]}


def test_sections_of_any_format_share_their_columns(folder, tmp_path):
    with msifs.open_study(folder) as study:
        table, peaks = study.to_anndata(), study.peaks()
        assert_array_equal(table[table.obs["dataset"] == "b"].obsm["spatial"], study["b"].to_anndata().obsm["spatial"])
    assert_rows(table, ROWS)
    assert table.obs_names.is_unique and table.n_obs == 2 * len(PLACES) + 30
    assert_allclose(peaks["mz"], SPECIES, rtol=2e-6)
    assert_allclose(peaks["mean"], table.X.mean(axis=0), rtol=1e-5)
    assert_allclose(peaks["frequency"], (table.X > 0).mean(axis=0))
    pd.testing.assert_frame_equal(table.var.reset_index(drop=True), peaks)
    table.write_h5ad(tmp_path / "study.h5ad")
    with pytest.raises(msifs.MsifsError, match="closed"):
        study["a"].peaks()


@pytest.mark.parametrize("shifts", [(-3, 0, 4), (0, 9, -9)], ids=str)
def test_close_ions_stay_apart_where_sections_differ_by_more_than_they_do(tmp_path, shifts):
    species = np.r_[SPECIES[:7], SPECIES[6] * (1 + 7e-6)]
    rows = {"a": HEIGHTS, "b": HEIGHTS * (np.arange(8) != 6), "c": HEIGHTS * (np.arange(8) != 7)}
    for (name, heights), shift in zip(rows.items(), shifts, strict=True):
        section(tmp_path / f"{name}.imzML", species, heights=heights, jitter=0.3, shift=shift)
    with msifs.open_study(tmp_path) as study:
        assert_rows(table := study.to_anndata(), rows)
    assert (np.diff(table.var[["mz_low", "mz", "mz_high"]].to_numpy().ravel()) > 0).all()


def test_a_section_with_wider_peaks_counts_each_ion_once(tmp_path):
    section(tmp_path / "a.imzML", np.r_[SPECIES[:7], SPECIES[6] * (1 + 8e-6)], jitter=0.3)
    mz = np.arange(300, 900, 0.02)
    imzml.write(tmp_path / "b.imzML", ions.profiles(mz, ions.bells(mz, SPECIES[:7], 0.04)), content=imzml.PROFILE)
    with msifs.open_study(tmp_path) as study:
        table = study.to_anndata()
    assert_array_equal(table.X[0], HEIGHTS)
    assert_allclose([*table.X[-1, :6], table.X[-1, 6:].sum()], HEIGHTS[:7], rtol=0.01)


def test_opposite_polarities_are_never_merged(tmp_path):
    section(tmp_path / "a.imzML", polarity="positive")
    section(tmp_path / "b.imzML", SPECIES[:5], polarity="negative", scale=3)
    section(tmp_path / "c.d", scale=2)
    with msifs.open_study(tmp_path) as study:
        table = study.to_anndata()
    assert table.var_names.is_unique and table.var["mz"].is_monotonic_increasing
    assert_rows(table[:, table.var["polarity"] == "positive"], {"a": HEIGHTS, "b": np.nan, "c": 2 * HEIGHTS})
    assert_rows(table[:, table.var["polarity"] == "negative"], {"a": np.nan, "b": 3 * HEIGHTS[:5], "c": np.nan})


def test_mobility_is_kept_only_where_every_section_has_it(tmp_path):
    isomers = [(SPECIES[1], 40, 300), (SPECIES[3], 18, 200), (SPECIES[3], 30, 500), (SPECIES[6], 12, 400)]
    first = ions.tdf(tmp_path / "a.d", isomers)
    second = ions.tdf(tmp_path / "b.d", [isomers[0], *isomers[2:]], shift=4, seed=1)
    with msifs.open_study(tmp_path) as study:
        table = study.to_anndata()
    order = np.lexsort((-table.var["mobility"], table.var["mz"].round(1)))
    assert_allclose(table.X[:, order], np.r_[first, np.insert(second, 1, 0, axis=1)], rtol=0.02)
    section(tmp_path / "c.imzML", SPECIES[[1, 3, 6]])
    with msifs.open_study(tmp_path) as study:
        table = study.to_anndata()
    assert "mobility" not in table.var
    assert_allclose(table.X[table.obs["dataset"] == "a"], np.add.reduceat(first, [0, 1, 3], axis=1), rtol=0.02)
    assert_array_equal(table.X[table.obs["dataset"] == "c"][0], HEIGHTS[:3])


def test_options_reach_every_section(folder, tmp_path):
    (targets := tmp_path / "list.csv").write_text("name,mz,ppm\nlast,888.624,15\nfirst,311.1687,15\n")
    with msifs.open_study(folder, targets=targets, lock_mass=SPECIES[3], normalize_to=SPECIES[1]) as study:
        table = study.to_anndata()
    assert list(table.var_names) == ["first", "last"]
    assert_rows(table, {"a": [0.5, 4], "b": [0.5, 4], "c": [0.5, 0]})
    assert_allclose(table.obs.groupby("dataset", observed=True)["mz_shift_ppm"].mean(), [-3, 0, 4], atol=0.8)


@pytest.mark.parametrize("damage", ["binary", "text", "later"])
def test_a_dataset_that_cannot_be_read_is_named_and_the_others_go_on(folder, damage):
    broken = section(folder / "ab.imzML")
    victim = broken if damage == "text" else broken.with_suffix(".ibd")
    with pytest.warns(msifs.MsifsWarning, match="ab is left out"):
        if damage != "later":
            victim.write_bytes(victim.read_bytes()[:900])
        with msifs.open_study(folder) as study:
            victim.write_bytes(victim.read_bytes()[:900])
            assert_rows(study.to_anndata(), ROWS)
    assert list(study.errors) == ["ab"] and "ab.i" in study.errors["ab"]


def test_a_folder_with_nothing_readable_is_an_error(tmp_path):
    with pytest.raises(msifs.SourceError, match="no dataset"):
        msifs.open_study(tmp_path)
    for name in "ab":
        section(tmp_path / f"{name}.imzML").with_suffix(".ibd").write_bytes(b"")
    with pytest.raises(msifs.SourceError, match=r"a\.i"):
        msifs.open_study(tmp_path)


def test_sections_without_peaks(tmp_path):
    for name in "ab":
        section(tmp_path / f"{name}.imzML", [], noise=100)
    with msifs.open_study(tmp_path) as study, pytest.warns(msifs.MsifsWarning, match="no peaks"):
        assert study.to_anndata().shape == (2 * len(PLACES), 0)
    section(tmp_path / "c.imzML")
    with msifs.open_study(tmp_path) as study:
        assert_rows(study.to_anndata(), {"a": 0, "b": 0, "c": HEIGHTS}, atol=30)


def test_the_command_writes_one_list_that_serves_every_section(folder, tmp_path):
    section(folder / "broken.imzML").with_suffix(".ibd").unlink()
    printed = run("peaks", folder, tmp_path / "peaks.csv")
    assert "8 peaks" in printed and "broken is left out" in printed
    with pytest.warns(msifs.MsifsWarning), msifs.open_study(folder, targets=tmp_path / "peaks.csv") as study:
        assert_rows(study.to_anndata(), ROWS)
