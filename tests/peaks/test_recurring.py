"""An ion that recurs is found, and its window holds it: however weak, scattered or shifted, and in few pixels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from msifs.peaks import shape as shapes
from msifs.peaks.centroid_picker import in_centroids
from msifs.peaks.evidence import Evidence, EvidencePool, Grid
from msifs.peaks.profile_picker import in_profiles
from msifs.readers.protocol import Batch
from msifs.spectra.sampling import Sampling
from tests.oracles import said
from tests.peaks.test_defaults import assert_table
from tests.writers import imzml, ions
from tests.writers.ions import HEIGHTS, PLACES, SPECIES

LOW, HIGH = 495, 545


def lists(rng, mz, heights, noise=0):
    """Of ions as [spectrum, ion], with so many weak points of noise in each spectrum."""
    size = len(mz), noise
    mz, heights = np.c_[mz, rng.uniform(LOW, HIGH, size)], np.c_[heights, rng.uniform(1, 30, size)]
    columns = (np.take_along_axis(each, mz.argsort(), 1).ravel() for each in (mz, heights))
    return Batch.of([mz.shape[1]] * len(mz), *columns)


def picked(batch, shape, around=None):
    """On the whole grid, or on 400 cells of it."""
    grid = Grid.fitting(shape, LOW, HIGH)
    if around:
        cells = np.arange(401.0)
        grid = Grid(grid.mz(cells + int(grid.place(around)) - 200), cells)
    pool = EvidencePool(shape, grid)
    pool.add(pool.prepare(batch, slice(0, len(batch))))
    return (in_profiles if shape.step else in_centroids)(Evidence(**pool.finish()), grid, shape)


def held(peaks, mz, heights):
    """[peak, ion]: the share of the ion's signal in the window."""
    inside = (peaks.low[:, None, None] <= mz) & (mz <= peaks.high[:, None, None])
    return (inside * heights).sum(axis=1) / heights.sum(axis=0)


