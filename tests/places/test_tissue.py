"""The tissue and segments, on real sections and planted ones."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image
from scipy import ndimage
from skimage.filters import threshold_otsu

import msifs
from tests.writers import cohort, stained


def dice(first, second):
    return 2 * (first & second).sum() / (first.sum() + second.sum())


def test_the_bladder(data, tmp_path):
    cube, measured, mz = stained.real(data / "tissue/bladder")
    dataset = msifs.open(stained.table(tmp_path / "a.imzML", cube, measured, mz))
    grey, (y, x) = (
        np.asarray(Image.open(data / "tissue/bladder/stained.tif").convert("L")),
        np.indices(measured.shape) + 0.5,
    )
    u, v, _ = np.tensordot(np.linalg.inv(stained.BLADDER_MAP), [x, y, x * 0 + 1], 1)
    seen = ndimage.map_coordinates(ndimage.gaussian_filter(grey, 3), [v, u], mode="nearest") < threshold_otsu(grey)
    assert dice(dataset.tissue(), ndimage.binary_fill_holes(seen)) > 0.97
    with np.load(data / "tissue/bladder/spectra.npz") as published:
        (mucosa := np.zeros_like(measured))[published["y"] - 1, published["x"] - 1] = published["segment"] == 6
    assert max(dice(dataset.segment(4) == each, mucosa) for each in range(1, 5)) > 0.9
    assert_array_equal(dataset.segment(4), msifs.open(tmp_path / "a.imzML").segment(4))
    assert msifs.open(stained.table(tmp_path / "b.imzML", cube[35:100, 60:190], None, mz)).tissue().all()


def test_the_barley_is_all_tissue(data, tmp_path):
    cube, measured, mz = stained.real(data / "tissue/barley")
    assert_array_equal(msifs.open(stained.table(tmp_path / "a.imzML", cube, measured, mz)).tissue(), measured)


def test_matrix_that_outshines_the_tissue(tmp_path):
    truth = cohort.section(path := tmp_path / "a.imzML", np.random.default_rng(0))
    assert_array_equal(msifs.open(path, normalize="tic").tissue(), truth)
    assert_array_equal(msifs.open(path, roi=np.indices(truth.shape)[1] < 6).tissue(), truth[:, :6])
    dataset = msifs.open(path, tissue=True)
    assert_array_equal(dataset.measured, truth)
    assert_array_equal(dataset.ion_image(303.233, 20), msifs.open(path).ion_image(303.233, 20) * truth)
    assert np.abs(dataset.peaks()["mz"] - cohort.MATRIX[-1]).min() > 1 and not dataset.segment(2)[~truth].any()
    msifs.open(path).save_report(tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text("utf-8")
    assert page.count("(off the tissue)") == 3 and "Which pixels are tissue" in page
    with pytest.raises(msifs.OptionError, match="whole number from 1"):
        dataset.segment(0)


def test_profiles_on_a_baseline(tmp_path):
    from tests.engine.test_profiles import MZ, SHAPES
    from tests.writers import imzml

    rng, truth = np.random.default_rng(0), np.hypot(*(np.indices((14, 17)) - 7)) < 5
    heights = np.where(truth[..., None], [0.5, 2, 1, 2, 1, 1], [3, 0, 0, 0, 0, 0])
    spectra = [
        imzml.Spectrum(x + 1, y + 1, MZ, rng.poisson(200 + heights[y, x] @ SHAPES)) for y, x in np.ndindex(14, 17)
    ]
    assert_array_equal(
        msifs.open(imzml.write(tmp_path / "a.imzML", spectra, shared=True, content=imzml.PROFILE)).tissue(), truth
    )
