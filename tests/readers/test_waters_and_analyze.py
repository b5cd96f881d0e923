"""Against the vendor's export, MALDIquantForeign's value, and written files."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import msifs
from tests import oracles
from tests.writers import other_formats

CUBE, PAIRS = np.arange(72).reshape(4, 6, 3), [(703.6, 184.1), (703.6, 264.4), (760.6, 184.1)]


def test_the_real_image_has_the_vendors_values(data):
    folder = data / "waters/example_MRM_raw.raw"
    stated = np.loadtxt(text := folder / "imaging/Analyte 1.txt", skiprows=5)[:, 3:5]
    for dataset in msifs.open(folder), msifs.open(text):
        table = dataset.to_anndata()
        assert list(table.var_names) == ["703.6 > 184.2", "703.6 > 264.4"] and dataset.shape[1:] == (273, 182)
        assert np.abs(table.X - stated).max() <= 0.5 and dataset.metadata["pixel_size_um"] == [50, 50]


def test_the_real_image_of_six_transitions(data):
    dataset = msifs.open(data / "waters/tissue_MRM_data.raw")
    totals = np.fromfile(data / "waters/tissue_MRM_data.raw/_FUNC001.IDX", "8V, <f4, 10V")["f1"]
    np.testing.assert_allclose(dataset.to_anndata().X.sum(axis=1), totals, 1e-5)
    assert (dataset.shape[1:], dataset.metadata["pixel_size_um"], dataset.metadata["polarity"]) == (
        (263, 283),
        [50, 50],
        "positive",
    )


def test_an_aborted_run_and_one_of_another_kind(tmp_path):
    dataset = msifs.open(other_formats.waters(tmp_path / "a.raw", CUBE, PAIRS, planned=8))
    assert_array_equal(dataset.ion_image("760.6 > 184.1"), CUBE[..., 2])
    assert "row 4 of 8" in oracles.said(dataset) and dataset.metadata["polarity"] == "negative"
    with pytest.raises(msifs.SourceError, match="b.raw: is Waters raw data"):
        msifs.open(other_formats.waters(tmp_path / "b.raw", CUBE, PAIRS, kind=18))


def test_the_real_analyze_file(data):
    mz, intensity = (dataset := msifs.open(data / "analyze")).spectrum(0, 0)
    assert (dataset.shape[1:], intensity.sum()) == ((3, 3), 408_892)
    assert "start again after point 3,672, where the header ends" in oracles.said(dataset)


@pytest.mark.parametrize("dtype", [">i2", "<i4", "<f4"])
def test_analyze_of_each_type_and_of_sizes_that_disagree(tmp_path, dtype):
    path = other_formats.analyze(tmp_path / "a.hdr", CUBE, mz := np.array([100.0, 200, 300]), dtype)
    assert_array_equal(msifs.open(path).ion_images(mz, 1), np.moveaxis(CUBE, 2, 0))
    for count in (2, 4):
        path.with_suffix(".t2m").write_bytes(bytes(4 * count))
        with pytest.raises(msifs.SourceError, match="a.img: does not fit a.hdr and a.t2m"):
            msifs.open(path)