def test_ions_no_taller_than_noise_are_found_unless_snr_is_given(opened):
    rng = np.random.default_rng(1)
    species, spectra = np.arange(300, 900, 3) + rng.random(200), []
    for x in range(200):
        own = species[rng.random(200) < 0.4] * (1 + 2e-6 * rng.standard_normal())
        mz = np.sort(np.r_[own, rng.uniform(250, 950, 40)])
        spectra.append(imzml.Spectrum(x % 20 + 1, x // 20 + 1, mz, rng.exponential(200, len(mz))))
    peaks = opened(spectra).peaks()
    assert_allclose(peaks["mz"], species, rtol=2e-6)
    assert_allclose(opened(spectra, snr=2).peaks()["mz"], peaks["mz"][peaks["snr"] >= 2])
    assert (peaks["snr"] < 2).mean() > 0.9


@pytest.mark.parametrize("count", [0, 20])
def test_single_ions_that_recur_in_sparse_profiles_are_found_and_no_others(count):
    rng, axis = np.random.default_rng(2), np.arange(LOW, HIGH, 0.004)
    species, values = 500.3 + 2.0 * np.arange(count), np.zeros((300, len(axis)))
    for row in values:
        own = species[rng.random(count) < np.where(np.arange(count) % 2, 0.08, 1)]
        own = np.r_[own, np.repeat(own[np.isin(own, species[::2])], 8)]
        arrivals = np.r_[own + rng.normal(0, 0.007, len(own)), rng.uniform(LOW, HIGH - 0.1, 25)]
        np.add.at(row, axis.searchsorted(arrivals), rng.exponential(50, len(arrivals)))
    batch = Batch.of([len(axis)] * len(values), np.tile(axis, len(values)), values.ravel())
    assert_allclose(picked(batch, shapes.of_profiles(batch, Sampling.of(batch), 10)).mz, species, atol=0.01)


def test_rounded_mz_values_split_no_ion_and_make_no_peaks_of_noise(opened):
    rng, species, spectra = np.random.default_rng(4), np.array([500.9, 502.905, 504.895]), []
    for x in range(1500):
        mz = np.r_[rng.normal(species, 0.004), rng.uniform(500, 506, 12)].round(2)
        spectra.append(imzml.Spectrum(x % 30 + 1, x // 30 + 1, mz, np.r_[HEIGHTS[:3], rng.uniform(1, 30, 12)]))
    assert_table(opened(spectra), species, HEIGHTS[:3], ppm=4, atol=100)


def test_single_ions_that_meet_on_a_digitizers_steps_give_no_peaks():
    rng, axis, tops = np.random.default_rng(1), np.linspace(LOW**0.5, HIGH**0.5, 2000) ** 2, np.array([300, 900, 1500])
    rows = [np.r_[rng.integers(2000, size=10), rng.normal(np.repeat(tops, 8), 0.5).round()] for _ in range(5000)]
    steps, counts = zip(*(np.unique(row.astype(int), return_counts=True) for row in rows), strict=True)
    batch = Batch.of(list(map(len, steps)), axis[np.concatenate(steps)], np.concatenate(counts))
    sample = batch.spectra(slice(0, 256))
    assert_allclose(picked(batch, shapes.of_profiles(sample, Sampling.of(sample), 10)).mz, axis[tops], atol=0.01)


@pytest.mark.parametrize(("pixels", "points"), [(4, 3), (6, 1), (12, 80), (200, 5), (200, 80)])
def test_noise_in_a_narrow_range_gives_no_peaks(pixels, points):
    for seed in range(4):
        batch = lists(np.random.default_rng(seed), *np.empty((2, pixels, 0)), noise=points)
        assert len(picked(batch, shapes.of_centroids(batch, 10)).mz) == 0


@pytest.mark.parametrize("pixels", [4, 6, 12, 150])
def test_a_window_holds_its_ion_at_any_scatter(pixels):
    for seed in range(15):
        rng, count = np.random.default_rng([pixels, seed]), (1, 3, 12)[seed % 3]
        scatter = np.full(count, (0.3, 1, 5, 20, 60)[seed % 5])
        scatter[2:3] *= 3 if pixels > 4 and scatter[0] < 60 else 1
        mz = (500.3 + 3 * np.arange(count)) * (1 + 1e-6 * scatter * rng.standard_normal((pixels, count)))
        heights = rng.lognormal(7, 0.5, mz.shape)
        batch = lists(rng, mz, heights, noise=3 * (seed % 2))
        peaks = picked(batch, shapes.of_centroids(batch, 10))
        assert len(peaks.mz) == count and (held(peaks, mz, heights).diagonal() >= 0.99).all(), seed


@pytest.mark.parametrize("pixels", [5, 200])
def test_a_short_grid_gives_the_peak_of_the_whole_one_and_none_in_noise(pixels):
    rng, species = np.random.default_rng(3), 500.3 + 4.0 * np.arange(10)
    mz = species * (1 + 2e-6 * rng.standard_normal((pixels, 10)))
    batch = lists(rng, mz, rng.lognormal(7, 0.5, mz.shape), noise=2000 // pixels // 4)
    shape = shapes.of_centroids(batch, 10)
    whole = picked(batch, shape)
    for at, each in enumerate(species):
        assert_allclose(np.ravel(picked(batch, shape, each)[:3]), np.array(whole[:3])[:, at], rtol=3e-6)
    assert sum(len(picked(batch, shape, each).mz) for each in np.r_[species + 1, species + 2, species + 3]) == 0


def test_sections_that_read_differently_give_each_ion_once(opened):
    shift = np.array([40.0 * (x > 4) for x, _ in PLACES])
    ds = opened(ions.centroids(jitter=1, noise=40, shift=shift))
    assert_table(ds, SPECIES * (1 + 1e-6 * shift.mean()), HEIGHTS, atol=60)
    assert "widened to hold it" in said(ds)
    for ppm in (0, 40):
        assert_allclose(ds.ion_image(SPECIES[4] * (1 + 1e-6 * ppm))[ds.measured], 5000, atol=60)


def test_no_section_loses_an_ion():
    for seed in range(30):
        rng, sections = np.random.default_rng(seed), 2 + seed % 2
        section = np.repeat(np.arange(sections), rng.integers(5, 60, sections))
        offsets = np.r_[0, rng.choice([-1, 1], 2) * np.exp(rng.uniform(np.log(5), np.log(200), 2))][section, None]
        mz = (500.3 + 4 * np.arange(10)) * (1 + 1e-6 * (offsets + rng.standard_normal((len(section), 10))))
        heights = 10 ** rng.uniform(2, 4, (sections, 10))[section]
        batch = lists(rng, mz, heights, noise=3)
        peaks = picked(batch, shapes.of_centroids(batch, 10))
        for each in range(sections):
            assert (held(peaks, mz[section == each], heights[section == each]).max(axis=0) >= 0.99).all(), seed
        assert len(peaks.mz) == 10 or np.ptp(offsets) > 90, seed


def test_no_section_of_noisy_profiles_loses_an_ion():
    axis, centres = np.arange(500, 520, 0.002), 501.3 + 2.3 * np.arange(8)
    for seed, offsets in enumerate([(0, 170, -22), (0, -22), (0, 12, -66), (0, -115), (0, 20, -10)]):
        rng, places = np.random.default_rng(seed), centres[:, None] * (1 + 1e-6 * np.array(offsets))
        bells = np.exp(-0.5 * ((axis - places[..., None]) / 0.005) ** 2)  # [ion, section, point]
        sections = (bells * 10 ** rng.uniform(2, 3.5, (*places.shape, 1))).sum(axis=0)
        values = rng.poisson(3 + np.repeat(sections, rng.integers(8, 20, len(offsets)), axis=0))
        batch = Batch.of([len(axis)] * len(values), np.tile(axis, len(values)), values.ravel())
        peaks = picked(batch, shapes.of_profiles(batch, Sampling.of(batch), 10))
        assert held(peaks, axis[:, None], bells.reshape(-1, len(axis)).T).max(axis=0).min() > 0.98, offsets


@pytest.mark.parametrize("offsets", [(0, 0, 30), (0, 60), (0, 0, 0, 90), (0, 45, 90)], ids=str)
def test_sections_of_profiles_give_each_ion_once(opened, offsets):
    mz, centres = np.arange(495, 545, 0.002), 500.3 + 5.0 * np.arange(8)
    rng, spectra = np.random.default_rng(0), []
    for x, ppm in enumerate(np.repeat(offsets, 8)):
        own = centres * (1 + 1e-6 * rng.normal(ppm, 0.5, 8))
        spectra.append(imzml.Spectrum(x + 1, 1, mz, ions.bells(mz, own, 0.005)))
    ds = opened(spectra, imzml.PROFILE, True)
    assert_table(ds, centres, HEIGHTS, ppm=max(offsets), rtol=0.01)
    assert_allclose(ds.ion_image(centres[4]), 5000, rtol=0.01)
