"""Regions as programs save them, and in any coordinate system, against planted pixels."""

import json

import geopandas
import numpy as np
import pytest
import shapely
import spatialdata
import tifffile
from matplotlib.image import imsave
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from roifile import ROI_TYPE, ImagejRoi, roiwrite
from shapely.geometry import mapping
from spatialdata.models import Labels2DModel
from spatialdata.transformations import Affine

import msifs
from tests import oracles
from tests.conftest import run
from tests.writers import samples, stained

Y, X = np.indices((9, 12))
MASK = (Y >= 2) & (Y < 5) & (X >= 3) & (X < 7)
GREY = MASK.astype("u1") * 255
CUBE = np.dstack([1.0 + X, 1.0 + Y])


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return stained.table(tmp_path_factory.mktemp("ramp") / "a.imzML", CUBE)


def served(dataset):
    found, (x, y) = np.zeros(MASK.shape, bool), dataset.to_anndata().X.T.astype(int) - 1
    found[y, x] = True
    return found


def paletted(numbers, table, path):
    (image := Image.fromarray(numbers).convert("P")).putpalette(table)
    image.save(path)


def qupath(path, *features):
    listed = [
        {"type": "Feature", "geometry": mapping(shape), "properties": own | {"objectType": "annotation"}}
        for shape, own in features
    ]
    path.write_text(json.dumps(listed))
    return path


def spot_list(path, corner, mask):
    names = np.where(MASK, "left lobe", "rest")
    path.write_text(
        "# X-pos Y-pos spot-name region\n"
        + "".join(f"1 2 R00X{x + corner:03}Y{y + corner:03} {names[y, x]}\r\n" for y, x in np.argwhere(mask))
    )


FILES = {
    "viridis.png": lambda path: imsave(path, MASK),
    "on white.png": lambda path: paletted(MASK.astype("u1"), [255, 255, 255, 200, 0, 0], path),
    "imagej.png": lambda path: paletted(GREY, np.repeat(np.arange(256)[::-1], 3).tolist(), path),
    "imagej.tif": lambda path: tifffile.imwrite(path, GREY, imagej=True, photometric="miniswhite"),
    "bits.tif": lambda path: tifffile.imwrite(path, MASK),
    "lzw.tif": lambda path: Image.fromarray(GREY).save(path, compression="tiff_lzw"),
    "alpha.tif": lambda path: tifffile.imwrite(
        path, np.dstack([GREY, GREY * 0 + 255]), photometric="minisblack", extrasamples=[2]
    ),
    "labels.tif": lambda path: tifffile.imwrite(path, (MASK * (300 + X)).astype("u2")),
    "rectangle.roi": lambda path: ImagejRoi(roitype=ROI_TYPE.RECT, left=3, top=2, right=7, bottom=5).tofile(path),
    "set.zip": lambda path: roiwrite(
        path, [ImagejRoi.frompoints([[x, 2], [x + 2, 2], [x + 2, 5], [x, 5]], name=str(x)) for x in (3, 5)]
    ),
    "twice.json": lambda path: path.write_text(
        shapely.to_geojson(
            shapely.Polygon([(60, 40), (140, 40), (140, 100), (60, 100), (62, 42), (138, 42), (138, 98), (62, 98)])
        )
    ),
    "spots.txt": lambda path: spot_list(path, 1, MASK),
}


@pytest.mark.parametrize("name", FILES)
def test_each_kind_of_file_gives_its_pixels(source, tmp_path, name):
    FILES[name](path := tmp_path / name)
    assert_array_equal(served(msifs.open(source, roi=path)), MASK)
    assert_allclose(msifs.open(source).mean_spectrum(path), CUBE[MASK].mean(axis=0))


def test_what_cannot_be_told_is_said(source, tmp_path):
    Image.fromarray(255 - GREY).save(tmp_path / "hole.png")
    assert_array_equal(served(dataset := msifs.open(source, roi=tmp_path / "hole.png")), ~MASK)
    assert "invert the image" in dataset.metadata["warnings"][0]
    path = qupath(tmp_path / "a.geojson", (shapely.box(60, 40, 140, 100), {}))
    assert "--optical" in msifs.open(source, roi=path).metadata["warnings"][0]
    assert not msifs.open(source, roi=path, roi_units="global").metadata["warnings"]
    assert "needs --optical" in run("info", source, "--roi", path, "--roi-units", "optical", code=2)


def test_a_spot_list_of_an_export_is_matched_by_its_pattern(source, tmp_path):
    spot_list(tmp_path / "spots.txt", 400, X >= 0)
    assert_array_equal(served(msifs.open(source, regions=tmp_path / "spots.txt", region="left lobe")), MASK)


