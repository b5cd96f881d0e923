import os
import signal
import subprocess
import sys

import dask.array
import numpy as np
import pytest
import spatialdata
import zarr

import msifs
from msifs.outlets.copy import spill
from msifs.outlets.copy import writer as copy_writer
from msifs.tree import arrays, tables
from tests import oracles
from tests.conftest import run
from tests.writers import samples


def contents(store):
    found = zarr.open_group(store, mode="r")
    paths = [file.parent.relative_to(store).as_posix() for file in store.rglob("zarr.json") if file.parent != store]
    return {path: np.asarray(found[path][...]).tolist() for path in paths if isinstance(found[path], zarr.Array)}


@pytest.mark.parametrize("writer", [samples.tsf, samples.continuous, samples.flex])
def test_many_runs_and_shards_give_what_one_does(tmp_path, monkeypatch, writer):
    path, _ = writer(tmp_path)
    options = {"bins": 400} if writer is samples.tsf else {}
    one = msifs.open(path, **options).materialize(tmp_path / "one.zarr")
    monkeypatch.setattr(spill, "_RUN_VALUES", 700)
    monkeypatch.setattr(spill, "_BAND_VALUES", 100)
    monkeypatch.setattr(spill, "_SLAB_BYTES", 1500)
    monkeypatch.setattr(copy_writer, "_SHARD_BYTES", 1000)
    for module in (arrays, tables, msifs.tree.images):
        monkeypatch.setattr(module, "CHUNK_BYTES", 400)
    many = msifs.open(path, **options).materialize(tmp_path / "many.zarr")
    np.testing.assert_equal(contents(many), contents(one))
    matrix = zarr.open(many / "tables/spectra/X", mode="r")
    assert isinstance(matrix, zarr.Array) == (writer is not samples.tsf)
    cube = oracles.array(many, "images/ions/s0")
    assert cube.nchunks > 3 * len([file for file in (many / "images/ions/s0/c").rglob("*") if file.is_file()]) > 3


def test_indices_widen_past_31_bits(tmp_path, monkeypatch):
    assert (tables.index_type(2**31 - 1), tables.index_type(2**31)) == (np.int32, np.int64)
    dataset = msifs.open(samples.tsf(tmp_path)[0], bins=400)
    narrow = dataset.materialize(tmp_path / "narrow.zarr")
    monkeypatch.setattr(tables, "index_type", lambda _: np.dtype(np.int64))
    wide = dataset.materialize(tmp_path / "wide.zarr")
    assert oracles.array(wide, "tables/spectra/X/indptr").dtype == np.int64 and contents(wide) == contents(narrow)


def test_a_mostly_empty_cube_is_left_out_unless_forced(tissue, tmp_path, monkeypatch):
    assert "--ions" in run("materialize", tissue, tmp_path / "a.zarr", "--shapes")
    data = spatialdata.read_zarr(tmp_path / "a.zarr")
    assert sorted(os.listdir(tmp_path / "a.zarr")) == ["arrays", "images", "labels", "shapes", "tables", "zarr.json"]
    assert sorted(data.images) == ["peaks", "tic"] and data["spectra"].X.format == "csc"
    assert oracles.report(tmp_path / "a.zarr")["layout_version"] == 1
    squares = spatialdata.transform(data["pixel_shapes"], to_coordinate_system="global")
    np.testing.assert_allclose(squares.centroid.get_coordinates(), data["spectra"].obsm["spatial"])
    assert squares.index.tolist() == data["spectra"].obs.instance_id.tolist()
    monkeypatch.setattr(copy_writer, "_CUBE_CELLS", 0)
    dataset = msifs.open(samples.tsf(tmp_path)[0], bins=9000)
    assert not (dataset.materialize(tmp_path / "b.zarr") / "images/ions").exists()
    forced = oracles.array(dataset.materialize(tmp_path / "c.zarr", ions=True), "images/ions/s0")
    np.testing.assert_array_equal(forced[:], oracles.array(dataset.store, "images/ions/s0")[:])


