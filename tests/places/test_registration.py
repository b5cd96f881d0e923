"""Registration against planted poses, and its way to every outlet."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import shapely
import spatialdata
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import msifs
from msifs.documents.photo import Photo
from msifs.documents.photo_tiles import stated_pixel_size
from tests.conftest import run
from tests.places.test_files import qupath
from tests.writers import stained

CUBE, PICTURE, MAP, ON = stained.made_up(1, (48, 64))
TO_PIXELS = np.diag([1 / 20, 1 / 20, 1])
pytestmark = pytest.mark.xdist_group("registration")


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """A source, its image, the true map, and the saved registration."""
    folder, (image, truth) = tmp_path_factory.mktemp("pair"), stained.posed(PICTURE, MAP, 1, light=True)
    source = stained.table(folder / "run/a.imzML", CUBE)
    image.save(folder / "scan.png")
    assert "parts of the section agree" in run("register", source, folder / "scan.png", folder / "r.json")
    return source, folder / "scan.png", truth, folder / "r.json"


def on_image(truth, points):
    return np.linalg.solve(truth, np.column_stack([points, np.ones(len(points))]).T)[:2].T


def test_the_real_bladder_on_a_slide_without_a_scale(data, tmp_path):
    cube, measured, mz = stained.real(data / "tissue/bladder")
    picture = np.asarray(Image.open(data / "tissue/bladder/stained.tif").convert("RGB"))
    image, truth = stained.posed(picture, stained.BLADDER_MAP, 5, light=True, others=[PICTURE])
    image.save(tmp_path / "a.jpg")
    found = msifs.open(
        stained.table(tmp_path / "a.imzML", cube, measured, mz), roi=shapely.box(900, 900, 1500, 1500)
    ).register(tmp_path / "a.jpg")
    assert found.confident and stained.miss(TO_PIXELS @ found.matrix, truth, measured) < 1.5


def test_another_tissue_is_refused_and_landmarks_are_the_way_on(pair, tmp_path):
    source, scan, truth, _ = pair
    Image.fromarray(stained.made_up(2, (48, 64))[1]).save(tmp_path / "other.png")
    assert "--landmarks" in run("register", source, tmp_path / "other.png", tmp_path / "a.json", code=1)
    assert (tmp_path / "a.png").exists() and not (tmp_path / "a.json").exists()
    assert "with confidence" in run("info", source, "--optical", tmp_path / "other.png", code=1)  # from the cache
    own = np.array([[5, 5], [60, 8], [50, 40], [9, 44], [30, 20], [20, 30]])
    marks = pd.DataFrame(np.hstack([on_image(truth, own), 20 * own]), columns=["image_x", "image_y", "x", "y"])
    marks.to_csv(tmp_path / "marks.csv", sep=";", decimal=",", index=False)
    found = (dataset := msifs.open(source)).register(scan, tmp_path / "marks.csv")
    assert found.confident and found.residuals.max() < 1e-6
    assert_allclose(TO_PIXELS @ found.matrix, truth, atol=1e-9)
    assert "in pixels" in dataset.register(scan, marks / [1, 1, 20, 20]).verdict
    marks.loc[4, "x"] += 300
    assert not (found := dataset.register(scan, marks)).confident and found.residuals.argmax() == 4
    assert "not confident" in msifs.open(source, optical=found).metadata["warnings"][0]


def test_regions_drawn_on_the_image_select_their_pixels(pair, tmp_path):
    source, scan, truth, saved = pair
    assert stained.miss(TO_PIXELS @ json.loads(saved.read_text())["matrix"], truth, ON) < 0.3
    drawn = qupath(
        tmp_path / "a.geojson", (shapely.Polygon(on_image(truth, [(20, 10), (40, 10), (40, 22), (20, 22)])), {})
    )
    for each in (scan, saved):
        shutil.copy(each, tmp_path)
    for options in {"optical": tmp_path / saved.name, "pixel_size": 50}, {"optical": scan}:
        assert_array_equal(msifs.open(source, roi=drawn, **options).to_anndata().X, CUBE[10:22, 20:40].reshape(240, -1))
    with pytest.raises(msifs.OptionError, match="64 x 48"):
        msifs.open(stained.table(tmp_path / "b.imzML", CUBE[1:]), optical=saved)


def test_spatialdata_plot_draws_it_aligned(pair, mount, tmp_path):
    import spatialdata_plot  # noqa: F401
    from matplotlib.figure import Figure

    source, _, _, saved = pair
    copy = msifs.open(source, optical=saved).materialize(tmp_path / "a.zarr")
    for store in mount(source, "--optical", saved), copy:
        axes = (figure := Figure((6.4, 4.8), dpi=10)).add_axes((0, 0, 1, 1))
        spatialdata.read_zarr(store).pl.render_images("optical_scan").pl.show("global", ax=axes, show=False)
        axes.set(xlim=(0, 1280), ylim=(960, 0), position=(0, 0, 1, 1))
        figure.savefig(tmp_path / "a.png", dpi=10)
        drawn = np.asarray(Image.open(tmp_path / "a.png"), float)
        assert np.corrcoef(drawn[..., 1][ON], np.asarray(Image.fromarray(PICTURE).reduce(4))[..., 1][ON])[0, 1] > 0.6
    figure = msifs.open(source, optical=saved).plot(300 + 23.137 * 9, photo=True)
    assert_array_equal(figure.axes[0].images[0].get_array().mask, CUBE[..., 9] == 0)


def test_visium_spots_get_their_means(pair, tmp_path):
    source, scan, truth, _ = pair
    (folder := tmp_path / "spatial").mkdir()
    shutil.copy(scan, folder / "tissue_hires_image.png")
    own = np.array([(20 + 5 * column, 14 + 5 * row) for row in range(4) for column in range(5)])
    diameter = 2.75 / np.sqrt(abs(np.linalg.det(truth))) * 8
    (folder / "scalefactors_json.json").write_text(
        json.dumps({"tissue_hires_scalef": 1 / 8, "spot_diameter_fullres": diameter})
    )
    rows = [f"AAC{at}-1,1,0,0,{v:.0f},{u:.0f}\n" for at, (u, v) in enumerate(8 * on_image(truth, own))]
    (folder / "tissue_positions_list.csv").write_text("".join(rows))
    table, dataset = msifs.open(source, optical=folder).aggregate(folder), msifs.open(source)
    assert table.obs_names[7] == "AAC7-1"
    assert_allclose(table.obsm["spatial"], 20 * own, atol=5)
    assert_allclose(table.X[7].sum(), dataset.aggregate(shapely.Point(20 * own[7]).buffer(27.5)).X.sum(), 0.03)
    with pytest.raises(msifs.OptionError, match="--optical"):
        dataset.aggregate(folder)


@pytest.mark.parametrize("kind", ["svs", "ome", "planes"])
def test_a_pyramid_is_read_by_level_and_tile(tmp_path, kind):
    full, path = (
        np.asarray(Image.fromarray(PICTURE).resize((2200, 1500))),
        tmp_path / ("a.svs" if kind == "svs" else "a.ome.tif"),
    )
    levels, how = [full, full[::4, ::4] // 2], {"tile": (256, 256), "compression": "jpeg" if kind == "svs" else "zlib"}
    with tifffile.TiffWriter(path) as file:
        if kind == "svs":
            file.write(full, description="Aperio Image Library v12\n2200x1500|MPP = 0.5", metadata=None, **how)
            file.write(full[::30, ::30], metadata=None)
            file.write(levels[1], metadata=None, **how)
        else:
            stored = levels if kind == "ome" else [np.moveaxis(each, 2, 0) for each in levels]
            how["photometric"] = "rgb" if kind == "ome" else "minisblack"
            size = {"PhysicalSizeX": 500, "PhysicalSizeXUnit": "nm", "axes": "YXS" if kind == "ome" else "CYX"}
            file.write(stored[0], subifds=1, metadata=size, **how)
            file.write(stored[1], subfiletype=1, **how)
    photo = Photo(path)
    assert stated_pixel_size(path) == 0.5 and photo.levels == [(1500, 2200), (375, 550)]
    for level, values in enumerate(levels):
        found = photo.read(level, np.s_[0:3, 200:370, 250:549])
        assert np.abs(np.moveaxis(found, 0, 2) - values[200:370, 250:549].astype(int)).mean() <= 2 * (kind == "svs")
