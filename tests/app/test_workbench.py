"""The workbench's tabs, by value."""

import numpy as np
import pandas as pd
import pytest

import msifs
from tests.app.window import browse, enter, idle, images, label, press, shown
from tests.writers import imzml, ions, timstof
from tests.writers.patterns import HEIGHTS, MASSES, NAMES, X, Y, truth

pytestmark = pytest.mark.xdist_group("napari")


@pytest.fixture
def source(tmp_path):
    return imzml.write(tmp_path / "data/a.imzML", ions.centroids(MASSES, HEIGHTS))


@pytest.fixture
def browser(viewer, source, tmp_path):
    pd.DataFrame({"mz": MASSES, "name": NAMES}).to_csv(tmp_path / "t.csv", index=False)
    return browse(viewer, source, targets=tmp_path / "t.csv", ppm=20)


def test_the_table_and_the_list(viewer, browser, source, tmp_path):
    from qtpy.QtCore import Qt

    table = browser.peaks.table
    np.testing.assert_allclose(table.columns["mean"], HEIGHTS.mean(axis=0))
    table.horizontalHeader().setSortIndicator(1, Qt.SortOrder.AscendingOrder)
    assert table.columns["name"].tolist() == ["Falling", "flat", "rising", "step"]
    table.selectRow(0)
    for widget, key, column in (table, "Down", 3), (browser.peaks.search, "Down", 0), (browser.controls.mz, "Up", 3):
        press(widget, key)
        idle(browser)
        np.testing.assert_array_equal(shown(viewer), truth(column))
        assert NAMES[column] in label(browser)
    for text, found in ("ING", ["Falling", "rising"]), ("522,3", ["step"]):
        browser.peaks.search.setText(text)
        assert table.columns["name"].tolist() == found
    browser.controls.add_to_list.click()
    enter(browser, str(MASSES[1]))
    browser.controls.add_to_list.click()
    browser.collected.save(tmp_path / "mine.csv")
    idle(browser)
    table = msifs.open(source, targets=tmp_path / "mine.csv").to_anndata()
    np.testing.assert_array_equal(table.X, HEIGHTS[:, [1, 3]])
    assert table.var_names[1] == "flat"


def test_colours_likeness_and_normalization(viewer, browser):
    for column in (1, 0):
        enter(browser, str(MASSES[column]))
        browser.controls.add_colour.click()
        idle(browser)
    first, second = images(viewer, "colour")
    np.testing.assert_array_equal([first.data, second.data], [truth(1), truth(0)])
    assert (first.colormap.name, second.blending, images(viewer)[0].visible) == ("magenta", "additive", False)
    browser.controls.no_colours.click()
    browser.peaks.alike.click()
    idle(browser)
    found, expected = browser.peaks.table.columns, np.corrcoef(HEIGHTS.T)[0]
    assert found["name"].tolist()[:2] == ["rising", "step"] and not images(viewer, "colour")
    np.testing.assert_allclose(found["likeness"], np.sort(expected)[::-1])
    press(browser.controls.normalize, "Down")
    idle(browser)
    np.testing.assert_allclose(shown(viewer), truth(0, HEIGHTS / HEIGHTS.sum(axis=1, keepdims=True)), 1e-6)
    expected = np.corrcoef((HEIGHTS / HEIGHTS.sum(axis=1, keepdims=True)).T)[0]
    np.testing.assert_allclose(browser.peaks.table.columns["likeness"], np.sort(expected)[::-1], atol=1e-6)
    assert "divided by the pixel's total ion current" in label(browser)


@pytest.mark.parametrize("kind", ["raw", "cropped", "copy"])
def test_regions(viewer, source, tmp_path, kind):
    left, options = 0, {"normalize": "tic"}
    if kind == "cropped":
        np.save(tmp_path / "mask.npy", truth(0, X[:, None] > 0))
        left, options["roi"] = 20, tmp_path / "mask.npy"
    path = msifs.open(source, bins=900, **options).materialize(tmp_path / "a.zarr") if kind == "copy" else source
    browser, heights = (
        browse(viewer, path, **({} if kind == "copy" else options)),
        HEIGHTS / HEIGHTS.sum(axis=1)[:, None],
    )
    browser.regions.draw()
    idle(browser)
    browser.regions.layer.add_rectangles([[0, 20 - left], [120, 100 - left]])
    browser.regions.layer.add_ellipses(np.array([[0, 120], [0, 220], [210, 220], [210, 120]]) - (0, left))
    idle(browser)
    first, second = (X > 0) & (X < 5) & (Y < 4), np.hypot((20 * X - 160) / 50, (30 * Y - 90) / 105) < 1
    for trace, inside in zip(browser.regions.plot.traces, (first, second), strict=True):
        sums = [trace.y[np.abs(trace.x - mz) < 1].sum() for mz in MASSES]
        np.testing.assert_allclose(sums, heights[inside].mean(axis=0), 1e-6)
    found = browser.regions.table.columns
    assert found["m/z"][0] == pytest.approx(MASSES[2], 1e-6) and found["AUC"][0] == 0
    np.testing.assert_allclose(found["mean B"][np.argsort(found["m/z"])], heights[second].mean(axis=0), 1e-6)
    browser.regions.save(tmp_path / "r.geojson")
    idle(browser)
    obs = msifs.open(source, roi=tmp_path / "r.geojson").to_anndata().obs
    np.testing.assert_array_equal([obs["source_x"] - 1, obs["source_y"] - 1], [X[first | second], Y[first | second]])


