"""Regions that choose pixels: --roi and `where`, against plain loops."""

import json

import numpy as np
import pytest
import shapely
import tifffile
from PIL import Image
from shapely.geometry import mapping

import msifs
from tests import oracles
from tests.conftest import run
from tests.writers import imzml, ions, regions, samples
from tests.writers.regions import HEIGHTS, IN_RING, PLACES, RING, SIZE


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return regions.write(tmp_path_factory.mktemp("regions"))


def test_a_small_region_reads_only_its_own_spectra(source):
    dataset = msifs.open(source, index="never", bins=50)
    before = dataset._engine._source.decoded
    assert dataset.mean_spectrum(shapely.box(0, 0, 40, 30)).sum() == HEIGHTS[:2].sum() / 2
    assert dataset._engine._source.decoded - before == 2


def write_roi(path):
    mask = np.zeros((9, 13), np.uint8)
    mask[tuple(np.array(PLACES)[IN_RING].T[::-1])] = 1
    in_pixels = {"type": "Feature", "geometry": mapping(shapely.transform(RING, lambda points: points / SIZE))}
    line = {"type": "Feature", "geometry": mapping(shapely.LineString([(0, 0.5), (9, 0.5)])), "properties": None}
    {
        "shapely.geojson": lambda: path.write_text(shapely.to_geojson(RING)),
        "qupath.geojson": lambda: path.write_text(
            json.dumps({"type": "FeatureCollection", "features": [in_pixels, line]})
        ),
        "qupath.json": lambda: path.write_text(json.dumps([in_pixels]), "utf-8-sig"),
        "mask.png": lambda: Image.fromarray(mask).save(path),
        "colour.png": lambda: Image.fromarray(np.dstack([0 * mask, 255 * mask, 0 * mask])).save(path),
        "mask.tif": lambda: tifffile.imwrite(path, mask * 0.5),
    }[path.name]()
    return {"roi": path, "roi_units": "pixels" if "qupath" in path.name else "global"}


@pytest.mark.parametrize(
    "name", ["shapely.geojson", "qupath.geojson", "qupath.json", "mask.png", "colour.png", "mask.tif"]
)
def test_an_roi_keeps_its_pixels(source, tmp_path, name):
    dataset = msifs.open(source, **write_roi(tmp_path / name))
    table = dataset.to_anndata()
    np.testing.assert_array_equal(table.X, HEIGHTS[IN_RING])
    np.testing.assert_array_equal(table.obs[["source_x", "source_y"]] - 1, np.array(PLACES)[IN_RING])
    assert {"shap": "in µm", "qupa": "in pixels"}.get(name[:4], "mask") in oracles.said(dataset)


def test_an_roi_is_placed_on_the_whole_dataset(tmp_path):
    (tmp_path / "roi.json").write_text(shapely.to_geojson(shapely.box(0, 40, 220, 80)))
    obs = msifs.open(samples.slide(tmp_path / "in"), region=1, roi=tmp_path / "roi.json").to_anndata().obs
    assert obs[["source_x", "source_y"]].to_numpy().tolist() == [[110, 202], [110, 203]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (shapely.to_geojson(shapely.box(900, 0, 950, 50)), "no measured pixel.*x=260, y=270"),
        (shapely.to_geojson(shapely.Point(1, 1)), "no polygon"),
        ('{"type": "Polygon"', "no GeoJSON"),
        ("text", "neither GeoJSON nor"),
        (None, r"shape \(13, 9\)"),
    ],
)
def test_a_bad_roi_is_named(source, tmp_path, content, cause):
    path = tmp_path / "roi.png"
    path.write_text(content) if content else Image.new("L", (9, 13), 1).save(path)
    with pytest.raises(msifs.MsifsError, match=f"roi.png.*{cause}"):
        msifs.open(source, roi=path)


def test_info_describes_a_mount_and_a_copy(source, mount, tmp_path):
    options = write_roi(tmp_path / "mask.png")
    copy = msifs.open(source, **options).materialize(tmp_path / "copy.zarr")
    for store, kind in ((mount(source, "--roi", options["roi"]), "a mount"), (copy, "a copy")):
        report = json.loads(run("info", store, "--json"))
        assert (report["store"], report["pixels"], report["source"]) == (kind, sum(IN_RING), str(source))
    assert f"{sum(IN_RING)} measured" in run("info", copy)


@pytest.mark.parametrize("kind", ["polygon", "mask"])
def test_an_roi_stays_in_place_when_a_kind_is_chosen(tmp_path, kind):
    spectra = ions.centroids()
    for each in spectra:
        each.terms = ions.POLARITY["positive" if each.x <= 6 else "negative"]
    (tmp_path / "polygon.json").write_text(json.dumps(mapping(shapely.box(80, 0, 160, 30))))
    np.save(tmp_path / "mask.npy", np.pad(np.ones((1, 4)), [(0, 6), (4, 3)]))
    dataset = msifs.open(
        imzml.write(tmp_path / "a.imzML", spectra), polarity="negative", roi=next(tmp_path.glob(f"{kind}.*"))
    )
    assert dataset.to_anndata().obs["source_x"].tolist() == [7, 8]
