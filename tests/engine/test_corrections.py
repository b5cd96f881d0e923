"""Alignment and normalization reach every view, and the summary shows them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import msifs
from tests import oracles
from tests.conftest import run
from tests.oracles import said
from tests.writers import imzml, ions
from tests.writers.ions import HEIGHTS, PLACES, SPECIES


def assert_views(ds, spectra):
    """Every view against plain loops over the spectra as they should be served."""
    close = {"rtol": 1e-6}
    for each in spectra[::9]:
        mz, intensity = ds.spectrum(each.x - 1, each.y - 1)
        assert_allclose(mz[intensity > 0], each.mz[each.intensity > 0], rtol=1e-12)
        assert_allclose(intensity[intensity > 0], each.intensity[each.intensity > 0], **close)
    narrow = ions.sums(spectra, SPECIES * (1 - 2e-6), SPECIES * (1 + 2e-6))
    assert_allclose(ds.ion_image(SPECIES[3], 2).ravel(), narrow[:, 3], **close)
    assert_allclose(ds.ion_images(SPECIES, 2).reshape(len(SPECIES), -1).T, narrow, **close)
    binned = np.array([oracles.on_law(each.mz, each.intensity, ds.metadata["axis"]) for each in spectra])
    at = int(binned.sum(axis=0).argmax())
    assert_allclose(oracles.array(ds.store, "images/ions/s0")[at].ravel(), binned[:, at], **close)
    assert_allclose(oracles.array(ds.store, "arrays/spectra")[0, 1], binned[1], **close)
    assert_allclose(ds.mean_spectrum(), binned.mean(axis=0), **close)
    assert_allclose(oracles.dense(ds.to_spatialdata().tables["spectra"].X), binned, **close)
    table = ds.to_anndata()
    in_peaks = ions.sums(spectra, table.var["mz_low"], table.var["mz_high"])
    assert table.n_vars == len(SPECIES)
    assert_allclose(table.X, in_peaks, **close)
    assert_allclose(table.var["mean"], in_peaks.mean(axis=0), **close)
    assert_allclose(oracles.array(ds.store, "images/peaks/s0")[:].reshape(len(SPECIES), -1).T, in_peaks, **close)


AXIS = {"mz_range": (250.0, 1000.0), "bins": 20_000}


@pytest.mark.parametrize(
    ("options", "offset", "error"),
    [
        ({"align": True, "index": "always"}, 0, 0.8),
        ({"lock_mass": SPECIES[4]}, 12, 2),
        ({"lock_mass": list(SPECIES[::2]), "index": "never"}, -40, 1.1),
    ],
    ids=["align", "one-mass", "four-masses"],
)
def test_drift_is_corrected_in_every_view(tmp_path, options, offset, error):
    drift = ions.ramp(30) + offset
    spectra = ions.centroids(shift=drift, noise=30)
    with msifs.open(imzml.write(tmp_path / "a.imzML", spectra), **AXIS, **options) as ds:
        table = ds.to_anndata()
        shifts = table.obs["mz_shift_ppm"].to_numpy()
        assert np.sqrt(np.mean((shifts - drift) ** 2)) < error
        assert_array_equal(ds.to_spatialdata().tables["spectra"].obs["mz_shift_ppm"], shifts)
        assert_allclose(table.var["mz"], SPECIES, rtol=1e-6)
        assert_allclose(table.X, np.tile(HEIGHTS, (len(PLACES), 1)), atol=30)
        for each, shift in zip(spectra, shifts, strict=True):
            each.mz = each.mz / (1 + 1e-6 * shift)
        assert_views(ds, spectra)
        spread = np.std([each.mz[each.intensity > 100] / SPECIES for each in spectra], axis=0) * 1e6
        assert spread.max() < np.hypot(1.5, error) * 1.15
        assert not ds.metadata["warnings"]


@pytest.mark.parametrize("options", [{"align": True}, {"lock_mass": 620.41}], ids=str)
def test_profiles_on_a_shared_axis_are_aligned(tmp_path, options):
    mz, centres, drift = np.arange(450, 800, 0.02), np.array([478.33, 550.2, 620.41, 700.3, 758.57]), ions.ramp(120)
    spectra = [
        imzml.Spectrum(x + 1, y + 1, mz, ions.bells(mz, centres * (1 + 1e-6 * ppm), 0.04))
        for (x, y), ppm in zip(PLACES, drift, strict=True)
    ]
    with msifs.open(imzml.write(tmp_path / "a.imzML", spectra, shared=True, content=imzml.PROFILE), **options) as ds:
        table = ds.to_anndata()
        assert_allclose(table.obs["mz_shift_ppm"], drift, atol=3)
        assert_allclose(table.X, np.tile(HEIGHTS[:5], (len(PLACES), 1)), rtol=0.02)
        near, cube = np.abs(ds.mz - 758.57) < 0.4, oracles.array(ds.store, "arrays/spectra")
        for y in (0, ions.HEIGHT - 1):
            assert np.average(ds.mz[near], weights=cube[y, 0][near]) == pytest.approx(758.57, rel=4e-6)
            assert cube[y, 0].sum() == pytest.approx(15_000, rel=1e-5)


@pytest.mark.parametrize("options", [{"align": True}, {"lock_mass": SPECIES[4]}], ids=["align", "lock-mass"])
def test_pixels_without_anchors_are_counted_and_stay_as_they_are(tmp_path, options):
    heights = np.tile(HEIGHTS, (len(PLACES), 1))
    heights[[3, 20, 70], 1:] = 0
    heights[5] = 0
    spectra = ions.centroids(heights=heights, shift=ions.ramp(30))
    with msifs.open(imzml.write(tmp_path / "a.imzML", spectra), **options) as ds:
        assert any(f"4 of {len(PLACES)} pixels" in text for text in ds.metadata["warnings"])
        assert_array_equal(np.flatnonzero(ds.to_anndata().obs["mz_shift_ppm"].isna()), [3, 5, 20, 70])
        assert_array_equal(ds.spectrum(3, 0)[0], spectra[3].mz)


@pytest.mark.parametrize("mass", [600.0, 5000.0])
def test_a_lock_mass_that_is_not_there_moves_nothing(tmp_path, mass):
    spectra = ions.centroids(noise=400)
    with msifs.open(imzml.write(tmp_path / "a.imzML", spectra), lock_mass=mass) as ds:
        assert f"{len(PLACES)} of {len(PLACES)} pixels lack the lock mass" in said(ds)
        for each in spectra:
            assert_array_equal(ds.spectrum(each.x - 1, each.y - 1)[0], each.mz)


@pytest.mark.parametrize("index", ["never", "always"])
def test_detector_events_are_aligned(tmp_path, index):
    drift, species = ions.ramp(50), SPECIES[[0, 1, 2, 3, 4, 6, 7]]
    counts = ions.tdf(tmp_path / "a.d", [(mz, 15 + 4 * k, 400) for k, mz in enumerate(species)], drift)
    with msifs.open(tmp_path / "a.d") as plain, msifs.open(tmp_path / "a.d", align=True, index=index) as ds:
        table = ds.to_anndata()
        shifts = table.obs["mz_shift_ppm"].to_numpy()
        assert_allclose(shifts, drift, atol=2)
        assert_allclose(table.X.sum(axis=0), counts.sum(axis=0), rtol=0.02)
        events = plain.points()
        row = (events["y"] * ions.WIDTH + events["x"]).to_numpy()
        events["mz"] /= 1 + 1e-6 * shifts[row]
        assert_allclose(ds.points()["mz"], events["mz"], rtol=1e-12)
        span = species[3] * (1 - 8e-6), species[3] * (1 + 8e-6)
        inside, gate = events["mz"].between(*span), (0.5, float(events["mobility"].median()))
        assert_allclose(ds.points(mz=span)["mz"], events["mz"][inside], rtol=1e-12)
        for mobility, kept in ((None, inside), (gate, inside & events["mobility"].between(*gate))):
            image = ds.ion_image(species[3], 8, mobility=mobility)
            assert_array_equal(image.ravel(), np.bincount(row, events["intensity"] * kept))
        assert ds.mobilogram(species[3], 8)[1].sum() == events["intensity"][inside].sum()


@pytest.mark.parametrize(
    ("options", "threshold"),
    [({"normalize": "median"}, None), ({"normalize": "median"}, 15), ({"normalize_to": SPECIES[2]}, 15)],
    ids=["median", "median-threshold", "to"],
)
def test_normalization_in_every_view(tmp_path, options, threshold):
    heights = HEIGHTS * np.random.default_rng(2).uniform(0.5, 2, (len(PLACES), len(SPECIES)))
    heights[9, 2] = 0
    spectra = ions.centroids(heights=heights, noise=30)
    for each in spectra:
        each.intensity[each.intensity < 5] = 0
    with msifs.open(imzml.write(tmp_path / "a.imzML", spectra), threshold=threshold, **AXIS, **options) as ds:
        for each in spectra:
            reference = each.intensity[np.abs(each.mz / SPECIES[2] - 1) < 6e-6].sum()
            divisor = np.median(each.intensity[each.intensity > 0]) if "normalize" in options else reference
            each.intensity = np.where(each.intensity >= (threshold or 0), each.intensity, 0) / (divisor or np.inf)
        assert_views(ds, spectra)
        assert (f"1 of {len(PLACES)} pixels have no signal" in said(ds)) == ("normalize_to" in options)


def test_the_reference_ion_is_looked_for_after_the_alignment(tmp_path):
    path = imzml.write(tmp_path / "a.imzML", ions.centroids(shift=ions.ramp(60)))
    with msifs.open(path, align=True, normalize_to=SPECIES[1]) as ds:
        assert_allclose(ds.to_anndata().X, np.tile(HEIGHTS / 2000, (len(PLACES), 1)))


@pytest.mark.parametrize(("cheap", "which"), [(10**6, "77 pixels"), (0, "sampled pixels")])
def test_a_reference_ion_that_is_not_there_is_reported_at_once(tmp_path, monkeypatch, cheap, which):
    monkeypatch.setattr("msifs.engine.reading.source.CHEAP_VALUES", cheap)
    with msifs.open(imzml.write(tmp_path / "a.imzML", ions.centroids()), normalize_to=600, **AXIS) as ds:
        assert f"{which} have no signal at m/z 600" in said(ds)
        assert not ds.ion_image(SPECIES[0]).any()


def test_whole_masses_are_not_pulled_to_a_stronger_neighbour(tmp_path):
    mz = np.arange(1.0, 40)
    with msifs.open(imzml.write(tmp_path / "a.imzML", ions.profiles(mz, mz), shared=True), lock_mass=18) as ds:
        assert_array_equal(ds.spectrum(0, 0)[0], mz)
        assert "no effect" in said(ds)


@pytest.mark.parametrize(
    "options",
    [
        {"lock_mass": -1},
        {"lock_mass": [500, None]},
        {"normalize_to": 0},
        {"normalize_to": 500, "normalize": "tic"},
        {"treat_as": "line"},
        {"peaks": "some"},
        {"min_frequency": 5},
        {"snr": -1},
        {"charge": 0},
    ],
    ids=str,
)
def test_bad_options_are_named(tmp_path, options):
    with pytest.raises(msifs.OptionError, match=next(iter(options)).replace("_", "-")):
        msifs.open(tmp_path, **options)


def test_the_summary_shows_every_option_that_changes_values(tmp_path, mount):
    ions.tdf(tmp_path / "a.d", [(mz, 30, 200) for mz in SPECIES[:4]])
    both = ["--threshold 2", "--mobility 0.7 1.4"]
    first = [*both, "--align", "--normalize median"]
    second = [*both, "--lock-mass 478.3292", "--lock-mass 703.5749", "--normalize-to 522.3554"]
    mount(tmp_path / "a.d", *" ".join(first).split())
    for flags, printed in ((first, mount.printed), (second, run("info", tmp_path / "a.d", *" ".join(second).split()))):
        (line,) = (line for line in printed.splitlines() if line.startswith("  options"))
        assert [flag for flag in flags if flag not in line] == []
        assert "measured from the width" in printed
