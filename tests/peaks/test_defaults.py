"""What is measured from the spectra: their kind, the window, and which peaks are real."""

import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import msifs
from tests import oracles
from tests.oracles import said
from tests.writers import imzml, ions
from tests.writers.ions import HEIGHTS, PLACES, SPECIES

SCALES = pytest.mark.parametrize("scale", [1, 2**-16, 2**14])


def assert_table(ds, species, heights, ppm=1.0, rtol=0.0, atol=0.0):
    table = ds.to_anndata()
    assert_allclose(table.var["mz"], species, rtol=ppm * 1e-6)
    assert_allclose(table.X, np.broadcast_to(heights, table.shape), rtol=rtol, atol=atol)
    assert oracles.array(ds.store, "images/peaks/s0").shape[0] == len(species)


@SCALES
def test_centroids_that_are_labelled_as_profiles(opened, scale):
    ds = opened(ions.centroids(noise=40, scale=scale), imzml.PROFILE)
    assert ds.metadata["treated_as"] == "centroid"
    assert any("--treat-as profile" in text for text in ds.metadata["warnings"])
    assert_allclose(ds.ion_image(SPECIES[4]), 5000 * scale, atol=30 * scale)
    assert_table(ds, SPECIES, HEIGHTS * scale, atol=30 * scale)


@pytest.mark.parametrize(
    ("mz", "resolution", "scale"),
    [
        (np.arange(300, 900, 0.02), 5_000, 1),
        (np.linspace(300**0.5, 900**0.5, 6_000) ** 2, 900, 1e-5),
        (np.geomspace(300, 900, 150_000), 30_000, 1e4),
    ],
    ids=["even", "coarse", "fine"],
)
def test_profiles_that_are_labelled_as_centroids(opened, mz, resolution, scale):
    centres = np.array([341.27, 478.33, 620.41, 758.57, 871.6])
    ds = opened(ions.profiles(mz, scale * ions.bells(mz, centres, centres / resolution / 2.355)), shared=True)
    assert ds.metadata["treated_as"] == "profile"
    assert any("--treat-as centroid" in text for text in ds.metadata["warnings"])
    assert_allclose(ds.ion_image(758.57)[ds.measured], 4000 * scale, rtol=0.05)
    assert_table(ds, centres, HEIGHTS[:5] * scale, ppm=5e4 / resolution, rtol=0.02)
    assert 0.8 < ds.metadata["ppm"] / (1e6 / resolution) < 2.5
    assert "width" in ds.metadata["window"]["reason"]


@pytest.mark.parametrize("label", [imzml.CENTROID, imzml.PROFILE, ""], ids=["centroid", "profile", "none"])
@pytest.mark.parametrize("kind", ["centroid", "profile"])
def test_treat_as_overrides_both_the_label_and_the_spectra(opened, label, kind):
    mz = np.arange(300, 400, 0.02)
    for spectra in (ions.centroids(noise=40), ions.profiles(mz, ions.bells(mz, [350.0], 0.05))):
        ds = opened(spectra, label, treat_as=kind)
        assert ds.metadata["treated_as"] == kind
        assert "the file calls" not in said(ds)
        assert ds.ion_image(350, da=45)[0, 0] == pytest.approx(ions.sums(spectra[:1], [305], [395]).item())


@pytest.mark.parametrize(("steps", "gain"), [(150_000, 1), (60_000, 17.5)])
def test_ion_counts_without_their_zeros(opened, steps, gain):
    rng, mz, centres = np.random.default_rng(1), np.linspace(20**0.5, 520**0.5, steps) ** 2, [43.055, 184.074, 430.38]
    sigmas = np.array([0.004, 0.012, 0.025]) * 150_000 / steps
    signal = rng.poisson(ions.bells(mz, centres, sigmas) / 1000, (len(PLACES), steps))
    counts = signal + (rng.random(signal.shape) < 4e-4)
    spectra = [
        imzml.Spectrum(x + 1, y + 1, mz[own > 0], gain * own[own > 0])
        for (x, y), own in zip(PLACES, counts, strict=True)
    ]
    ds = opened(spectra, imzml.PROFILE)
    assert np.diff(ds.mz)[ds.mz.searchsorted(184)] <= 1.1 * np.diff(mz)[mz.searchsorted(184)]
    table = ds.to_anndata()
    assert_allclose(table.var["mz"], centres, atol=sigmas.max() / 3)
    assert table.X.sum() == pytest.approx(gain * signal.sum(), rel=0.02)


