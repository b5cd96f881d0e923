"""Opening and browsing in a real napari."""

import gc
import subprocess
import threading

import numpy as np
import pytest

import msifs
from tests import oracles
from tests.app.window import browse, click, enter, idle, images, label, settle, shown
from tests.writers import imzml, samples, timstof

pytestmark = pytest.mark.xdist_group("napari")


@pytest.mark.parametrize("kind", ["raw", "mount", "copy"])
def test_the_widget(mount, viewer, tissue, tmp_path, kind):
    from qtpy.QtCore import QPointF

    dataset = msifs.open(tissue, mz_range=(800, 900))
    path = mount(tissue, "--mz-range", 800, 900) if kind == "mount" else tissue
    path = dataset.materialize(tmp_path / "copy") if kind == "copy" else path
    browser = browse(viewer, path, **({"mz_range": (800, 900)} if kind == "raw" else {}))
    cube, controls = oracles.array(dataset.store, "images/ions/s0"), browser.controls
    np.testing.assert_array_equal(shown(viewer), oracles.array(dataset.store, "images/tic/s0")[0])
    assert str(viewer.layers[-1].units[0]) == "micrometer" and viewer.layers[-1].scale.tolist() == [50, 50]
    assert viewer.canvas.overlays.scale_bar.visible

    channel = int(np.abs(dataset.mz - 857.5186).argmin())
    viewer.dims.set_current_step(0, channel)
    idle(browser)
    np.testing.assert_array_equal(shown(viewer), cube[channel])
    assert viewer.dims.axis_labels[0] == f"m/z {dataset.mz[channel]:.4f}, bin"
    assert "one bin" in label(browser) and "ppm" not in label(browser) + controls.ppm.text()

    plot = browser.mean_plot
    at = plot.mapFromScene(plot.getViewBox().mapViewToScene(QPointF(834.5291, 500)))
    click(plot.viewport(), at.x() + 1, at.y())
    idle(browser)
    assert float(controls.mz.text()) == pytest.approx(834.5291, rel=3e-6)
    peak = dataset.peaks().query("834.52 < mz < 834.54").iloc[0]
    window = (peak.mz_low + peak.mz_high) / 2, (peak.mz_high - peak.mz_low) / 2
    np.testing.assert_array_equal(shown(viewer), dataset.ion_image(window[0], da=window[1]))

    enter(browser, "lipid")
    assert "no m/z value" in label(browser)
    controls.ppm.setValue(9)
    enter(browser, "885,5499")
    near = np.flatnonzero(np.abs(dataset.mz - 885.5499) <= 885.5499 * 9e-6)
    expected = cube[near[0] : near[-1] + 1].sum(0) if kind == "copy" else dataset.ion_image(885.5499, 9)
    np.testing.assert_array_equal(shown(viewer), expected)
    assert "± 9 ppm" in label(browser) and ("whole bins" if kind == "copy" else "measured points") in label(browser)
    for clip in (99, 80):
        controls.clip.setValue(clip)
        idle(browser)
        limit = np.percentile(expected[dataset.measured], clip)
        assert viewer.layers[-1].contrast_limits[1] == pytest.approx(limit, rel=0.01)

    canvas = viewer.window._qt_viewer.canvas.native
    camera = viewer.scene.camera
    x, y = (np.array([45.5, 28.5]) * 50 - camera.center[:0:-1]) * camera.zoom
    click(canvas, canvas.width() / 2 + x, canvas.height() / 2 + y)
    idle(browser)
    (mz, intensity, *_), (true_mz, true_intensity) = browser.pixel_plot.traces[0], dataset.spectrum(45, 28)
    assert browser.pixel_plot.title == "Pixel x = 45, y = 28"
    on_axis, truly = (mz > 800) & (mz < 900), (true_mz > 800) & (true_mz < 900)
    np.testing.assert_allclose([mz[on_axis], intensity[on_axis]], [true_mz[truly], true_intensity[truly]], 5e-6)


def test_the_photo_lies_under_the_ions(viewer, tmp_path):
    browser = browse(viewer, samples.slide(tmp_path, size=(220, 160)))
    enter(browser, "500")
    photo, ions = viewer.layers[0], viewer.layers[-1]
    assert photo.visible and ions.opacity < 1
    for place in np.argwhere(browser.session.stores[0].rows >= 0):
        y, x = np.round(photo.world_to_data(ions.data_to_world(place))).astype(int)
        assert (int(photo.data[y, x, 0]) > 200) == np.isfinite(ions.data[tuple(place)])


def test_one_widget_follows_the_selected_dataset(mount, viewer, tmp_path):
    first, truth = samples.processed(tmp_path / "a", edit=lambda text: text.replace(imzml.UUID.hex(), "f" * 32))
    subprocess.run(["cp", "-r", mount(samples.continuous(tmp_path / "b")[0]), tmp_path / "copied"], check=True)
    browser, mz = browse(viewer, first, ppm=10), float(truth[2, 1][0][0])
    assert "UUID differs" in browser.controls.warnings.text() and viewer.layers[1].scale.tolist() == [30, 20]
    assert browse(viewer, tmp_path / "copied") is browser and "Total ion current" in label(browser)
    browser.controls.ppm.setValue(10)
    enter(browser, "350")
    np.testing.assert_array_equal(shown(viewer), msifs.open(tmp_path / "b").ion_image(350, 10))
    assert "UUID" not in browser.controls.warnings.text() and "one whole bin" in label(browser)
    assert viewer.layers[3].extent.world[0, 1] > viewer.layers[1].extent.world[1, 1]
    viewer.layers.selection.active = viewer.layers[0]
    idle(browser)
    enter(browser, str(mz))
    assert viewer.layers[1].data[1, 2] == truth[2, 1][1][0]
    viewer.layers.clear()
    idle(browser)
    assert "Open a dataset" in label(browser)


