"""Tables of peaks are no profiles, however even, and profiles are no tables, however coarse."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from msifs.peaks.spectrum_type import Kind, kind_of
from msifs.readers.protocol import Batch
from msifs.spectra.sampling import Sampling
from tests.peaks.test_defaults import assert_table
from tests.writers import imzml, ions
from tests.writers.ions import HEIGHTS, PLACES, SPECIES

LABELS = pytest.mark.parametrize("label", [imzml.CENTROID, imzml.PROFILE], ids=["centroid", "profile"])


def hump(count):
    return 1e4 * np.exp(-0.5 * ((np.arange(count) - 0.4 * count) / (count / 4)) ** 2)


def ladder(first, step, count):
    return first + step * np.arange(count), hump(count)


def clusters(rng, count, isotopes=4):
    mz = np.sort((rng.uniform(600, 900, (count, 1)) + 1.00335 * np.arange(isotopes)).ravel())
    return mz, 10 ** rng.uniform(2, 4, len(mz))


def peptides(rng, count, scatter):
    level = 1e3 * np.exp(np.convolve(rng.normal(size=count + 3), np.ones(4) / 2, "valid"))
    return (800 + np.arange(count)) * 1.00048 + rng.normal(0, scatter, count), level


def picked_from_a_profile(rng):
    steps = np.sort(rng.choice(np.arange(0, 6000, 4), 300, replace=False) + rng.integers(2, size=300))
    return (25 + 2e-4 * steps) ** 2, 10 ** rng.uniform(2, 4, 300)


TABLES = {
    "peptides": lambda rng: peptides(rng, 800, 0.03),
    "calculated peptides": lambda rng: peptides(rng, rng.integers(300, 3000), rng.choice([0, 0.002, 0.05])),
    "clusters": lambda rng: clusters(rng, 60),
    "any clusters": lambda rng: clusters(rng, rng.integers(2, 600), rng.integers(2, 9)),
    "isotopologues": lambda rng: ladder(760.5851, 1.003355, 17),
    "any isotopologues": lambda rng: ladder(
        rng.uniform(100, 6000), rng.choice([1.003355, 1.006277]), rng.integers(8, 60)
    ),
    "charged isotopes": lambda rng: ladder(rng.uniform(500, 2000), 1.00286 / rng.integers(2, 16), rng.integers(8, 30)),
    "polymer": lambda rng: ladder(rng.uniform(300, 5000), rng.choice([12, 14.01565, 22.0131, 44.0262, 74.0188]), 80),
    "rounded": lambda rng: (np.unique(rng.uniform(600, 900, 900).round(2))[:800], hump(800)),
    "picked": picked_from_a_profile,
}


def kind(mz, intensity, label):
    """Of spectra as rows, without the points that are NaN."""
    mz, kept = np.broadcast_to(mz, intensity.shape), np.isfinite(intensity)
    batch = Batch.of(kept.sum(axis=1), mz[kept], intensity[kept])
    return kind_of(batch, Sampling.of(batch), label)[0]


@LABELS
@pytest.mark.parametrize("name", ["peptides", "clusters", "isotopologues"])
def test_a_matrix_keeps_its_peaks_and_values(opened, name, label):
    mz, level = TABLES[name](rng := np.random.default_rng(1))
    values = (level * rng.uniform(0.5, 1.5, (12, len(mz)))).astype("f4")
    ds = opened([imzml.Spectrum(x + 1, 1, mz, own) for x, own in enumerate(values)], label, True, peaks="all")
    assert_table(ds, mz, values, ppm=1e-3)
    assert_array_equal(ds.ion_image(mz[6]).ravel(), values[:, 6])


@pytest.mark.parametrize("name", TABLES)
def test_no_table_is_a_profile(name):
    for seed in range(9):
        mz, level = TABLES[name](rng := np.random.default_rng(seed))
        values = level * rng.uniform(0.8, 1.2, (8, len(mz)))
        if seed % 3 == 1:  # processed
            values[rng.random(values.shape) < 0.1] = np.nan
        if seed % 3 == 2 and name not in ("rounded", "picked"):
            mz = np.sort(mz * (1 + 1e-6 * rng.standard_normal(values.shape)))
        assert kind(mz, values, [True, False, None][seed // 3]) is not Kind.PROFILE, seed


@pytest.mark.parametrize(
    "mz",
    [
        *(np.arange(2000, 20_000, step) for step in (0.5, 1.0, 2.0, 5.0, 1.003)),
        np.arange(11_000, 11_600, 2.0),
        np.arange(60_000, 70_000, 30.0),
        np.linspace(2000, 3000, 1000) + 5000,
        np.linspace(2000**0.5, 20_000**0.5, 18_000) ** 2,
        (np.linspace(2000**0.5, 20_000**0.5, 9_000) ** 2).round(1),
        (np.linspace(10_000**0.5, 150_000**0.5, 12_000) ** 2).astype("f4").astype(float),
        np.linspace(1000**0.5, 2400**0.5, 1400) ** 2,
        np.geomspace(3000, 30_000, 4000),
        np.arange(300, 900, 0.25),
    ],
    ids=lambda mz: f"{mz[0]:.0f}+{mz[1] - mz[0]:.4g}",
)
def test_coarse_profiles_stay_profiles(mz):
    rng = np.random.default_rng(0)
    tops = rng.integers(20, len(mz) - 20, max(2, len(mz) // 300))
    signal = ions.bells(mz, mz[tops], 3 * np.diff(mz)[tops])
    values = rng.poisson(signal + 3 * mz[0] / mz, (4, len(mz))).astype(float)
    for label in (True, False, None):
        assert kind(mz, values, label) is Kind.PROFILE
        assert kind(mz, np.where(values > 8, values, 0), label) is Kind.PROFILE
        assert kind(mz, np.where(values > 8, values, np.nan), label) is Kind.PROFILE


@pytest.mark.parametrize(
    ("label", "distance", "shared"),
    [(imzml.CENTROID, 1e-4, False), (imzml.PROFILE, 1e-6, False), (imzml.PROFILE, 0.01, False), ("", 1e-4, True)],
    ids=["centroid", "near", "far", "matrix"],
)
def test_centroids_between_zeros(opened, label, distance, shared):
    spectra = ions.centroids(jitter=1.5 * (not shared), noise=40 * (not shared))
    for each in spectra:
        mz = (each.mz[:, None] + [-distance, 0, distance]).ravel()
        each.mz, each.intensity = np.sort(mz), (each.intensity[:, None] * [0, 1, 0]).ravel()[mz.argsort()]
    ds = opened(spectra, label, shared)
    assert_table(ds, SPECIES, HEIGHTS, atol=30)
    assert_allclose(ds.ion_image(SPECIES[4] * (1 + 1e-6))[ds.measured], 5000, atol=30)


@pytest.mark.parametrize(
    ("shared", "apart", "pixels"), [(True, 1.6, 77), (False, 1.6, 77), (False, 0.4, 77), (False, 3, 6)]
)
def test_a_close_pair_narrows_only_its_own_windows(opened, shared, apart, pixels):
    pair = 500.1 * (1 + np.array([0, apart * 1e-6]))
    mz = np.r_[SPECIES[:2] * (1 + 2e-6), pair, SPECIES[2:] * (1 + 2e-6)]
    heights = np.tile(np.r_[HEIGHTS[:2], 50, 60, HEIGHTS[2:]], (len(PLACES), 1))
    heights[pixels:, 3] = 0
    ds = opened(ions.centroids(mz, heights, jitter=0), shared=shared)
    assert_table(ds, mz, heights, ppm=0.01)
    for typed, column in ((SPECIES[4], 6), (pair[0], 2), (pair[1], 3)):
        assert_array_equal(ds.ion_image(typed)[ds.measured], heights[:, column])
    assert ds.metadata["window"]["reason"].startswith("narrowed where peaks lie close")
