"""`peaks()`, `to_anndata()`, `--peaks` and `msifs peaks`."""

import re

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from pyimzml.ImzMLParser import ImzMLParser
from scipy import constants

import msifs
from msifs.app import cli
from tests import oracles
from tests.conftest import run
from tests.writers import imzml, ions, timstof
from tests.writers.ions import HEIGHTS, PLACES, SPECIES

COLUMNS = ["mz", "mz_low", "mz_high", "frequency", "snr", "mean", "name"]
ISOMERS = [(478.3292, 40, 300), (703.5749, 18, 200), (703.5749, 30, 500), (806.5694, 12, 400), (888.624, 25, 300)]


@pytest.fixture
def patchy(tmp_path):
    """Species k is in the first 10 (k + 1) pixels, and the last in all. One corner is not measured."""
    heights = HEIGHTS * (np.arange(len(PLACES) - 1)[:, None] < 10 * np.arange(1, 9))
    return imzml.write(tmp_path / "in/a.imzML", ions.centroids(heights=heights, noise=50, places=PLACES[:-1])), heights


@pytest.mark.parametrize("options", [{}, {"index": "always", "dtype": "float64"}], ids=str)
def test_the_table_holds_the_sums_of_pyimzml(patchy, options):
    path, heights = patchy
    # pyimzML cannot read an array's term that has no value.
    path.write_text(re.sub(r'(name="[^"]*")/>', r'\1 value="0"/>', path.read_text()))
    with ImzMLParser(str(path)) as parser:
        spectra = [imzml.Spectrum(*at[:2], *parser.getspectrum(n)) for n, at in enumerate(parser.coordinates)]
    with msifs.open(path, bins=100, **options) as ds:
        peaks, table, mounted = ds.peaks(), ds.to_anndata(), ds.to_spatialdata().tables["spectra"]
    expected = ions.sums(spectra, peaks["mz_low"], peaks["mz_high"])
    assert list(peaks) == COLUMNS
    assert_allclose(peaks["mz"], SPECIES, rtol=1.5e-6)
    assert_allclose(peaks["frequency"], (heights > 0).mean(axis=0), atol=0.015)
    assert_allclose(peaks["mean"], expected.mean(axis=0), rtol=1e-6)
    assert peaks["snr"].is_monotonic_increasing and peaks["snr"][0] > 10
    assert_allclose(table.X, expected, rtol=1e-6)
    assert table.X.dtype == options.get("dtype", "float32")
    pd.testing.assert_frame_equal(table.var.reset_index(drop=True), peaks)
    pd.testing.assert_frame_equal(table.obs, mounted.obs, check_like=True)
    assert_array_equal(table.obsm["spatial"], mounted.obsm["spatial"])
    table.write_h5ad(path.parent.parent / "out.h5ad")


def test_options_choose_among_the_peaks(patchy):
    def found(**options):
        with msifs.open(patchy[0], **options) as ds:
            peaks = ds.peaks()
            assert oracles.array(ds.store, "images/peaks/s0").shape[0] == len(peaks)
            return peaks

    assert_allclose(found(min_frequency=0.5)["mz"], SPECIES[3:], rtol=1e-6)
    assert_allclose(found(snr=found()["snr"][4:6].mean())["mz"], SPECIES[5:], rtol=1e-6)
    assert_allclose(found(mz_range=(500, 800))["mz"], SPECIES[2:6], rtol=1e-6)


@pytest.mark.parametrize(("peaks", "count"), [(None, 200), (3, 3), ("all", 260)])
def test_the_quick_look_has_the_strongest_peaks_or_all(tmp_path, peaks, count):
    species = np.linspace(300, 900, 260)
    with msifs.open(imzml.write(tmp_path / "a.imzML", ions.centroids(species)), peaks=peaks, table="peaks") as ds:
        expected = np.tile(1000 * np.arange(1, 261)[-count:], (len(PLACES), 1))
        assert_array_equal(oracles.dense(ds.to_spatialdata().tables["spectra"].X), expected)
        assert_array_equal(oracles.array(ds.store, "images/peaks/s0")[:, 0, 0], expected[0])
        assert len(ds.peaks()) == 260


def test_all_spectra_are_searched_for_a_small_structure(tmp_path, monkeypatch):
    monkeypatch.setattr("msifs.engine.reading.source.CHEAP_VALUES", 1000)
    places = [(x, y) for y in range(30) for x in range(40)]
    heights = np.tile(HEIGHTS, (len(places), 1))
    heights[:, 2] *= [17 <= x < 20 and 11 <= y < 13 for x, y in places]
    path = imzml.write(tmp_path / "a.imzML", ions.centroids(heights=heights, noise=20, places=places))
    with msifs.open(path, peaks="all") as ds:
        assert_allclose(oracles.array(ds.store, "images/peaks/s0")[2].ravel(), heights[:, 2], atol=30)
        assert_allclose(ds.peaks()["frequency"], (heights > 0).mean(axis=0), atol=0.002)