def test_a_stack_and_a_section_share_no_slider(viewer, tmp_path):
    stack = [imzml.Spectrum(x, y, [100.0 + x], [100 * z + 10 * y + x], z) for z, y, x in np.ndindex(3, 2, 4)]
    flat, truth = samples.continuous(tmp_path / "flat")
    browser = browse(viewer, flat)
    browse(viewer, imzml.write(tmp_path / "stack.imzML", stack), bins=5)
    assert viewer.dims.nsteps[:2] == (201, 3)
    viewer.layers.selection.active = viewer.layers[0]
    idle(browser)
    viewer.dims.set_current_step(0, 20)
    viewer.dims.set_current_step(1, 2)
    idle(browser)
    np.testing.assert_array_equal(np.nan_to_num(images(viewer)[0].data), oracles.window(truth, 310, 310))


def test_an_lc_run_shows_retention_time(viewer, tmp_path):
    with timstof.Run(tmp_path / "lc.d", "tdf") as run:
        for seed in range(6):
            run.add_tdf(None, None, *samples.events(seed))
    browser = browse(viewer, run.folder)
    (trace,) = browser.chromatogram.plot.traces
    np.testing.assert_allclose(
        [trace.x, trace.y], [0.1 * np.arange(1, 7), [samples.events(n)[2].sum() for n in range(6)]]
    )
    browser.chromatogram.plot.picked.emit(trace, 3)
    idle(browser)
    assert browser.pixel_plot.title == "The frame at 0.4 s" and browser.tabs.currentWidget() is browser.chromatogram
    assert not viewer.canvas.overlays.scale_bar.visible


def test_the_image_fills_in_and_can_be_cancelled(viewer, tmp_path, monkeypatch):
    from msifs.engine.reading.source import Source

    path, truth = samples.tsf(tmp_path)
    go_on, read, total = threading.Event(), Source.read, oracles.window(truth, 0, 1e4)

    def stalled(source, rows, *span):
        if isinstance(rows, slice) and rows.start >= 12 and threading.current_thread().name.startswith("msifs-work"):
            go_on.wait()
        return read(source, rows, *span)

    monkeypatch.setattr(Source, "read", stalled)
    monkeypatch.setattr("msifs.engine.reading.source.BLOCK_POINTS", 160)
    monkeypatch.setattr("msifs.engine.reading.source.CHEAP_VALUES", 0)
    try:
        browser = browse(viewer, path, wait=False)
        settle(lambda: "PARTIAL (92%)" in label(browser) and browser.controls.cancel.isVisible())
        np.testing.assert_array_equal(shown(viewer)[:2], total[:2])
        assert np.isnan(images(viewer)[0].data[2, 3]) and "PARTIAL" in viewer.canvas.overlays.text.text
        browser.show_pixel((1, 2))
        settle(lambda: browser.pixel_plot.title == "Pixel x = 2, y = 1")
        browser.controls.cancel.click()
        idle(browser)
        assert "PARTIAL" in label(browser) and "Cancelled" in label(browser)
    finally:
        go_on.set()
    enter(browser, str(truth[2, 1][0][0]))
    assert shown(viewer)[1, 2] == truth[2, 1][1][0] and "PARTIAL" not in label(browser)


@pytest.mark.parametrize("client", ["napari-spatialdata", "napari-ome-zarr"])
def test_other_plugins_show_the_cube_with_a_slider(mount, viewer, tissue, client):
    point = mount(tissue, "--mz-range", 250, 1200, "--table", "none")
    if client == "napari-ome-zarr":
        (layer,) = viewer.open(str(point / "images/ions"), plugin=client)
    else:
        viewer.open(str(point), plugin=client)
        settle()
        widget = next(each for each in viewer.window.dock_widgets.values() if hasattr(each, "elements_widget"))
        widget.coordinate_system_widget._select_coord_sys("global")
        widget.elements_widget._onItemChange("global")
        widget._onClick("ions")
        settle(lambda: len(viewer.layers))
        layer = viewer.layers[-1]
    assert viewer.dims.nsteps[0] == 313_723
    mz, cube = oracles.array(point, "arrays/mz")[:], oracles.array(point, "images/ions/s0")
    for mass in (888.624, 885.5499):
        channel = int(np.abs(mz - mass).argmin())
        viewer.dims.set_current_step(0, channel)
        settle(lambda: layer.loaded)
        assert cube[channel].any()
        np.testing.assert_array_equal(layer._data_view, cube[channel])
    if client == "napari-ome-zarr":  # napari-spatialdata reads no display settings
        assert 1000 < layer.contrast_limits[1] < 6000
    layer.reset_contrast_limits()
    viewer.reset_view()
    settle()


def test_a_closed_dataset_is_no_longer_exempt_from_garbage_collection(viewer, tmp_path):
    from msifs.app.napari import pauses

    pauses.keep_short(viewer, browse(viewer, samples.tsf(tmp_path)[0], bins=400).session)
    viewer.layers.remove(viewer.add_points())
    assert gc.get_freeze_count()
    viewer.layers.clear()
    assert not gc.get_freeze_count()