def test_names_and_classes_reach_the_store(source, tmp_path, mount):
    tumour = {"classification": {"name": "Tumor"}}
    boxes = shapely.box(0, 0, 8, 9), shapely.box(3, 2, 7, 5), shapely.box(10, 0, 12, 1)
    path = qupath(
        tmp_path / "a.json",
        *zip(boxes, [{"name": "=lobe"}, tumour | {"name": "A"}, tumour | {"name": "B"}], strict=True),
    )
    data = spatialdata.read_zarr(mount(source, "--regions", path, "--roi-units", "pixels"))
    truth = np.select([MASK, X < 8, (X >= 10) & (Y == 0)], [2, 1, 3])
    assert_array_equal(data["regions"], truth)
    assert (
        data["spectra"].obs["region_name"].astype(object).fillna("").tolist()
        == np.array(["", "=lobe", "A", "B"])[truth.ravel()].tolist()
    )
    assert data["areas"]["name"].tolist() == ["=lobe", "A", "B"] and data["areas"].area.tolist() == [28800, 4800, 800]
    for name, expected in ("=lobe", X < 8), ("tumor", truth > 1):
        assert_array_equal(served(msifs.open(source, regions=path, roi_units="pixels", region=name)), expected)
    cropped = msifs.open(source, regions=path, roi_units="pixels", region="A")
    for table in (
        cropped.aggregate(path)["A"],
        cropped.aggregate(data["areas"])["2"],
        cropped.aggregate(data["regions"])["2"],
    ):
        assert_allclose(table.X[0], CUBE[MASK].mean(axis=0))


@pytest.mark.parametrize("roi", [MASK, shapely.box(60, 40, 140, 100)], ids=["mask", "polygon"])
def test_one_polygon_means_the_same_pixels_after_cropping(source, roi, mount):
    dataset, shapes = (
        msifs.open(source, roi=roi),
        geopandas.GeoDataFrame({"count": [777]}, geometry=[shapely.box(60, 40, 100, 80)]),
    )
    assert_array_equal(served(dataset), MASK)
    table = dataset.aggregate(shapes, system="whole")
    assert table.X.tolist() == [[4.5, 3.5]] and table.obs[["count", "count_given"]].to_numpy().tolist() == [[4, 777]]
    assert dataset.mean_spectrum(shapely.box(4, 3, 6, 5), system="source").tolist() == [4.5, 3.5]
    with pytest.warns(msifs.MsifsWarning, match="system='whole'"):
        assert dataset.mean_spectrum(shapely.box(0, 0, 40, 40)).tolist() == [4.5, 3.5]
    with dataset.mount(mount.folder / "a.zarr") as point:
        assert oracles.array(point, "labels/pixels/s0").shape == (3, 4)


@pytest.mark.parametrize("seed", range(4))
def test_labels_on_another_grid_weigh_as_their_outline(source, seed):
    rng, labels = np.random.default_rng(seed), np.zeros((20, 20), int)
    labels[4:16, 6:14], angle = 7, rng.uniform(0, 6)
    matrix = np.array([[np.cos(angle), -np.sin(angle), 0], [np.sin(angle), np.cos(angle), 0], [0, 0, 1]]) * [9, 9, 1]
    matrix[:2, 2] = (120, 90) - matrix[:2, :2] @ (10, 10)
    element = Labels2DModel.parse(
        labels, dims=("y", "x"), transformations={"global": Affine(matrix, ("x", "y"), ("x", "y"))}
    )
    outline, dataset = (
        shapely.transform(shapely.box(6, 4, 14, 16), lambda at: at @ matrix[:2, :2].T + matrix[:2, 2]),
        msifs.open(source),
    )
    assert_allclose(dataset.aggregate(element).X, dataset.aggregate(outline).X, atol=0.02)
    assert_array_equal(dataset.mean_spectrum(element), dataset.mean_spectrum(outline))


def test_regions_drawn_on_a_runs_own_photograph(tmp_path):
    path = samples.slide(tmp_path / "in")
    spot = shapely.Point(samples.bruker.Sequence().to_photo(*samples.MARKS[1])).buffer(2)
    obs = msifs.open(path, roi=qupath(tmp_path / "a.json", (spot, {})), roi_units="optical").to_anndata().obs
    assert obs[["source_x", "source_y"]].to_numpy().tolist() == [list(samples.MARKS[1])]


@pytest.mark.parametrize("gap", [1, 4])
def test_sections_that_do_not_touch_are_regions(tmp_path, gap):
    y, x = np.indices((30, 60))
    truth = np.select(
        [
            np.hypot(x - 12, y - 14) < 12,
            (np.hypot(x - 12, y - 14) > 12.5 + gap) & (x < 40) & (y > 9) & (x > 12),
            (x > 52) & (y > 20),
        ],
        [1, 3, 2],
    )
    truth[0, 0] = 1  # a fleck
    dataset = msifs.open(stained.table(tmp_path / "a.imzML", np.ones((30, 60, 2)), truth > 0))
    assert_array_equal(oracles.array(dataset.store, "labels/regions/s0"), truth)
    assert "regions" not in msifs.open(stained.table(tmp_path / "b.imzML", np.ones((30, 60, 2)), y % 2 == 0)).metadata