def test_mobility(viewer, tmp_path):
    index, scans = int(timstof.mz_to_index(500)), [10, 40]
    with timstof.Run(tmp_path / "run.d", "tdf") as run:
        for (x, y), counts in zip(ions.PLACES, HEIGHTS[:, :2].astype(int), strict=True):
            run.add_tdf(x, y, scans, [index] * 2, counts)
    browser, mobility = browse(viewer, run.folder), timstof.scan_to_mobility(scans)
    browser.tabs.setCurrentWidget(tab := browser.mobility)
    enter(browser, "500")
    (trace,) = tab.mobilogram.traces
    np.testing.assert_allclose(
        [trace.x[trace.y > 0], trace.y[trace.y > 0]], [mobility[::-1], HEIGHTS.sum(axis=0)[1::-1]]
    )
    assert np.expm1(tab.heat_map.image.max()) == pytest.approx(HEIGHTS.sum(axis=0)[:2].max())
    tab.range.setRegion(mobility[0] + (-0.05, 0.05))
    idle(browser)
    np.testing.assert_array_equal(shown(viewer), truth(0))
    assert f"1/K0 {mobility[0] - 0.05:.3f} to" in label(browser)
    browser.controls.ppm.setValue(60)
    idle(browser)
    np.testing.assert_array_equal(shown(viewer), truth(0))
    assert "± 60 ppm, 1/K0" in label(browser)
    tab.gate.click()
    idle(browser)
    np.testing.assert_array_equal(shown(viewer), truth(0) + truth(1))


def test_a_study_has_one_colour_scale(viewer, mount, source):
    imzml.write(source.with_name("b.imzML"), ions.centroids(MASSES, 3 * HEIGHTS, shift=4))
    browser = browse(viewer, mount(source.parent))
    browser.peaks.table.selectRow(1)
    idle(browser)
    first, second = images(viewer)
    np.testing.assert_array_equal([first.data, second.data], [truth(1), 3 * truth(1)])
    assert first.contrast_limits == second.contrast_limits and first.contrast_limits[1] > 2 * truth(1).max()
    assert second.extent.world[0, 1] > first.extent.world[1, 1]
    browser.regions.draw()
    idle(browser)
    browser.regions.layer.add_rectangles([layer.extent.world + [[-5], [5]] for layer in (first, second)])
    idle(browser)
    np.testing.assert_allclose(browser.regions.table.columns["log2 A/B"], -np.log2(3))


def test_the_baseline_can_be_switched_on(viewer, tmp_path):
    from tests.engine import test_profiles

    path = test_profiles.write(tmp_path / "data/a.imzML", test_profiles.tissue()[0])
    browser = browse(viewer, path, normalize="tic")
    enter(browser, "547.1")
    for place, method in (1, "auto"), (0, None):
        browser.controls.baseline.setCurrentIndex(place)
        browser.controls.baseline.activated.emit(place)
        idle(browser)
        ion = browser.subject.ion.window
        dataset = msifs.open(path, baseline=method, normalize="tic")
        expected = dataset.ion_image((ion.low + ion.high) / 2, da=(ion.high - ion.low) / 2)
        np.testing.assert_allclose(shown(viewer), expected, 1e-5)
        assert ("--baseline" in browser.controls.warnings.text()) == (method is None)


def test_peaks_get_names_and_show_their_isotopes(viewer, tmp_path):
    from tests.names.test_annotation import SPECIES
    from tests.writers import annotated

    _, planted = annotated.write(tmp_path / "data/a.imzML", SPECIES)
    browser = browse(viewer, tmp_path / "data/a.imzML")
    browser.names.name_them.click()
    idle(browser)
    browser.peaks.search.setText("PC 34:1")
    browser.peaks.table.selectRow(0)
    browser.tabs.setCurrentWidget(browser.names)
    idle(browser)
    expected, measured = browser.names.plot.traces
    np.testing.assert_allclose(measured.y[:3], expected.y[:3], atol=0.02)
    np.testing.assert_array_equal(browser.names.images[1], planted[0][1])
