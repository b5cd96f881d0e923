"""Figures by what is drawn, and the report in a real browser."""

import os
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import msifs
from tests.conftest import run
from tests.writers import imzml, ions, samples, timstof

PLACES = ions.PLACES[1:]
HEIGHTS = np.random.default_rng(0).integers(100, 9000, (len(PLACES), 8)).astype(float)
HOSTILE = "<img src=x onerror=alert(1)> $a_b$ & co"


def truth(column, factor=1):
    return np.append(np.nan, factor * HEIGHTS[:, column]).reshape(ions.HEIGHT, ions.WIDTH)


@pytest.fixture
def source(tmp_path):
    return imzml.write(tmp_path / "data/a.imzML", ions.centroids(heights=HEIGHTS, places=PLACES))


def pictures(figure):
    return [axes.images[0] for axes in figure.axes if axes.images]


def colour_at(picture, x, y):
    """On the finished figure, at a place in µm."""
    (canvas := FigureCanvasAgg(picture.axes.figure)).draw()
    column, row = picture.axes.transData.transform([x, y]).astype(int)
    return np.asarray(canvas.buffer_rgba())[::-1][row, column, :3]


def test_a_panel_is_to_scale_and_labelled(source):
    figure = msifs.open(source).plot(ions.SPECIES[:2], 20, names=["first", "second"], clip=100, cmap="gray")
    for column, picture in enumerate(pictures(figure)):
        np.testing.assert_array_equal(picture.get_array().filled(np.nan), truth(column))
        assert picture.get_clim() == (0, HEIGHTS[:, column].max())
    assert colour_at(picture, 10, 15).tolist() == [255] * 3  # it was not measured
    np.testing.assert_allclose(colour_at(picture, 70, 75), 255 * truth(1)[2, 3] / HEIGHTS[:, 1].max(), atol=1.5)
    across, down = np.abs(np.diff(picture.axes.transData.transform([[0, 0], [100, 100]]), axis=0))[0]
    (bar,) = picture.axes.artists
    assert across == pytest.approx(down) and bar.txt_label.get_text() == "50 µm"
    assert bar.size_bar.get_children()[0].get_window_extent().width == pytest.approx(across / 2)
    assert figure.texts[1].get_text() == f"second\nm/z {ions.SPECIES[1]:.4f} ± 20 ppm"


def test_an_overlay(source):
    dataset = msifs.open(source)
    (picture,) = pictures(dataset.plot(ions.SPECIES[:3], 20, overlay=True, clip=100))
    np.testing.assert_allclose(colour_at(picture, 70, 75), 255 * HEIGHTS[24, :3] / HEIGHTS[:, :3].max(axis=0), atol=2)
    for mistake, cause in [
        ({"overlay": True}, "up to three"),
        ({"photo": True}, "no photograph"),
        ({"cmap": "x"}, "no colour map"),
        ({"names": "a"}, "8 ions, but 1 names"),
    ]:
        with pytest.raises(msifs.OptionError, match=cause):
            dataset.plot(ions.SPECIES, **mistake)


def test_the_photograph_lies_beneath(tmp_path):
    figure = msifs.open(samples.slide(tmp_path)).plot(400, photo=True)
    ion, photo = figure.axes[0].images
    ion.set_visible(False)
    for x, y in [*samples.MARKS, (103, 201)]:
        assert (colour_at(photo, 20 * (x - 100) + 10, 20 * (y - 200) + 10).min() > 240) == ((x, y) in samples.MARKS)


def test_a_study_has_one_scale(source):
    imzml.write(source.with_name("b.imzML"), ions.centroids(heights=3 * HEIGHTS, places=PLACES))
    first, second = pictures(msifs.open_study(source.parent).plot(ions.SPECIES[0], 20, clip=100))
    np.testing.assert_array_equal(second.get_array().filled(np.nan), truth(0, 3))
    assert first.get_clim() == second.get_clim() == (0, 3 * HEIGHTS[:, 0].max()) and second.axes.get_title() == "b"


def test_what_was_not_measured_is_not_drawn_as_absent(source):
    with pytest.raises(msifs.OptionError, match="a.imzML: m/z 5000 was not measured"):
        msifs.open(source).plot(5000)
    with pytest.warns(msifs.MsifsWarning, match="m/z 5000 was not measured"):
        assert not msifs.open(source).ion_image(5000).any()
    (cropped,) = pictures(msifs.open(source, mz_range=(900, 901)).plot(ions.SPECIES[0], 20))
    np.testing.assert_array_equal(cropped.get_array().filled(np.nan), truth(0))
    imzml.write(source.with_name("b.imzML"), [imzml.Spectrum(0, 0, [5000.0], [7.0])])
    first, second = pictures(msifs.open_study(source.parent).plot(5000, 20))
    assert first.get_array().mask.all() and first.axes.texts[0].get_text() == "not measured"
    assert second.get_array().tolist() == [[7]]


