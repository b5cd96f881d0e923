"""The totals that a file states, and totals that nothing can be divided by."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import msifs
from msifs.outlets.figures.subjects import quantity_of
from msifs.readers.imzml import document
from tests.engine.test_corrections import AXIS, assert_views
from tests.oracles import said
from tests.selection.test_kinds import msms
from tests.writers import imzml, ions, timstof
from tests.writers.ions import PLACES, SPECIES

MZ = np.arange(700, 720, 0.02)
SIGNAL = ions.bells(MZ, [705.57, 712.59], 0.05)


def total(value):
    return "" if value is None else imzml.cv("MS:1000285", "total ion current", value)


def pair(x, stated, height=100.0, terms=""):
    return imzml.Spectrum(x, 1, np.array([400.0, 500.0]), np.full(2, height), terms=total(stated) + terms)


@pytest.mark.parametrize("fast", [True, False])
def test_stated_totals_in_every_view(tmp_path, monkeypatch, fast):
    monkeypatch.setattr(document, "_FAST_FROM_BYTES", 0 if fast else 10**9)
    spectra, stated = ions.centroids(noise=30), 50_000 + 1000.5 * np.arange(len(PLACES))
    for number, each in enumerate(spectra):
        each.terms = total(f"{stated[number]:.8e}" if number % 3 else stated[number])
    with msifs.open(path := imzml.write(tmp_path / "a.imzML", spectra), normalize="stated-tic", **AXIS) as ds:
        for each, divisor in zip(spectra, stated, strict=True):
            each.intensity = each.intensity / divisor
        assert_views(ds, spectra)
        assert_array_equal(ds.to_anndata().obs["stated_tic"], stated)
        assert not ds.metadata["warnings"] and bool(document.load(path).fast_count) == fast
    assert quantity_of({"normalize": "stated-tic"}) == "intensity / stated total ion current"


@pytest.mark.parametrize(("repeats", "stated", "value"), [("add", 4e3, 0.1), ("mean", 2e3, 0.1), ("last", 3e3, 0.1)])
def test_repeats_and_missing_totals(tmp_path, repeats, stated, value):
    spectra = [pair(1, 1000), pair(1, 3000, 300), pair(2, None), pair(3, 0), pair(4, "n&a"), pair(5, 0, 0)]
    with msifs.open(imzml.write(tmp_path / "a.imzML", spectra), normalize="stated-tic", repeats=repeats) as ds:
        assert_allclose(ds.ion_image(400, 5).ravel(), [value, 0, 0, 0, 0])
        assert_array_equal(ds.to_anndata().obs["stated_tic"], [stated, np.nan, 0, np.nan, 0])
        assert "3 of 5 pixels have no stated total" in said(ds)


@pytest.mark.parametrize("stated", [None, 0])
def test_a_file_that_states_none_is_refused(tmp_path, stated):
    path = imzml.write(tmp_path / "a.imzML", [pair(1, stated), pair(2, stated)])
    assert "stated_tic" not in msifs.open(path).to_anndata().obs
    with pytest.raises(msifs.OptionError, match="a.imzML: states no total"):
        msifs.open(path, normalize="stated-tic")


def test_transitions_add_up_their_totals(tmp_path):
    spectra = [
        imzml.Spectrum(x, 1, np.array([184.1]), np.array([value]), terms=total(x * 500) + msms(mz, product=184.1))
        for x in (1, 2, 3)
        for mz, value in ((734.6, 20.0), (760.6, 100.0))
    ]
    table = msifs.open(imzml.write(tmp_path / "a.imzML", spectra), normalize="stated-tic").to_anndata()
    assert_array_equal(table.obs["stated_tic"], [1000, 2000, 3000])
    assert_allclose(table.X, np.outer(1 / table.obs["stated_tic"], [20, 100]), 1e-6)


def test_timstof_states_totals(tmp_path):
    counts = ions.tdf(tmp_path / "a.d", [(mz, 20, 50) for mz in SPECIES[:2]])
    timstof.sql(tmp_path / "a.d/analysis.tdf", "UPDATE Frames SET SummedIntensities = 0 WHERE Id = 1")
    with msifs.open(tmp_path / "a.d", normalize="stated-tic", bins=10) as ds:
        assert_allclose(ds.ion_image(SPECIES[0], 100).ravel(), np.r_[0, (counts[:, 0] / counts.sum(axis=1))[1:]], 1e-6)
        assert "1 of 77 pixels have no stated total" in said(ds)


def test_totals_that_are_noise_give_zeros(tmp_path):
    rng = np.random.default_rng(0)
    spectra = [imzml.Spectrum(x + 1, y + 1, MZ, (x > 3) * SIGNAL + rng.normal(0, x > 0, len(MZ))) for x, y in PLACES]
    with msifs.open(imzml.write(tmp_path / "a.imzML", spectra, shared=True), normalize="tic") as ds:
        image = ds.ion_image(712.59, 400)
        assert not image[:, :4].any() and np.abs(image[:, 4:] - 2 / 3).max() < 0.04
        assert "21 of 77 pixels have a total that is not above 0" in said(ds)


@pytest.mark.parametrize(("normalize", "values"), [("tic", [2.5, 0, 0]), ("median", [1, 0, 0])])
def test_a_few_points_below_zero_are_no_noise(tmp_path, normalize, values):
    spectra = [pair(1, None, [100, -60]), pair(2, None, -5), pair(3, None, 0)]
    with msifs.open(imzml.write(tmp_path / "a.imzML", spectra), normalize=normalize) as ds:
        assert_allclose(ds.ion_image(400, 5).ravel(), values)
        assert "1 of 3 pixels have" in said(ds)


def ending_in_zeros(folder, factor, shared):
    spectra = [imzml.Spectrum(x + 1, y + 1, MZ, SIGNAL, terms=total(3000 * factor)) for x, y in PLACES]
    path = imzml.write(folder / "a.imzML", spectra, shared=shared, content=imzml.PROFILE)
    whole, lost = path.with_suffix(".ibd").read_bytes(), 30 * len(MZ) * (4 if shared else 12) + len(MZ) * 2
    path.with_suffix(".ibd").write_bytes(whole[:-lost] + bytes(lost))
    return path


@pytest.mark.parametrize(("factor", "count"), [(1, 31), (7, 30)])
@pytest.mark.parametrize("shared", [True, False])
def test_a_binary_that_ends_in_zeros(tmp_path, factor, count, shared):
    assert f"{count} of 77 spectra contradict their" in said(msifs.open(ending_in_zeros(tmp_path, factor, shared)))


def test_a_large_binary_takes_no_pass_for_it(tmp_path, large):
    with msifs.open(ending_in_zeros(tmp_path, 1, True), index="never") as ds:
        assert "of 4 sampled spectra contradict" in said(ds) and ds._engine.status()["spectra_decoded"] < 20
        ds.mean_spectrum()
        decoded = ds._engine.status()["spectra_decoded"]
        assert "31 of 77 spectra contradict" in said(ds) and ds._engine.status()["spectra_decoded"] == decoded


def test_picked_peaks_need_not_add_up(tmp_path):
    spectra = [pair(x, 900 + 70 * x, 100 * (x % 4 != 1)) for x in range(1, 22)]
    assert not msifs.open(imzml.write(tmp_path / "a.imzML", spectra, shared=True)).metadata["warnings"]


@pytest.mark.parametrize("name", ["timsconvert-tsf-vc", "pewlib-test", "spec-continuous", "thyra-test-processed"])
def test_real_files_do_not_contradict_their_totals(data, name):
    assert "contradict" not in said(msifs.open(data / "imzml" / name))