def test_only_a_store_is_overwritten_and_only_when_asked(tmp_path, mount):
    path, _ = samples.tsf(tmp_path / "data")
    dataset, point = msifs.open(path, bins=3), mount(path)
    store = dataset.materialize(tmp_path / "a.zarr")
    (tmp_path / "thesis.zarr").mkdir()
    (tmp_path / "thesis.zarr/thesis.tex").write_text("mine")
    (tmp_path / "data/zarr.json").write_text("{}")
    (tmp_path / "link").symlink_to(path)
    before = oracles.snapshot(tmp_path)
    with pytest.raises(msifs.OutputError, match="--overwrite"):
        dataset.materialize(store)
    refusals = {
        "thesis.zarr": "no Zarr store",
        "thesis.zarr/thesis.tex": "no Zarr store",
        "data/run.d/out.zarr": "inside the source",
        "link/out.zarr": "inside the source",
        "data": "holds the source",
        point: "a mount",
        point / "out.zarr": "inside a mount",
    }
    for target, cause in refusals.items():
        with pytest.raises(msifs.OutputError, match=cause):
            dataset.materialize(tmp_path / target, overwrite=True)
    assert oracles.snapshot(tmp_path) == before


@pytest.mark.long
def test_a_cluster_gives_the_same_even_when_a_worker_dies(tissue, tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    def die_at_the_first_task():
        from msifs.outlets.copy.writer import CopyWriter

        CopyWriter.write_run = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
        return os.getpid()

    dataset = msifs.open(tissue, bins=2000, memory="32MB")
    local = contents(dataset.materialize(tmp_path / "local.zarr"))
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_port": 0,
    }
    with LocalCluster(**settings) as cluster, Client(cluster, set_as_default=False) as client:
        victims, options = client.run(die_at_the_first_task), ["--bins", 2000, "--memory", "32MB"]
        run("materialize", tissue, tmp_path / "cluster.zarr", *options, "--scheduler", cluster.scheduler_address)
        assert contents(tmp_path / "cluster.zarr") == local
        assert set(client.run(os.getpid).values()) != set(victims.values())
        cube = dask.array.from_zarr(dataset.store, "images/ions/s0")
        assert client.compute(cube).result().tolist() == local["images/ions/s0"]


def test_it_needs_no_fuse_and_nothing_that_only_posix_has(tmp_path):
    path, truth = samples.tsf(tmp_path)
    code = """
import os, sys
import numba, platformdirs, psutil, zarr  # these choose their own ways by platform
for name in ("pread", "preadv", "getuid", "geteuid", "sched_getaffinity", "memfd_create", "fork"):
    delattr(os, name)
os.process_cpu_count = os.cpu_count
sys.modules.update(mfusepy=None)
from msifs.base import system
system.CAN_SCATTER = False
from msifs.app.cli import main
main(["info", sys.argv[1]], standalone_mode=False)
main(["materialize", *sys.argv[1:], "--bins", "9"])
"""
    subprocess.run([sys.executable, "-c", code, path, tmp_path / "out.zarr"], check=True)
    np.testing.assert_array_equal(
        oracles.array(tmp_path / "out.zarr", "images/ions/s0")[:].sum(0), oracles.window(truth, 0, 1e4)
    )


@pytest.mark.parametrize("targets", [None, "mz,name,ppm\n885.5499,PI 38:4,3\n834.5291,,40\n"])
def test_a_copy_says_what_its_peaks_sum(tissue, tmp_path, targets):
    from pyimzml.ImzMLParser import ImzMLParser

    from msifs.app.napari.copies import Copy

    (tmp_path / "targets.csv").write_text(targets or "")
    with msifs.open(tissue, bins=50, targets=targets and tmp_path / "targets.csv") as dataset:
        store = dataset.materialize(tmp_path / "a.zarr")
    windows = zarr.open_group(store / "images/peaks", mode="r").attrs["msifs"]["windows"]
    bounds = list(zip(windows["mz_low"], windows["mz_high"], strict=True))
    with ImzMLParser(str(tissue)) as parser:
        mz, intensity = map(np.concatenate, zip(*map(parser.getspectrum, range(len(parser.coordinates))), strict=True))
    expected = [intensity[(low <= mz) & (mz <= high)].sum(dtype="f8") for low, high in bounds]
    np.testing.assert_allclose(oracles.array(store, "images/peaks/s0")[:].sum((1, 2), dtype="f8"), expected, 1e-6)
    assert [(each.low, each.high) for each in Copy(store).peaks] == bounds and min(expected) > 0