def test_a_table_without_values_names_the_way_to_them(tmp_path, mount):
    mz = np.arange(300, 400, 0.5)
    path = imzml.write(tmp_path / "a.imzML", ions.profiles(mz, 1 + ions.bells(mz, [350.0], 1), PLACES), shared=True)
    point = mount(path, "--bins", 400_000, "--treat-as", "profile")
    assert not (point / "tables/spectra/X").exists()
    assert "to_anndata()" in mount.printed


def test_targets_are_the_peaks_in_order_of_mass(patchy, tmp_path):
    (targets := tmp_path / "list.csv").write_text("name,mz,ppm\nlast,888.624,9\nabsent,100,9\nfirst,311.1687,9\n")
    with msifs.open(patchy[0], targets=targets) as ds:
        table = ds.to_anndata()
    assert list(table.var_names) == list(table.var["name"]) == ["absent", "first", "last"]
    assert_allclose(table.X, patchy[1][:, [0, 0, 7]] * [0, 1, 1], atol=30)


@pytest.mark.parametrize("kind", ["centroids", "whole masses", "mobility"])
def test_the_saved_list_gives_the_same_windows(patchy, tmp_path, kind):
    source, out = patchy[0], tmp_path / "peaks.csv"
    if kind == "mobility":
        ions.tdf(source := tmp_path / "a.d", ISOMERS)
    elif kind == "whole masses":
        imzml.write(source, ions.profiles(np.arange(1.0, 40), np.arange(1.0, 40)), shared=True)
    result = CliRunner().invoke(cli.main, ["peaks", str(source), str(out)], catch_exceptions=False)
    with msifs.open(source) as picked, msifs.open(source, targets=out) as listed:
        first, second = picked.to_anndata(), listed.to_anndata()
    assert f"{first.n_vars} peaks" in result.output
    assert_array_equal(first.X, second.X)
    ends = [name for name in first.var if name.endswith(("mz", "_low", "_high"))]
    pd.testing.assert_frame_equal(first.var[ends], second.var[ends], check_exact=True)


def test_a_name_stays_text_in_the_saved_list(patchy, tmp_path):
    (targets := tmp_path / "list.csv").write_text("name,mz\n=1+1,311.1687\nPC 34:1,888.624\n")
    with msifs.open(patchy[0], targets=targets) as ds:
        ds.save_peaks(tmp_path / "peaks.csv")
    assert list(pd.read_csv(tmp_path / "peaks.csv")["name"]) == ["'=1+1", "PC 34:1"]


def test_the_list_is_not_written_over_anything(patchy, tmp_path):
    (out := tmp_path / "peaks.csv").write_text("mine")
    assert "--overwrite" in run("peaks", patchy[0], out, code=1)
    with msifs.open(patchy[0]) as ds:
        with pytest.raises(msifs.OptionError, match=r"\.csv"):
            ds.save_peaks(tmp_path / "peaks.txt")
        assert out.read_text() == "mine"
        assert ds.save_peaks(out, overwrite=True) == len(pd.read_csv(out)) == 8


def mason_schamp(mz, inverse_mobility, charge):
    """From SI constants, in nitrogen at 305 K, in Å²."""
    reduced = constants.atomic_mass / (1 / (mz * charge) + 1 / 28.0134)
    density = constants.atm / (constants.k * constants.zero_Celsius)
    root = np.sqrt(2 * np.pi / (reduced * constants.k * 305))
    return 3 * charge * constants.e / (16 * density) * root * inverse_mobility * 1e4 * 1e20


@pytest.mark.parametrize("charge", [None, 2])
def test_isomers_are_two_peaks_with_their_cross_sections(tmp_path, charge):
    counts = ions.tdf(tmp_path / "a.d", ISOMERS)
    with msifs.open(tmp_path / "a.d", charge=charge) as ds:
        table, events = ds.to_anndata(), ds.points()
    assert list(table.var) == [*COLUMNS, "mobility", "mobility_low", "mobility_high", "ccs"]
    assert table.var_names.is_unique
    table = table[:, np.lexsort((-table.var["mobility"], table.var["mz"].round(1)))]
    mz, scans, _ = np.array(ISOMERS).T
    assert_allclose(table.var["mz"], mz, rtol=1e-6)
    assert_allclose(table.var["mobility"], timstof.scan_to_mobility(scans), atol=0.002)
    assert_allclose(table.var["ccs"], mason_schamp(mz, table.var["mobility"], charge or 1), rtol=5e-4)
    assert_allclose(table.X, counts, rtol=0.02)
    for column, peak in zip(table.X.T, table.var.itertuples(), strict=True):
        inside = events["mz"].between(peak.mz_low, peak.mz_high)
        inside &= events["mobility"].between(peak.mobility_low, peak.mobility_high)
        assert_array_equal(column, np.bincount(events["y"] * ions.WIDTH + events["x"], events["intensity"] * inside))


def test_a_range_of_mobility_keeps_one_isomer(tmp_path):
    counts = ions.tdf(tmp_path / "a.d", ISOMERS)
    with msifs.open(tmp_path / "a.d", mobility=tuple(timstof.scan_to_mobility([47, 24]))) as ds:
        assert_allclose(ds.to_anndata().X[:, :2], counts[:, [0, 2]], rtol=0.02)
        assert len(ds.peaks()) == 3
