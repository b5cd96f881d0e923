import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import msifs
from msifs.readers.protocol import Batch
from msifs.spectra.axis import LAWS, Axis
from msifs.spectra.binning import Binning, window_sums
from msifs.spectra.clean import clean
from tests import oracles
from tests.conftest import run
from tests.writers import imzml, samples
from tests.writers.imzml import Spectrum

masses = st.one_of(
    st.floats(90, 210), st.integers(90, 210).map(float), st.sampled_from([math.nan, math.inf, 0.0, -1.0])
)
heights = st.one_of(st.floats(-100, 1e4, allow_subnormal=False), st.sampled_from([math.nan, -math.inf, 0.0]))
spectra = st.lists(st.lists(st.tuples(masses, heights), max_size=40), min_size=1, max_size=4)
axes = st.builds(
    Axis.regular, st.sampled_from(list(LAWS)), st.just(100.0), st.just(200.0), st.sampled_from([1, 7, 100, 1000])
)
steps = st.sampled_from([(0.01, 0.0), (1.0, 0.0), (0.2, 0.5), (1e-4, 2.0), (40.0, 0.0)])


def columns(points):
    return [m for m, _ in points], [value for _, value in points]


def batch_of(spectra):
    flat = np.array([point for points in spectra for point in points]).reshape(-1, 2)
    return clean(Batch.of([len(points) for points in spectra], *flat.T)).batch


def binned(binning, batch, first=0, last=None):
    out = np.zeros((len(batch), (last or len(binning.axis)) - first))
    binning(batch, first, last).fill(out, first)
    return out


@given(spectra, axes)
def test_nearest_equals_a_plain_loop(spectra, axis):
    expected = [oracles.nearest(*columns(points), axis.edges.tolist()) for points in spectra]
    np.testing.assert_array_equal(binned(Binning(axis, np.float64), batch_of(spectra)), expected)


@given(axes)
def test_points_on_and_beside_edges_land_in_their_bins(axis):
    mz = np.sort(np.r_[axis.edges, np.nextafter(axis.edges, 0), np.nextafter(axis.edges, 999)])
    for points in (mz, mz[::7]):
        found = binned(Binning(axis, np.float64), batch_of([list(zip(points, points, strict=True))]))[0]
        np.testing.assert_array_equal(found, oracles.nearest(points, points, axis.edges.tolist()))


@settings(max_examples=200)
@given(spectra, axes, steps)
def test_conservative_equals_a_plain_loop_and_keeps_the_total(spectra, axis, step):
    found = binned(Binning(axis, np.float64, step), batch_of(spectra))
    for points, row in zip(spectra, found, strict=True):
        mz, intensity = oracles.cleaned(*columns(points))
        expected, padded = np.zeros(len(axis)), [-math.inf, *mz, math.inf]
        for before, m, after, value in zip(padded, mz, padded[2:], intensity, strict=False):
            width = min(m - before, after - m, step[0] * m ** step[1])
            a = max(100, (before + m) / 2 if m - before <= 1.5 * width else m - width / 2)
            b = min(200, (m + after) / 2 if after - m <= 1.5 * width else m + width / 2)
            if 100 <= m <= 200:
                shares = np.diff(axis.edges.clip(a, b)) / (b - a) if b > a else oracles.nearest([m], [1], axis.edges)
                expected += value * shares
        np.testing.assert_allclose(row, expected, atol=1e-7)
        assert row.sum() == pytest.approx(
            sum(v for m, v in zip(mz, intensity, strict=True) if 100 <= m <= 200), abs=1e-6
        )


@settings(max_examples=200)
@given(spectra, axes, st.none() | steps, st.data())
def test_a_chunk_from_its_own_points_equals_the_slice_of_the_whole(spectra, axis, step, data):
    binning, batch = Binning(axis, np.float64, step), batch_of(spectra)
    first = data.draw(st.integers(0, len(axis) - 1))
    last = data.draw(st.integers(first + 1, len(axis)))
    low, high = binning.reach(first, last)
    alone = binned(binning, batch.where((batch.mz >= low) & (batch.mz <= high)), first, last)
    np.testing.assert_array_equal(alone, binned(binning, batch)[:, first:last])


@given(spectra, st.lists(st.tuples(st.integers(90, 210), st.integers(0, 30)), min_size=1, max_size=5))
def test_windows_include_both_ends(spectra, windows):
    low, width = np.array(windows, float).T
    expected = np.zeros((len(windows), len(spectra)))
    for row, points in enumerate(spectra):
        for m, value in zip(*oracles.cleaned(*columns(points)), strict=True):
            expected[(low <= m) & (m <= low + width), row] += value
    np.testing.assert_array_equal(window_sums(batch_of(spectra), low, low + width), expected)


def test_the_default_axis_has_313723_bins(tmp_path):
    assert msifs.open(samples.tsf(tmp_path)[0]).shape[0] == 313_723


@pytest.mark.parametrize(
    ("law", "power"), [("constant", 0), ("linear-tof", 0.5), ("reflector-tof", 1), ("orbitrap", 1.5), ("fticr", 2)]
)
def test_each_law_has_the_width_at_its_reference_on_any_dataset(tmp_path, law, power):
    options = {"axis": law, "bin_width": 0.01, "reference_mz": 500, "mz_range": (250, 1200)}
    mz = msifs.open(samples.tsf(tmp_path / "a")[0], **options).mz
    np.testing.assert_allclose(np.interp([500, 1000], mz[1:], np.diff(mz)), [0.01, 0.01 * 2**power], 1e-4)
    np.testing.assert_array_equal(msifs.open(samples.continuous(tmp_path / "b")[0], **options).mz, mz)


