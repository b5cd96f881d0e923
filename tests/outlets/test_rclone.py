"""Mounts that rclone makes: of our server, and of a source's."""

import os
import re
import signal
import subprocess

import psutil
import pytest
import spatialdata
import tifffile
from numpy.testing import assert_array_equal

import msifs
from msifs.outlets.fuse import mounts
from tests import oracles
from tests.conftest import program, run
from tests.outlets.test_http import CUBE, write


@pytest.fixture(autouse=True)
def rclone(fuse):
    return program("rclone")


def test_it_is_a_mount_like_any_other(tmp_path, mount):
    point = mount(write(tmp_path / "a.imzML"), "--via", "rclone", "--bins", 50)
    data = spatialdata.read_zarr(point)
    assert_array_equal(data["peaks"], CUBE)
    assert_array_equal(data["ions"].sum("c"), CUBE.sum(0))
    assert f"{point}: mounted" in run("status") and "query/" in mount.printed
    with pytest.raises(OSError, match="Read-only"):
        (point / "new").write_text("")
    state = mounts.status(point)
    assert "127.0.0.1" not in " ".join(psutil.Process(state["rclone"]["pid"]).cmdline())
    run("unmount", point)
    oracles.eventually(lambda: not mounts._process(state["rclone"]) and not mounts._process(state))
    assert point not in mounts.points() and not point.exists()


@pytest.mark.parametrize("fault", ["killed", "cut"])
def test_a_fault_is_an_error_and_never_zeros(tmp_path, mount, fault):
    point = mount(write(tmp_path / "a.imzML"), "--via", "rclone", "--bins", 50)
    unlisted, listed = (oracles.array(point, f"images/{name}/s0") for name in ("peaks", "ions"))
    os.listdir(point / "images/ions/s0/c/0/0")
    if fault == "killed":
        os.kill(mounts.status(point)["pid"], signal.SIGKILL)
        oracles.eventually(lambda: f"{point}: dead" in run("status"))
    else:
        os.truncate(tmp_path / "a.ibd", 20)
    for array in unlisted, listed:
        with pytest.raises(OSError, match="Input/output"):
            array[:]
    if fault == "cut":
        oracles.eventually(lambda: "was cut" in run("status"))
    run("unmount", point)
    assert point not in mounts.points()


def test_it_stands_in_for_fuse_and_says_how_to_get_it(tmp_path, mount, monkeypatch):
    monkeypatch.setenv("FUSE_LIBRARY_PATH", "absent.so")
    path = write(tmp_path / "a.imzML")
    assert mounts.status(point := mount(path))["via"] == "rclone"
    assert_array_equal(oracles.array(point, "images/peaks/s0"), CUBE)
    assert "FUSE is missing" in run("mount", path, tmp_path / "b", "--via", "fuse", code=1)
    with monkeypatch.context() as patch:
        patch.setenv("PATH", str(tmp_path))
        assert "apt-get install rclone" in run("mount", path, tmp_path / "b", "--via", "rclone", code=1)


def test_a_url_is_refused_with_a_line_that_works(tmp_path):
    with msifs.open(write(tmp_path / "a b.imzML")) as dataset, dataset.serve("imzml") as url:
        said = run("info", f"{url}/a%20b.imzML", code=1)
        with pytest.raises(msifs.SourceError, match="is a URL.*:s3,env_auth:bucket/runs"):
            msifs.open("s3://bucket/runs/a.d")
        assert said.endswith("name 'remote/a b.imzML'\n")
        line = re.search("`(.*)`", said)[1]
        subprocess.run(line, shell=True, cwd=tmp_path, check=True, env=os.environ | {"RCLONE_CONFIG": os.devnull})
        try:
            oracles.eventually((tmp_path / "remote").is_mount)
            run("image", "remote/a b.imzML", 478.3292, "a.tif", cwd=tmp_path)
        finally:
            assert mounts.detach(tmp_path / "remote", lazily=True) is None
    assert_array_equal(tifffile.imread(tmp_path / "a.tif"), CUBE[1])
