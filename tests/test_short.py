"""One walk through the product, which CI also runs on the lowest declared versions and on the newest Python."""

import anndata
import numpy as np
import pandas as pd
import pytest
import roifile
import shapely
import spatialdata
import tifffile
from pyimzml.ImzMLParser import ImzMLParser

import msifs
from tests import oracles
from tests.writers import annotated, imzml, ions, other_formats, samples

HEIGHTS = np.random.default_rng(0).integers(100, 9000, (len(ions.PLACES), 3)).astype(float)
CUBE = HEIGHTS.T.reshape(3, ions.HEIGHT, ions.WIDTH)


@pytest.mark.usefixtures("fresh")
def test_a_mount_a_copy_and_every_export(tmp_path, mount):
    path = imzml.write(tmp_path / "data/a.imzML", ions.centroids(ions.SPECIES[:3], HEIGHTS))
    dataset = msifs.open(path, bins=50)
    stores = mount(path, "--bins", 50), dataset.materialize(tmp_path / "copy.zarr", shapes=True)
    for data in [*map(spatialdata.read_zarr, stores), dataset.to_spatialdata()]:
        np.testing.assert_array_equal(data["peaks"], CUBE)
        np.testing.assert_array_equal(data["ions"].sum("c"), CUBE.sum(axis=0))
        np.testing.assert_array_equal(oracles.dense(data["spectra"].X).sum(axis=1), HEIGHTS.sum(axis=1))
        assert spatialdata.get_extent(data["pixels"], "grid") == {"x": (0, ions.WIDTH), "y": (0, ions.HEIGHT)}
    np.testing.assert_array_equal(anndata.read_h5ad(dataset.export(tmp_path / "a.h5ad")).X, HEIGHTS)
    np.testing.assert_array_equal(pd.read_csv(dataset.export(tmp_path / "a.csv")).iloc[:, -3:], HEIGHTS)
    np.testing.assert_array_equal(pd.read_parquet(dataset.export(tmp_path / "a.parquet")).iloc[:, -3:], HEIGHTS)
    np.testing.assert_array_equal(tifffile.imread(dataset.export(tmp_path / "a.ome.tif")), CUBE)
    with ImzMLParser(str(msifs.open(path).export(tmp_path / "a.imzML"))) as parser:
        np.testing.assert_array_equal(parser.getspectrum(5)[1], HEIGHTS[5])
    np.testing.assert_allclose(dataset.aggregate(shapely.box(0, 0, 40, 30)).X[0], HEIGHTS[:2].mean(axis=0))
    np.testing.assert_array_equal(dataset.plot(ions.SPECIES[1], 20).axes[0].images[0].get_array(), CUBE[1])
    dataset.save_report(tmp_path / "a.html")
    assert f"{HEIGHTS.mean(axis=0).max():,.0f}" in (tmp_path / "a.html").read_text("utf-8")


def test_a_bruker_run_with_its_photograph_and_targets(tmp_path):
    pd.DataFrame({"m/z": [500.0], "name": ["mark"]}).to_excel(tmp_path / "t.xlsx", index=False)
    data = msifs.open(samples.slide(tmp_path), targets=tmp_path / "t.xlsx", bins=9).to_spatialdata()
    marks = np.argwhere(data["peaks"].sel(c="mark").to_numpy())[:, ::-1] + (100, 200)
    assert list(map(tuple, marks.tolist())) == samples.MARKS and list(data["areas"]["name"]) == list(samples.AREAS)
    assert np.asarray(data["optical_slide"])[:, 0, 0].tolist() == [120, 40, 90]


def test_lines_regions_and_names(tmp_path):
    for line in range(2):
        other_formats.mzml(tmp_path / f"lines/{line}.mzML", [(at, [500.0], [10 * line + at + 1]) for at in range(3)])
    np.testing.assert_array_equal(msifs.open(tmp_path / "lines").ion_image(500, da=1), [[1, 2, 3], [11, 12, 13]])
    _, (images,) = annotated.write(tmp_path / "a.imzML", [("C42H82NO8P", "H1")], levels=(8, 0))
    roifile.ImagejRoi.frompoints([[0, 0], [4, 0], [4, 2], [0, 2]], name="corner").tofile(tmp_path / "a.roi")
    dataset = msifs.open(tmp_path / "a.imzML")
    assert "PC 34:1" in dataset.annotate()["name"][0]
    corner = msifs.open(tmp_path / "a.imzML", roi=tmp_path / "a.roi").ion_image(760.5851, ppm=10)
    np.testing.assert_allclose(corner, images[0, :2, :4], 0.02)
