"""A lock mass moves a spectrum only on evidence."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import msifs
from tests.oracles import said
from tests.writers import imzml, ions
from tests.writers.ions import HEIGHTS, PLACES, SPECIES

LOCK = 273.0394
X, Y = np.array(PLACES).T
ALL = np.ones(len(PLACES))


def written(folder, near, tissue=ALL, **how):
    """`near` gives, by ppm from the lock mass, an ion's height in each pixel."""
    species = np.r_[SPECIES, LOCK * (1 + 1e-6 * np.array(list(near), float))]
    heights = np.column_stack([np.outer(tissue, HEIGHTS), *(each * ALL for each in near.values())])
    return imzml.write(folder / "a.imzML", ions.centroids(species, heights, **{"jitter": 0.5, "noise": 40} | how))


def locked(path, masses=LOCK):
    with msifs.open(path, lock_mass=masses, bins=10) as ds:
        return ds._engine.alignment.shifts, " ".join(ds.metadata["warnings"])


def assert_moved(shifts, where, error, atol=2.5):
    assert_array_equal(np.isfinite(shifts), np.asarray(where, bool))
    assert_allclose(shifts[np.isfinite(shifts)], (error * ALL)[np.isfinite(shifts)], atol=atol)


@pytest.mark.parametrize("has_lock", [X == 0, Y == 0, (X == 0) & (Y < 2)], ids=["column", "row", "two"])
@pytest.mark.parametrize("tissue_everywhere", [True, False])
def test_a_neighbour_on_the_tissue_is_not_taken_for_it(tmp_path, has_lock, tissue_everywhere):
    path = written(tmp_path, {0: 3000 * has_lock, 40: 9000 * ~has_lock}, tissue_everywhere | ~has_lock)
    with msifs.open(path, lock_mass=LOCK) as ds:
        assert_moved(ds.to_anndata().obs["mz_shift_ppm"].to_numpy(), has_lock, 0)
        assert_allclose(ds.ion_image(SPECIES[4], 5).ravel()[~has_lock], 5000, atol=30)
        assert f"{(~has_lock).sum()} of 77 pixels lack the lock mass" in said(ds)


def test_a_neighbour_off_the_tissue_is_not_taken_for_it(tmp_path):
    drift = ions.ramp(50)
    path = written(tmp_path, {0: 3000 * (X > 0), -40: 9000 * (X == 0)}, X > 0, shift=drift)
    assert_moved(locked(path)[0], X > 0, drift)


def test_a_stronger_neighbour_does_not_win_in_a_drifting_run(tmp_path):
    drift = ions.ramp(60)
    assert_moved(locked(written(tmp_path, {0: 2000, 25: 9000}, shift=drift))[0], ALL, drift)


def test_dense_noise_moves_nothing(tmp_path):
    path = written(tmp_path, {0: 3000 * (X < 4)}, noise=5000, jitter=1.5)
    assert_moved(locked(path)[0], X < 4, 0, 6)
    for mass in 600.1234, 432.1:
        shifts, warnings = locked(path, mass)
        assert np.isnan(shifts).all() and "77 of 77 pixels lack" in warnings


@pytest.mark.parametrize("tissue", [ALL, Y > 1, 0 * ALL], ids=["tissue", "partly", "alone"])
@pytest.mark.parametrize("error", [40, -80, 20 + ions.ramp(60)], ids=["40", "-80", "drift"])
def test_a_large_error_is_corrected(tmp_path, error, tissue):
    shifts, warnings = locked(written(tmp_path, {0: 3000}, tissue, shift=error, noise=40 * bool(tissue.any())))
    assert_moved(shifts, ALL, error)
    assert "lock mass" not in warnings or not tissue.any()


@pytest.mark.parametrize("error", [40, -80])
def test_a_large_error_in_profiles_and_events(tmp_path, error):
    mz, centres, drift = np.arange(450, 800, 0.02), np.array([478.33, 550.2, 620.41, 700.3]), error + ions.ramp(20)
    rng = np.random.default_rng(0)
    spectra = [
        imzml.Spectrum(x + 1, y + 1, mz, ions.bells(mz, centres * (1 + 1e-6 * ppm), 0.04) + rng.uniform(0, 4, len(mz)))
        for (x, y), ppm in zip(PLACES, drift, strict=True)
    ]
    path = imzml.write(tmp_path / "a.imzML", spectra, shared=True, content=imzml.PROFILE)
    assert_moved(locked(path, 620.41)[0], ALL, drift, 3)
    assert np.isnan(locked(path, 650.0)[0]).all()
    ions.tdf(tmp_path / "a.d", [(each, 20, 400) for each in SPECIES[:4]], drift)
    assert_moved(locked(tmp_path / "a.d", SPECIES[2])[0], ALL, drift, 3)


def test_a_drift_that_differs_along_mz(tmp_path):
    spectra = ions.centroids(np.r_[LOCK, SPECIES], jitter=0.5, shift=ions.ramp(30))
    for each, ppm in zip(spectra, ions.ramp(30), strict=True):
        each.mz[0] *= 1 + 1e-6 * ppm
    assert_moved(locked(imzml.write(tmp_path / "a.imzML", spectra))[0], ALL, ions.ramp(60))


def test_two_ions_with_equal_claims_need_a_second_mass(tmp_path):
    path = written(tmp_path, {0: 3000, 40: 4000}, shift=25)
    shifts, warnings = locked(path)
    assert np.isnan(shifts).all() and "could be any of the ions" in warnings
    shifts, warnings = locked(path, [LOCK, SPECIES[4]])
    assert_moved(shifts, ALL, 25)
    assert not warnings


@pytest.mark.parametrize(("apart", "moved"), [(20, 0), (5, 2.5)])
def test_lock_masses_that_disagree(tmp_path, apart, moved):
    species = SPECIES * (1 + apart * 1e-6 * (SPECIES - SPECIES[0]) / np.ptp(SPECIES))
    path = imzml.write(tmp_path / "a.imzML", ions.centroids(species, jitter=0.5, noise=40))
    shifts, warnings = locked(path, list(SPECIES[[0, -1]]))
    assert_moved(shifts, ALL, moved)
    assert "the lock masses disagree" in warnings and "lack" not in warnings


@pytest.mark.parametrize("seed", range(20))
def test_a_spectrum_is_moved_by_its_own_error_if_it_has_the_lock_mass(tmp_path, seed):
    rng = np.random.default_rng(seed)
    jitter, has_lock = rng.choice([0.3, 1, 2]), rng.random(len(PLACES)) < rng.choice([0.15, 0.5, 1])
    near = {0: has_lock * 10 ** rng.uniform(2.7, 4) * rng.uniform(0.5, 2, len(PLACES))}
    error = ions.ramp(rng.choice([0, 10, 50])) + rng.normal(0, rng.choice([0, 4]), len(PLACES))
    if seed % 2:  # one mass can tell a neighbour from a large error only if the run is about right
        near[rng.choice([-1, 1]) * rng.uniform(25, 90)] = 10 ** rng.uniform(2.7, 4) * (rng.choice(2) | ~has_lock)
    error += rng.uniform(-4, 4) if seed % 2 else rng.uniform(-80, 80)
    path = written(tmp_path, near, shift=error, jitter=jitter, noise=rng.choice([0, 40, 1500]), seed=seed)
    assert_moved(locked(path)[0], has_lock, error, 4.5 * jitter)
