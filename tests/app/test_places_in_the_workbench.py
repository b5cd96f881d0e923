"""The workbench's stained image, and its named regions."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely
from PIL import Image

import msifs
from msifs.places.systems import applied
from tests.app.window import browse, enter, idle, images, label
from tests.writers import imzml, ions, stained
from tests.writers.patterns import HEIGHTS, MASSES, X, Y, truth

pytestmark = pytest.mark.xdist_group("napari")


def pixels(tab):
    return {each.name: each.chosen.tolist() for each in tab.regions}


def test_an_image_is_registered(viewer, tmp_path):
    cube, picture, to_pixels, on = stained.made_up(0)
    source = stained.table(tmp_path / "data/a.imzML", cube)
    posed, to_pixels = stained.posed(picture, to_pixels, 1)
    posed.save(tmp_path / "he.png")
    browser = browse(viewer, source)
    browser.tabs.setCurrentWidget(tab := browser.image)
    enter(browser, f"{300 + 23.137 * 6}")
    tab.open(tmp_path / "he.png")
    idle(browser)
    assert tab.verdict.text().startswith("Confident") and viewer.layers[0] is tab.layer
    for point in (100.5, 150.5), (300.5, 200.5):
        found = tab.layer.data_to_world(np.array(point[::-1]) - 0.5)[::-1]
        np.testing.assert_allclose(found, 20 * applied(to_pixels, np.array(point)), atol=20)
    np.testing.assert_array_equal(images(viewer)[0].data, np.where(cube[..., 6], cube[..., 6], np.nan))
    tab.layer.visible = False
    np.testing.assert_array_equal(images(viewer)[0].data, cube[..., 6])
    tab.layer.visible = True
    tab.save(tmp_path / "he")
    idle(browser)
    matrix = np.array(json.loads((tmp_path / "he.json").read_text())["matrix"])
    assert stained.miss(np.diag([0.05, 0.05, 1]) @ matrix, to_pixels, on) < 1


def test_landmarks_on_a_cropped_dataset(viewer, tmp_path):
    source = imzml.write(tmp_path / "data/a.imzML", ions.centroids(MASSES, HEIGHTS))
    np.save(tmp_path / "mask.npy", truth(0, X[:, None] > 0))
    Image.fromarray(picture := np.random.default_rng(0).integers(0, 255, (1100, 1300), "u1")).save(tmp_path / "he.png")
    browser = browse(viewer, source, roi=tmp_path / "mask.npy")
    browser.tabs.setCurrentWidget(tab := browser.image)
    tab.open(tmp_path / "he.png")
    idle(browser)
    assert "without landmarks" in label(browser) and tab.layer.multiscale
    np.testing.assert_array_equal(tab.layer.data[0], picture)
    tab.landmarks.click()
    matrix = np.array([[0, 0.15, 30], [0.15, 0, 5], [0, 0, 1]])
    for point in np.array([[100, 100], [1200, 100], [100, 1000], [1000, 900]]):
        tab.points.add(tab.layer.data_to_world(point[::-1] - 0.5))
        tab.points.add(applied(matrix, point)[::-1] - (0, 20))
    assert tab.points.text.values.tolist() == list("11223344")
    tab.fit.click()
    idle(browser)
    assert "4: 0.0" in tab.verdict.text()
    np.testing.assert_allclose(tab.layer.data_to_world((-0.5, -0.5)), (5, 10), atol=1e-3)
    tab.save(tmp_path / "he.json")
    idle(browser)
    np.testing.assert_allclose(json.loads((tmp_path / "he.json").read_text())["matrix"], matrix, atol=1e-3)
    tab.landmarks.click()
    tab.points.data = tab.points.data + np.eye(8)[:, [7]] * (-100, -100)
    tab.fit.click()
    idle(browser)
    assert tab.verdict.text().startswith("NOT CONFIDENT")
    tab.landmarks.click()


def test_regions_keep_their_names_and_pixels(viewer, tmp_path):
    source = imzml.write(tmp_path / "data/a.imzML", ions.centroids(MASSES, HEIGHTS))
    shape = shapely.box(0, 0, 60, 90) - shapely.box(20, 30, 40, 60) | shapely.box(100, 0, 120, 30)
    feature = {"type": "Feature", "properties": {"name": "ring"}, "geometry": shapely.geometry.mapping(shape)}
    (tmp_path / "given.geojson").write_text(json.dumps(feature))
    browser = browse(viewer, source, regions=tmp_path / "given.geojson")
    browser.tabs.setCurrentWidget(tab := browser.regions)
    expected = {"ring": ((X < 3) & (Y < 3) & ((X != 1) | (Y != 1)) | (X == 5) & (Y == 0)).tolist()}
    assert pixels(tab) == expected
    tab.draw()
    idle(browser)
    tab.layer.add_rectangles([[0, 0], [60, 40]])
    tab.layer.add_polygons(np.array([[90, 120], [90, 200], [180, 200], [180, 120]] * 2))
    idle(browser)
    tab.names.item(2).setText("=twice")
    tab.names.item(1).setSelected(True)
    tab.remove.click()
    idle(browser)
    assert pixels(tab) == expected | {"=twice": ((X >= 6) & (X < 10) & (Y >= 3) & (Y < 6)).tolist()}
    tab.save_table(tmp_path / "table.csv")
    idle(browser)
    table = pd.read_csv(tmp_path / "table.csv").sort_values("mz")
    np.testing.assert_allclose(table["mean A"], HEIGHTS[expected["ring"]].mean(axis=0), 1e-6)
    assert set(table["B"]) == {"'=twice"}

    for count in (3, 2):
        tab.count.setValue(count)
        tab.segment.click()
        idle(browser)
    before = pixels(tab)
    assert list(before) == ["ring", "segment 1", "segment 2", "=twice"]
    assert before["segment 2"] == (msifs.open(source).segment(2)[Y, X] == 2).tolist()
    tab.save(tmp_path / "r.geojson")
    tab.names.selectAll()
    tab.remove.click()
    idle(browser)
    assert not tab.regions and not images(viewer, "outlines")
    tab.open(tmp_path / "r.geojson")
    idle(browser)
    assert pixels(tab) == before