@pytest.mark.parametrize("label", [imzml.CENTROID, imzml.PROFILE], ids=["centroid", "profile"])
@pytest.mark.parametrize(("first", "shared"), [(1, True), (50, False), (200.1, True)])
def test_each_channel_of_a_whole_mass_is_a_peak(opened, label, first, shared):
    mz = first + np.arange(130.0)
    values = np.where(np.arange(130) % 11 < 4, np.arange(1, 131), 0.0)
    ds = opened(ions.profiles(mz, values), label, shared)
    assert_table(ds, mz[values > 0], values[values > 0])
    assert_array_equal(ds.ion_image(mz[12])[ds.measured], 13)


def test_one_ion_with_its_isotopes_is_no_profile(opened):
    species, heights = 758.5694 + 1.003355 * np.arange(5), [9000.0, 4000, 1100, 200, 40]
    ds = opened(ions.centroids(species, np.array(heights)))
    assert ds.metadata["treated_as"] == "centroid"
    assert_table(ds, species, heights)


@pytest.mark.parametrize(("jitter", "apart"), [(0.5, 8), (0.2, 3), (0.1, 2), (4, 60)])
def test_close_peaks_stay_apart(opened, jitter, apart):
    species = [455.2, 806.5694, 806.5694 * (1 + apart * 1e-6), 930.4]
    assert_table(opened(ions.centroids(species, jitter=jitter)), species, HEIGHTS[:4], ppm=jitter)


@pytest.mark.parametrize(("jitter", "drift"), [(1.5, 30), (0.3, 8), (5, 100)])
def test_a_drifting_ion_is_one_peak_and_the_drift_gets_a_note(opened, jitter, drift):
    ds = opened(ions.centroids(jitter=jitter, shift=ions.ramp(drift)))
    assert_table(ds, SPECIES, HEIGHTS, ppm=jitter)
    assert "--align" in said(ds)


@SCALES
def test_noise_gives_no_peaks(opened, scale):
    ds = opened(ions.centroids(noise=400, scale=scale, seed=3))
    assert_table(ds, SPECIES, HEIGHTS * scale, atol=60 * scale)
    assert not ds.metadata["warnings"]


def test_the_window_follows_the_scatter_along_the_axis(opened):
    species = np.geomspace(200, 1800, 60)
    ds = opened(ions.centroids(species, 1000.0, jitter=species / 300))
    window = ds.metadata["window"]
    deviations = np.array(window["ppm"]) / (np.array(window["mz"]) / 300)
    assert ((deviations > 3) & (deviations < 8)).all()
    assert f"scatter of 60 peaks in {len(PLACES)} spectra" in window["reason"]
    assert ds.ion_images(species).mean() > 995


def test_too_little_data_falls_back_on_the_instrument_and_ppm_overrides(opened):
    window = opened(ions.centroids(places=PLACES[:1])).metadata["window"]
    assert set(window["ppm"]) == {10} and "could not be measured" in window["reason"]
    spectra = ions.centroids()
    ds = opened(spectra, ppm=1)
    assert set(ds.metadata["window"]["ppm"]) == {1}
    table = ds.to_anndata()
    assert_allclose(table.var["mz_high"] / table.var["mz"] - 1, 1e-6, rtol=1e-6)
    assert_array_equal(table.X, ions.sums(spectra, table.var["mz_low"], table.var["mz_high"]))


def nothing(kind):
    rng, mz = np.random.default_rng(5), np.arange(300, 400, 0.02)
    if kind in ("noise", "empty"):
        return ions.centroids([], noise=300 * (kind == "noise"))
    return [imzml.Spectrum(x + 1, y + 1, mz, rng.poisson(20 * (kind == "baseline"), len(mz))) for x, y in PLACES]


@pytest.mark.parametrize("options", [{}, {"peaks": "all", "table": "peaks"}, {"align": True}], ids=str)
@pytest.mark.parametrize("kind", ["noise", "empty", "baseline", "zeros"])
def test_data_without_peaks_says_so(opened, kind, options):
    profile = kind in ("baseline", "zeros")
    ds = opened(nothing(kind), imzml.PROFILE if profile else imzml.CENTROID, profile, mz_range=(250, 1000), **options)
    assert "no peaks" in said(ds)
    with pytest.warns(msifs.MsifsWarning, match="no peaks"):
        assert ds.peaks().empty
        assert ds.to_anndata().shape == (len(PLACES), 0)
    assert set(zarr.open_group(ds.store, path="images", mode="r")) == {"ions", "tic"}
