"""The served page, in Chromium."""

import numpy as np
import pytest

import msifs
from tests.conftest import program
from tests.outlets.test_http import CUBE, HEIGHTS, write
from tests.writers import ions, samples

HOSTILE = "<img src=x onerror=document.title='run'>"


@pytest.fixture
def page():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        page, faults = driver.chromium.launch(executable_path=program("chromium")).new_page(), []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda asked: asked.url.startswith(("http://127.0.0.1", "data:")) or faults.append(asked))
        yield page
    assert not faults


def point_at(page, x, y, width=ions.WIDTH, height=ions.HEIGHT):
    box = page.locator("#image").bounding_box()
    page.mouse.move(box["x"] + box["width"] * (x + 0.5) / width, box["y"] + box["height"] * (y + 0.5) / height)
    return page.inner_text("#pointed")


def test_a_colleague_finds_an_ion_and_sends_a_link(tmp_path, page):
    from playwright.sync_api import expect

    expect.set_options(timeout=60_000)
    for name, scale in ("a", 1), ("b", 2):
        write(tmp_path / f"study/{name}.imzML", scale)
    (tmp_path / "list.csv").write_text(f"mz,name\n{ions.SPECIES[0]},{HOSTILE}\n{ions.SPECIES[1]},LPC 14:0\n")
    with msifs.open_study(tmp_path / "study", targets=tmp_path / "list.csv") as study, study.serve() as url:
        page.goto(url.rpartition("/")[0])
        page.get_by_text(HOSTILE).click()
        expect(page.locator("#title")).to_contain_text(HOSTILE)
        assert point_at(page, 9, 2) == f"x 9, y 2: {CUBE[0, 2, 9]:g}" and page.title() == "a · msifs"
        page.fill("#search", "lpc")
        page.locator("tr:visible").click()
        expect(page.locator("#remark")).to_contain_text("measured 478.329")
        page.select_option("#dataset", "b")
        expect(page.locator("#ion")).to_have_value("LPC 14:0")
        expect(page.locator("#image")).to_be_visible()
        assert point_at(page, 3, 5) == f"x 3, y 5: {2 * CUBE[1, 5, 3]:g}"
        page.mouse.down(), page.mouse.up()
        expect(page.locator("#caption")).to_contain_text("x 3, y 5")
        link = page.url
        page.goto("about:blank"), page.goto(link)
        expect(page.locator("#caption")).to_contain_text("x 3, y 5")
        expect(page.locator("#image")).to_be_visible()
        assert page.evaluate("shown.spectrum.intensity") == (2 * HEIGHTS[5 * ions.WIDTH + 3]).tolist()
        assert point_at(page, 0, 6) == f"x 0, y 6: {2 * CUBE[1, 6, 0]:g}"
        bar, image = (page.locator(each).bounding_box()["width"] for each in ("#bar", "#image"))
        assert page.inner_text("#length") == "50 µm" and bar / image == pytest.approx(50 / (20 * ions.WIDTH), 0.01)
        for typed, said in ("400", "has no peak"), ("5000", "was not measured"), ("lipid", "not the name of"):
            page.fill("#ion", typed)
            page.press("#ion", "Enter")
            expect(page.locator("#problem")).to_contain_text(said)
        expect(page.locator("#image")).to_be_hidden()


def test_the_photograph_lies_under_its_pixels(tmp_path, page):
    with msifs.open(samples.slide(tmp_path), bins=9) as dataset, dataset.serve() as url:
        page.goto(url.rpartition("/")[0])
        page.locator("#opacity").fill("0")
        page.wait_for_selector("#image:visible")
        height, width = dataset.measured.shape
        reds = page.evaluate(
            """([width, height]) => [...Array(width * height).keys()].map((at) =>
            $("image").getContext("2d").getImageData(
            (at % width + 0.5) / width * $("image").width, (Math.floor(at / width) + 0.5) / height * $("image").height,
            1, 1).data[0])""",
            [width, height],
        )
    marks = np.argwhere(np.reshape(reds, (height, width)) > 200)[:, ::-1] + (100, 200)
    assert list(map(tuple, marks.tolist())) == samples.MARKS
