"""Gated images, mobilograms, mean and maximum spectra and event columns, against plain loops and by every route."""

import numpy as np
import pandas as pd
import pytest
import shapely
import tifffile

import msifs
from tests import oracles
from tests.engine.helpers import indexed
from tests.writers import imzml, samples, timstof

GATE = float(timstof.scan_to_mobility(40)), float(timstof.scan_to_mobility(20))  # both ends are scans


def tdf(folder):
    """Each frame has its own m/z calibration."""
    path, points = samples.tdf(folder)[0], {}
    shifts = {frame: 320.0 + frame * (-1) ** frame for frame in range(1, 14)}
    timstof.write_recalibration(path, {0: shifts})
    for seed, place in enumerate(samples.PLACES):
        scan, index, counts = samples.events(seed)
        points[place] = timstof.index_to_mz(index, shifts[seed + 1]), counts * 1.0, timstof.scan_to_mobility(scan)
    return path, points


def arrays(folder):
    spectra, rng = imzml.random_spectra(low=250, high=1200, points=120), np.random.default_rng(1)
    for each in spectra:
        each.mz, each.mobility = rng.choice(each.mz[::4], 120), timstof.scan_to_mobility(rng.integers(60, size=120))
    path = imzml.write(folder / "a.imzML", spectra)
    return path, {(each.x - 3, each.y - 7): (each.mz, each.intensity, each.mobility) for each in spectra}


@pytest.fixture(params=["memory", "pass", "index"])
def opened(request):
    if request.param != "memory":
        request.getfixturevalue("large")

    def open_it(path, **options):
        if request.param == "index":
            indexed(path)
        return msifs.open(path, index="never" if request.param == "pass" else "auto", dtype="float64", **options)

    return open_it


def gated(points, low=GATE[0], high=GATE[1]):
    kept = {place: (mobility >= low) & (mobility <= high) for place, (_, _, mobility) in points.items()}
    return {place: oracles.cleaned(*(column[keep] for column in points[place][:2])) for place, keep in kept.items()}


@pytest.mark.parametrize("writer", [tdf, arrays])
def test_gated_images_and_mobilograms(tmp_path, opened, writer):
    path, points = writer(tmp_path)
    dataset, masses = opened(path), [900, 300, 310, 600, 5000]
    expected = [oracles.window(gated(points), mz - 25, mz + 25) for mz in masses]
    assert np.any(expected, axis=(1, 2)).tolist() == [True] * 4 + [False]
    np.testing.assert_array_equal(dataset.ion_images(masses, da=25, mobility=GATE), expected)
    np.testing.assert_array_equal(dataset.ion_image(900, da=25, mobility=GATE), expected[0])
    everything = gated(points, 0, 9)
    whole = [oracles.window(everything, mz - 25, mz + 25) for mz in masses]
    np.testing.assert_array_equal(dataset.ion_images(masses, da=25), whole)
    assert dataset.ion_images([]).shape == (0, 3, 5)

    left = np.arange(5) < np.full((3, 1), 2)
    for where, mask in ((None, True), (left, left)):
        mobility, intensity = dataset.mobilogram(600, da=25, where=where)
        assert (np.diff(mobility) > 0).all() and intensity.sum() == (whole[3] * mask).sum()
        by_loop = [(oracles.window(gated(points, at, at), 575, 625) * mask).sum() for at in mobility]
        np.testing.assert_array_equal(intensity, by_loop)


@pytest.mark.parametrize("writer", [tdf, arrays])
def test_a_gated_image_follows_threshold_and_normalization(tmp_path, opened, writer):
    path, points = writer(tmp_path)
    kept = {place: (mz, np.where(np.array(sums) >= 90, sums, 0)) for place, (mz, sums) in gated(points).items()}
    totals = oracles.window(gated(points, 0, 9), 0, 1e4)
    image = opened(path, threshold=90, normalize="tic").ion_image(600, da=50, mobility=GATE)
    np.testing.assert_allclose(image * totals, oracles.window(kept, 550, 650), 1e-13)


def test_a_gated_image_is_a_file(tmp_path, mount):
    path, points = tdf(tmp_path)
    query, expected = mount(path, "--bins", 9) / "query", oracles.window(gated(points, 0.8, 1.2), 550, 650)
    np.testing.assert_array_equal(tifffile.imread(query / "600+-50Da_mobility0.80-1.20.tif"), expected)
    np.testing.assert_array_equal(oracles.array(query, "600+-50Da_mobility0.8-1.2.zarr/s0")[0], expected)
    assert not (query / "600+-50Da_mobility1.2-0.8.tif").exists()
    assert not (mount(samples.tsf(tmp_path / "b")[0]) / "query/600+-50Da_mobility0.8-1.2.tif").exists()


def test_what_needs_mobility_says_so(tmp_path):
    dataset = msifs.open(samples.tsf(tmp_path)[0])
    for ask in (lambda: dataset.ion_image(500, mobility=(1, 2)), lambda: dataset.mobilogram(500)):
        with pytest.raises(msifs.OptionError, match="run.d: has no ion mobility"):
            ask()


def test_mean_and_maximum(tmp_path, opened):
    spectra = imzml.random_spectra(7, 4)
    for each in spectra:
        each.intensity[each.mz < 300] *= -1  # the maximum of a bin that is negative everywhere is not 0
    dataset = opened(imzml.write(tmp_path / "a.imzML", spectra), bins=30, axis="fticr")
    binned = {
        (each.x - 3, each.y - 7): oracles.on_law(each.mz, each.intensity, dataset.metadata["axis"]) for each in spectra
    }
    mask = np.zeros((4, 7), bool)
    mask[0, :2] = mask[2, 3] = True
    regions = [
        (None, list(binned)),
        (mask, [(1, 0), (3, 2)]),
        (shapely.box(25, 0, 75, 100), [(x, y) for x in (1, 2, 3) for y in range(3)]),
    ]
    for where, places in regions:
        values = np.array([binned[place] for place in places])
        np.testing.assert_allclose(dataset.mean_spectrum(where), values.mean(axis=0), 1e-14)
        np.testing.assert_array_equal(dataset.max_spectrum(where), values.max(axis=0))
    assert dataset.max_spectrum(mask).min() < 0
    for bad, cause in ((mask[:2], "shape"), (mask & False, "no measured pixel"), ("liver", "has no regions")):
        with pytest.raises(msifs.OptionError, match=cause):
            dataset.mean_spectrum(bad)


def test_columns_of_events(tmp_path, opened, monkeypatch):
    monkeypatch.setattr("msifs.engine.feed._NARROW_SHARE", 1)
    path, points = tdf(tmp_path)
    dataset = opened(path)
    whole = dataset.points()
    np.testing.assert_allclose(whole[["mz", "intensity", "mobility"]].T, np.hstack(list(points.values())), 1e-11)
    for columns in (["intensity", "frame", "y"], ["mobility"]):
        pd.testing.assert_frame_equal(dataset.points(columns=columns), whole[columns])
        near = whole.query("560 <= mz <= 640 and intensity >= 100").reset_index(drop=True)
        pd.testing.assert_frame_equal(
            dataset.points(mz=(560, 640), intensity=(100, 1e9), columns=columns), near[columns]
        )
    with pytest.raises(msifs.OptionError, match="tof_index"):
        dataset.points(columns=["tof"])
