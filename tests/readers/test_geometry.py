"""Positions and pixel sizes, as files have them."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import msifs
from msifs.readers import lattice
from tests import oracles
from tests.writers import imzml, timstof
from tests.writers.imzml import Spectrum, cv

GRID = [(x, y) for y in range(3) for x in range(4)]
NUMBERED = np.arange(1, 13).reshape(3, 4).tolist()
UM = "UO:0000017"


def opened(folder, places, settings="", terms=lambda x, y: "", **options):
    spectra = [Spectrum(x, y, [400.0], [n], terms=terms(x, y)) for n, (x, y) in enumerate(places, 1)]
    return msifs.open(imzml.write(folder / "a.imzML", spectra, settings=settings), **options)


def place(*at):
    return "".join(
        f'<userParam name="3DPosition{axis}" value="{value}"/>' for axis, value in zip("XYZ", at, strict=True)
    )


@given(
    seed=st.integers(0, 999),
    steps=st.tuples(*[st.sampled_from([0.02, 0.35, 7, 12.5, 100 / 3, 50])] * 2),
    jitter=st.sampled_from([0, 0.05]),
    rounded=st.booleans(),
)
@example(seed=0, steps=(12.5, 100 / 3), jitter=0.05, rounded=True)  # a line's jitter is no raster of its own
def test_any_lattice_is_found(seed, steps, jitter, rounded):
    rng = np.random.default_rng(seed)
    true = np.argwhere(rng.random((9, 13)) < 0.85)[:, ::-1]
    places = rng.uniform(-900, 900, 2) + (true + rng.uniform(-jitter, jitter, true.shape)) * steps
    found = lattice.fit(*(places.round() if rounded and min(steps) > 10 else places).T)
    np.testing.assert_array_equal(np.c_[found.x - found.x.min(), found.y - found.y.min()], true)
    np.testing.assert_allclose(found.step, steps, 0.04)


@given(st.integers(0, 999), st.integers(4, 60), st.sampled_from([30, 1000]))
@example(999, 15, 30)
@example(144, 20, 1000)
def test_scattered_pixels_are_no_lattice(seed, count, side):
    assert lattice.fit(*np.random.default_rng(seed).integers(side, size=(2, count))) is None


@pytest.mark.parametrize(("step", "advice"), [(50, "50"), (0.05, "50"), (2, "2")])
def test_a_step_is_a_pixel_of_no_made_up_size(tmp_path, step, advice):
    dataset = opened(tmp_path, [(round(12000 + step * x, 2), round(7000 + step * y, 2)) for x, y in GRID])
    assert dataset.ion_image(400).tolist() == NUMBERED and dataset.metadata["pixel_size_um"] is None
    assert f"--pixel-size {advice}" in oracles.said(dataset)
    assert dataset.to_anndata().obs["source_x"].iloc[1] == 12000 + step


def test_skipped_pixels_of_a_stated_size_stay_skipped(tmp_path):
    assert opened(tmp_path, [(2 * x, 2 * y) for x, y in GRID], imzml.PITCH).shape[1:] == (5, 7)


def test_fractions_on_no_raster_are_refused(tmp_path):
    with pytest.raises(msifs.SourceError, match="a.imzML.*no even raster"):
        opened(tmp_path, np.random.default_rng(0).uniform(0, 9, (200, 2)).tolist())


def test_raster_numbers_with_a_step_in_a_bruker_run(tmp_path):
    with timstof.Run(tmp_path / "a.d", "tsf", pitch=2.0) as written:
        for n, (x, y) in enumerate(GRID, 1):
            written.add_tsf(10 * x, 10 * y, timstof.mz_to_index(np.array([400.0])), [n])
    dataset = msifs.open(tmp_path)
    assert dataset.ion_image(400).tolist() == NUMBERED and dataset.metadata["pixel_size_um"] == [20, 20]


def test_far_sections_are_regions(tmp_path):
    places = GRID + [(x + 240, y + 90) for x, y in GRID]
    dataset = opened(tmp_path, places)
    assert dataset.shape[1:] == (93, 244) and dataset.mean_spectrum("1").sum() == 18.5
    assert opened(tmp_path, places, region="0").ion_image(400).tolist() == NUMBERED


@pytest.mark.parametrize("stray", [(0, 0), (90_000, 70_000), (5001, 9000)])
def test_a_stray_is_set_aside_and_not_lost(tmp_path, stray):
    places = [(x + 5000, y + 300) for x, y in GRID] + [stray]
    dataset = opened(tmp_path, places)
    assert dataset.ion_image(400).tolist() == NUMBERED and "--region strays" in oracles.said(dataset)
    assert opened(tmp_path, places, region="strays").ion_image(400).tolist() == [[13]]


@pytest.mark.parametrize("apart", [0, 4, 30])
def test_serial_sections_lie_above_each_other(tmp_path, apart):
    spectra = [
        Spectrum(x + apart * k, y, [400.0], [k + 1], terms=place(25.0 * x, -25.0 * y, 40.0 * k))
        for k in range(3)
        for x, y in GRID
    ]
    dataset = msifs.open(imzml.write(tmp_path / "a.imzML", spectra, settings=""))
    np.testing.assert_array_equal(dataset.ion_image(400), np.arange(1, 4)[:, None, None] * np.ones((3, 4)))
    assert dataset.to_anndata().obsm["spatial"][-1].tolist() == [87.5, 62.5, 100]


@pytest.mark.parametrize("height", [lambda x, y: 3.1 * x + 0.7 * y, lambda x, y: 5 * ((x + y) // 2)])
@pytest.mark.parametrize(
    "term", [lambda z: cv("IMS:1000052", "", z), lambda z: f'<userParam name="3DPositionZ" value="{z}"/>']
)
def test_a_surface_is_one_plane(tmp_path, height, term):
    dataset = opened(tmp_path, GRID, terms=lambda x, y: term(height(x, y)))
    assert dataset.ion_image(400).tolist() == NUMBERED
    assert dataset.to_anndata().obs["height"].tolist() == [height(*each) for each in GRID]


def test_tiles_are_laid_side_by_side(tmp_path):
    spectra = [
        Spectrum(x % 2, y, [400.0], [n], terms=cv("IMS:1000055", "", x // 2)) for n, (x, y) in enumerate(GRID, 1)
    ]
    assert msifs.open(imzml.write(tmp_path / "a.imzML", spectra)).ion_image(400).tolist() == NUMBERED


def sized(value, accession, name):
    return cv("IMS:1000046", "pixel size (x)", value, accession).replace("/>", f' unitName="{name}"/>')


COUNTS = cv("IMS:1000042", "", 4) + cv("IMS:1000043", "", 3)


@pytest.mark.parametrize(
    ("settings", "size", "warning"),
    [
        (cv("IMS:1000046", "pixel size", 25, UM) + cv("IMS:1000047", "pixel size y", 25, UM), [25, 25], ""),
        (COUNTS + cv("IMS:1000044", "", 100, UM) + cv("IMS:1000045", "", 0.3, "UO:0000016"), [25, 100], ""),
        (COUNTS + cv("IMS:1000044", "", 4) + cv("IMS:1000045", "", 3), None, ""),
        (sized(50, "UO:0000015", "micrometer"), [50, 50], "name was followed"),
        (sized(50, UM, "centimeter"), [50, 50], "accession was followed"),
        (sized(0.05, None, "mm"), [50, 50], ""),
        (sized(50, "UO:0000016", "millimeter"), [50_000, 50_000], "unlikely"),
        (sized(5, "UO:0000018", "nanometer"), [0.005, 0.005], "unlikely"),
    ],
)
def test_the_pixel_size(tmp_path, settings, size, warning):
    metadata = opened(tmp_path, GRID, settings).metadata
    assert metadata["pixel_size_um"] == size
    assert [warning in each for each in metadata["warnings"]] == [True] * bool(warning)


def test_only_its_own_mis_gives_a_pixel_size(tmp_path):
    (tmp_path / "b.mis").write_text("<ImagingSequence><Area><Raster>35,70</Raster></Area></ImagingSequence>")
    assert opened(tmp_path, GRID).metadata["pixel_size_um"] is None
    (tmp_path / "b.mis").rename(tmp_path / "a.mis")
    assert opened(tmp_path, GRID).metadata["pixel_size_um"] == [35, 70]
