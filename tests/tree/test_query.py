import errno
import os

import numpy as np
import pytest
import tifffile
from PIL import Image

import msifs
from msifs.outlets.fuse import mounts
from tests import oracles
from tests.conftest import run
from tests.writers import samples


def test_windows_and_pixels_are_files(tmp_path, mount):
    path, truth = samples.processed(tmp_path)
    query, dataset = mount(path) / "query", msifs.open(path)
    assert sorted(os.listdir(query)) == ["README.txt", "zarr.json"]
    mz = float(truth[2, 1][0][5])
    for name, window in ((f"{mz}+-10ppm", {"ppm": 10}), ("600+-80.5Da", {"da": 80.5}), (f"{mz}", {})):
        expected = dataset.ion_image(float(name.split("+")[0]), **window)
        assert expected.any()
        np.testing.assert_array_equal(tifffile.imread(query / f"{name}.tif"), expected)
        np.testing.assert_array_equal(oracles.array(query / f"{name}.zarr", "s0")[0], expected)
    np.testing.assert_array_equal(dataset.ion_image(600, da=80.5), oracles.window(truth, 519.5, 680.5))
    with tifffile.TiffFile(query / "600+-80.5Da.tif") as file:
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
    assert (pixels["PhysicalSizeX"], pixels["PhysicalSizeY"], pixels["PhysicalSizeXUnit"]) == (20, 30, "µm")
    np.testing.assert_array_equal(np.loadtxt(query / "x2_y1.csv", delimiter=",", skiprows=1).T, truth[2, 1])

    for name in (
        "x0_y0.csv",
        "x9_y1.csv",
        "600+-5.tif",
        "0+-5ppm.tif",
        "nan+-5ppm.tif",
        "600+--5ppm.png",
        "600+-5ppm.jpg",
    ):
        assert not (query / name).exists()
    with pytest.raises(OSError) as refusal:
        (query / ("1" * 200 + "+-5ppm.tif")).stat()
    assert refusal.value.errno == errno.ENAMETOOLONG


@pytest.mark.usefixtures("fresh")
def test_the_picture_clips_hot_spots_and_equals_the_commands(tissue, tmp_path, mount):
    point, dataset = mount(tissue), msifs.open(tissue)
    run("image", tissue, 885.5499, tmp_path / "a.png", "--ppm", 10)
    assert (tmp_path / "a.png").read_bytes() == (point / "query/885.5499+-10ppm.png").read_bytes()
    picture, values = np.array(Image.open(tmp_path / "a.png")), dataset.ion_image(885.5499, 10)
    np.testing.assert_array_equal(picture[..., 3], 255 * dataset.measured)
    assert (picture[values >= np.percentile(values[values > 0], 99)] == [253, 231, 36, 255]).all()
    green = picture[dataset.measured][np.argsort(values[dataset.measured]), 1].astype(int)
    assert (np.diff(green) >= 0).all() and green[0] < 20
    assert "exists" in run("image", tissue, 885.5499, tmp_path / "a.png", code=1)
    assert "inside the source" in run("image", samples.tsf(tmp_path)[0], 500, tmp_path / "run.d/a.png", code=1)


def test_a_study_opens_each_dataset_when_it_is_entered(tmp_path, mount):
    import spatialdata

    _, truth = samples.tsf(tmp_path / "day 1/deep/er")
    samples.processed(tmp_path / "day 2")
    for number in range(198):
        (tmp_path / f"day 2/broken{number}.imzML").write_text("<mzML")
    point = mount(tmp_path, "--bins", 20, "--memory", "32MB")
    names = {"day 1_deep_er_run.zarr", "day 2_run.zarr"}
    assert {each.name for each in point.iterdir() if each.is_dir()} == names | {f"broken{n}.zarr" for n in range(198)}
    assert mounts.status(point)["datasets"] == mounts.status(point)["errors"] == []
    with pytest.raises(OSError, match="Input/output"):
        os.listdir(point / "broken7.zarr")
    assert "broken7.imzML: is not valid XML" in run("status")
    for name in names:
        np.testing.assert_array_equal(
            spatialdata.read_zarr(point / name)["ions"].sum("c"), oracles.window(truth, 0, 1e4)
        )


def test_a_study_drops_datasets_to_stay_in_budget_and_notices_changes(tmp_path):
    from msifs.base.budget import Budget
    from msifs.base.options import Options
    from msifs.readers.detect import find_all
    from msifs.tree.study_folder import StudyFolder

    for name in range(9):
        samples.tsf(tmp_path / str(name))
    study = StudyFolder(find_all(tmp_path), Options(), Budget(32 * 10**6))
    first = [study.find(f"{name}/images/tic/s0/c/0/0/0").read() for name in study.names()]
    os.utime(tmp_path / "1/run.d/analysis.tsf_bin")
    assert study.find("0_run.zarr/images/tic/s0/c/0/0/0").read() == first[0]
    with pytest.raises(msifs.SourceError, match="has changed since it was first opened"):
        study.find("1_run.zarr/zarr.json")