def test_another_width_keeps_a_targets_mobility_range(tmp_path):
    with timstof.Run(tmp_path / "run.d", "tdf") as written:
        written.add_tdf(0, 0, [10, 40], [int(timstof.mz_to_index(500))] * 2, [3, 50])
    low = timstof.scan_to_mobility(12)
    (tmp_path / "t.csv").write_text(f"mz,name,mobility_low,mobility_high\n500,first,{low},9\n")
    (picture,) = pictures(msifs.open(written.folder, targets=tmp_path / "t.csv").plot("first", 40))
    assert picture.get_array().tolist() == [[3]]


def test_an_lc_run_is_a_chromatogram(tmp_path):
    with timstof.Run(tmp_path / "lc.d", "tdf") as written:
        for seed in range(3):
            written.add_tdf(None, None, *samples.events(seed))
    (line,) = msifs.open(written.folder).plot().axes[0].lines
    np.testing.assert_allclose(line.get_data(), [[0.1, 0.2, 0.3], [samples.events(n)[2].sum() for n in range(3)]])


@pytest.mark.usefixtures("fresh")
def test_the_command_keeps_a_targets_name_as_text(source, tmp_path):
    (tmp_path / "t.csv").write_text(f"mz,name,Da\n{ions.SPECIES[0]},{HOSTILE},0.02\n")
    run("plot", source, HOSTILE, ions.SPECIES[1], tmp_path / "a.svg", "--targets", tmp_path / "t.csv")
    texts = [each.text for each in ElementTree.parse(tmp_path / "a.svg").iterfind(".//{*}text")]
    assert HOSTILE in texts and f"m/z {ions.SPECIES[0]:.4f} ± 0.02 Da" in texts
    assert "must end in .png" in run("plot", source, 500, tmp_path / "a.jpg", code=2)


def test_a_notebook_shows_a_summary(tmp_path):
    path, _ = samples.processed(tmp_path)
    page = msifs.open(path, region=None)._repr_html_()
    assert "13 measured on a grid of 5 x 3" in page and "data:image/png;base64,iVBOR" in page


@pytest.fixture
def visit():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")) and not os.environ.get("CI"):
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        page, asked = driver.chromium.launch(executable_path=chromium).new_page(offline=True), []
        page.on("request", lambda request: asked.append(request.url))

        def opened(path):
            page.goto(path.as_uri())
            assert asked == [path.as_uri()] and page.evaluate("[...document.images].every(i => i.naturalWidth > 300)")
            return page

        yield opened


def test_the_report_finds_what_went_wrong_in_one_pass(tmp_path, visit, monkeypatch):
    monkeypatch.setattr("msifs.engine.reading.source.CHEAP_VALUES", 0)
    places = [(x, y) for y in range(30) for x in range(40)][::-1]
    heights = np.outer(np.linspace(1, 0.1, len(places)), ions.HEIGHTS).round()
    heights[500:560] = 0
    spectra = ions.centroids(heights=heights, shift=np.linspace(-15, 15, len(places)), places=places)
    model = imzml.cv("MS:1000031", "instrument model", "&lt;script&gt;alert(1)&lt;/script&gt;")
    path = imzml.write(
        tmp_path / f"{HOSTILE}.imzML", spectra, instrument=model, stated_range=(300, 900), compressed=["mz"]
    )
    monkeypatch.setattr("msifs.engine.reading.source._MEMORY_SHARE", 0)
    monkeypatch.setattr("msifs.base.read_speed.Speed.is_slow", True)  # fast storage is read again before it is indexed
    dataset = msifs.open(path)
    dataset.save_report(tmp_path / "a.html")
    assert dataset._engine._source.decoded <= len(places) + 256
    page = visit(tmp_path / "a.html")
    assert page.inner_text("h1") == path.name and "<script>alert(1)" in page.text_content("details")
    peaks, empty, drift, fading, _ = page.locator(".check b").all_inner_texts()
    assert (peaks, empty) == ("8", "60 (5.0%)") and page.locator(".check.look").count() == 4
    assert float(drift.split()[0]) == pytest.approx(29.3, abs=1) and float(fading.split()[0]) == pytest.approx(
        0.2, abs=0.01
    )
    strongest = page.locator("#ions td").all_inner_texts()
    assert strongest[0].startswith("m/z 888.62") and strongest[1] == f"{heights[:, -1].mean():,.0f}"


def test_the_report_compares_sections(source, tmp_path, visit):
    imzml.write(source.with_name("b.imzML"), ions.centroids(heights=3 * HEIGHTS, places=PLACES))
    source.with_name("c.imzML").write_text("broken")
    run("report", source.parent, tmp_path / "a.html")
    page = visit(tmp_path / "a.html")
    total = np.median(HEIGHTS.sum(axis=1))
    assert page.locator("#sections td:last-child").all_inner_texts() == [f"{total:,.0f}", f"{3 * total:,.0f}"]
    assert "c is left out" in page.inner_text(".warning")