def test_the_printed_options_give_the_same_axis(tmp_path, mount):
    dataset = msifs.open(samples.flex(tmp_path / "a")[0])
    point = mount(samples.tsf(tmp_path / "b")[0], *dataset.metadata["axis"]["options"].split())
    np.testing.assert_array_equal(oracles.array(point, "arrays/mz")[:], dataset.mz)


def test_an_automatic_axis_is_bounded_and_no_finer_than_the_profiles(tmp_path):
    axis = msifs.open(
        imzml.write(tmp_path / "a.imzML", [Spectrum(1, 1, [10.0, 9e3], [1, 1]), Spectrum(2, 1, [20.0], [1])])
    ).metadata["axis"]
    assert axis["bins"] == 500_000 and "widened" in axis["reason"]
    path, truth = samples.flex(tmp_path)
    mz, measured = msifs.open(path).mz, truth[1, 0][0]
    ratio = np.interp(measured[1:], mz[1:], np.diff(mz)) / np.diff(measured)
    assert 0.999 < ratio.min() <= ratio.max() < 1.02


def test_nothing_goes_into_a_profiles_gaps(tmp_path):
    mz = np.r_[np.arange(100, 101, 0.1), np.arange(150, 151, 0.1), 180]
    spectra = [Spectrum(x, 0, mz + x / 100, np.ones(21)) for x in range(3)]
    dataset = msifs.open(
        imzml.write(tmp_path / "a.imzML", spectra, content=imzml.PROFILE),
        axis="constant",
        bin_width=0.02,
        mz_range=(90, 190),
    )
    spectrum = oracles.array(dataset.store, "arrays/spectra")[0, 0]
    assert np.abs(dataset.mz[spectrum != 0][:, None] - mz).min(axis=1).max() < 0.07
    np.testing.assert_allclose(spectrum[(dataset.mz > 100) & (dataset.mz < 100.9)], 0.2, 1e-5)


@pytest.mark.parametrize("normalize", ["none", "tic", "rms"])
def test_threshold_normalization_and_range(tmp_path, normalize):
    path, truth = samples.processed(tmp_path)
    dataset = msifs.open(path, normalize=normalize, threshold=50, dtype="float64", mz_range=(400, 800), bins=30)
    cube = oracles.array(dataset.store, "images/ions/s0")[:]
    assert cube.dtype == np.float64
    for (x, y), (mz, intensity) in truth.items():
        divisor = {"none": 1, "tic": intensity.sum(), "rms": np.sqrt(np.mean(intensity**2))}[normalize]
        kept = mz[intensity >= 50], intensity[intensity >= 50] / divisor
        np.testing.assert_allclose(cube[:, y, x], oracles.on_law(*kept, dataset.metadata["axis"]), 1e-14)
        np.testing.assert_allclose(dataset.spectrum(x, y), kept, 1e-14)
    np.testing.assert_array_equal(oracles.array(dataset.store, "images/tic/s0")[0], oracles.window(truth, 0, 1e4))


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ("--bin-width 0", "above 0"),
        ("--bin-width nan", "finite"),
        ("--mz-range 900 300", "no range"),
        ("--bins 5 --bin-width 1", "exclude each other"),
        ("--bins 900000000", "limit of 5,000,000"),
        ("--bin-width 1e-9", "limit of 5,000,000"),
        ("--bin-width 1e9", "wider than the whole range"),
        ("--mobility 1 2", "no ion mobility"),
        ("--memory lots", "no size"),
    ],
)
def test_an_impossible_request_is_refused(tmp_path, options, reason):
    assert reason in run("info", samples.tsf(tmp_path)[0], *options.split(), code=2)


@pytest.mark.parametrize("seed", range(12))
def test_a_matrix_gives_the_bits_of_its_spelled_out_spectra(seed):
    from msifs.peaks.apexes import apexes
    from msifs.peaks.curves import Trend
    from msifs.readers.protocol import Matrix
    from msifs.spectra.binning import window_sums
    from msifs.spectra.clean import clean, crop

    rng = np.random.default_rng(seed)
    mz = 100 + np.cumsum(rng.uniform(0.05, 0.1, rng.integers(2, 700)))
    values = rng.normal(0, 1e3, (rng.integers(1, 6), len(mz))) * (rng.random(len(mz)) < 0.7)
    if seed % 4 == 3:
        values[0, 1] = np.nan
    axis = Axis.native(mz) if seed % 3 else Axis.regular("constant", mz[0] - 1, mz[-1] - 0.01, 50)
    low, first = rng.uniform(mz[0] - 1, mz[-1], 5), int(rng.integers(len(axis)))

    def answers(stored):
        batch, totals, _ = clean(stored)
        Binning(axis).fill(batch, bins := np.zeros((len(batch), len(axis) - first), "f4"), first)
        part, tops = crop(batch, low[0], low[0] + 9), apexes(batch, Trend.level(900), Trend.level(600))
        return [each.tobytes() for each in (*totals, bins, window_sums(batch, low, low + 2), part.mz, tops.mz)]

    spelled_out = Batch.of([len(mz)] * len(values), np.tile(mz, len(values)), values.ravel())
    assert answers(Matrix(mz, values)) == answers(spelled_out)
