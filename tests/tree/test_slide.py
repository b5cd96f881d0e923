"""Regions, areas and photographs."""

import numpy as np
import pytest
import shapely
import spatialdata
from PIL import Image

import msifs
from msifs.documents.photo import Photo
from msifs.readers.bruker import mis, spots
from tests import oracles
from tests.writers import samples


def at_pixel_centres(data, name):
    """What an image shows at the centre of each measured pixel, by its transformation."""
    matrix = spatialdata.transformations.get_transformation(data[name]).to_affine_matrix(("x", "y"), ("x", "y"))
    centres = data["spectra"].obsm["spatial"]
    x, y, _ = (np.linalg.inv(matrix) @ np.c_[centres, np.ones(len(centres))].T).astype(int)
    image = data[name] if hasattr(data[name], "shape") else data[name]["scale0"]["image"]
    return image[0].to_numpy()[y, x]


@pytest.mark.parametrize("photo", ["slide.png", "Schnitt é.jpg", "slide.tif"])
def test_marks_on_the_photo_overlay_the_ion_image(tmp_path, mount, photo):
    folder = samples.slide(tmp_path, photo, size=(2300, 1100))
    dataset = msifs.open(folder, bins=9)
    for data in (
        spatialdata.read_zarr(mount(folder, "--bins", 9)),
        dataset.to_spatialdata(),
        spatialdata.read_zarr(dataset.materialize(tmp_path / "out.zarr")),
    ):
        (name,) = (name for name in data.images if name.startswith("optical_"))
        obs = data["spectra"].obs
        marked = dataset.ion_image(500)[obs.y, obs.x] > 0
        assert marked.sum() == len(samples.MARKS)
        np.testing.assert_array_equal(at_pixel_centres(data, name) > 200, marked)
        whole = Image.open(tmp_path / photo)
        np.testing.assert_array_equal(data[name]["scale0"]["image"].transpose("y", "x", "c"), whole)
        np.testing.assert_array_equal(data[name]["scale2"]["image"].transpose("y", "x", "c"), whole.reduce(2).reduce(2))
        areas = spatialdata.transform(data["areas"], to_coordinate_system="global")
        assert areas["name"].tolist() == list(samples.AREAS)
        np.testing.assert_array_equal(at_region := data["regions"].to_numpy()[obs.y, obs.x], obs.region_number + 1)
        assert shapely.contains_xy(areas.geometry[at_region].to_numpy(), data["spectra"].obsm["spatial"]).all()


@pytest.mark.parametrize(("region", "number"), [("GROSSHIRN LINKS", 0), (np.int32(1), 1), ("1", 1), ("2", 1)])
def test_a_region_is_cropped_to_and_stays_aligned(tmp_path, region, number):
    dataset = msifs.open(samples.slide(tmp_path), region=region, bins=9)
    left, top, right, bottom = list(samples.AREAS.values())[number]
    image = dataset.ion_image(400)
    np.testing.assert_array_equal(image, np.tile(np.arange(left, right + 1) + 1000 * number, (bottom - top + 1, 1)))
    np.testing.assert_array_equal(
        at_pixel_centres(dataset.to_spatialdata(), "optical_slide") > 200, dataset.ion_image(500).ravel() > 0
    )


def test_an_unknown_region_lists_the_known(tmp_path):
    with pytest.raises(msifs.OptionError, match=r"0 \(Großhirn links\), 1 \(2\)"):
        msifs.open(samples.slide(tmp_path), region="liver")


def test_an_alignment_that_cannot_be_confirmed_is_not_used(tmp_path):
    roomy = {name: np.add(box, [-2, -2, 2, 2]) for name, box in samples.AREAS.items()}
    dataset = msifs.open(samples.slide(tmp_path, areas=roomy), bins=9)
    assert "not aligned" in oracles.said(dataset)
    photo = dataset.to_spatialdata()["optical_slide"]
    assert list(spatialdata.transformations.get_transformation(photo, get_all=True)) == ["optical_slide"]


def test_opening_decodes_no_photo(tmp_path, monkeypatch):
    monkeypatch.setattr(Photo, "_decoded", property(lambda _: pytest.fail("decoded")))
    assert "optical_slide" in msifs.open(samples.slide(tmp_path), bins=9).to_spatialdata().images


@pytest.mark.parametrize("name", ["../secret.png", "{outside}", "link.png"])
def test_a_photo_outside_the_folder_is_never_served(tmp_path, name):
    folder, outside = samples.slide(tmp_path / "data"), tmp_path / "secret.png"
    (tmp_path / "data/slide.png").rename(outside)
    (tmp_path / "data/link.png").symlink_to(outside)
    sequence = tmp_path / "data/run.mis"
    sequence.write_bytes(sequence.read_bytes().replace(b"slide.png", name.format(outside=outside).encode()))
    dataset = msifs.open(folder, bins=9)
    assert sorted(dataset.to_spatialdata().images) == ["ions", "peaks", "tic"] and "not in the folder" in oracles.said(
        dataset
    )


def test_a_neighbours_sequence_is_not_taken(tmp_path):
    folder = samples.slide(tmp_path)
    (tmp_path / "run.mis").rename(tmp_path / "other.mis")
    assert msifs.open(folder).metadata["regions"] == {"0": "0", "1": "1"}


def test_all_276_real_spots_lie_in_their_areas(data):
    slide = mis.read(next((data / "fleximaging/vc-rugose-mis").iterdir()), [])
    text = next((data / "fleximaging/vc-rugose-spotlists").glob("*1mMTCA*")).read_text()
    lines = [line.split() for line in text.splitlines() if line.strip() and line[0] != "#"]
    x, y, region, _ = np.array([spots.parse(line[2]) for line in lines]).T
    photo = np.linalg.inv(slide.align(x, y, region)) @ [x, y, np.ones(276)]
    outlines = {area.name: shapely.Polygon(area.outline) for area in slide.areas}
    assert shapely.contains_xy([outlines[line[3]] for line in lines], *photo[:2]).all()
    to_stage = np.linalg.lstsq(np.c_[slide.teach_points[:, :2], np.ones(3)], slide.teach_points[:, 2:])[0]
    np.testing.assert_allclose(photo.T @ to_stage, [[float(each) for each in line[:2]] for line in lines], atol=2)
