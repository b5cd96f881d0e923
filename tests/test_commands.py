"""Every command that needs no driver, by value. CI runs this on Windows too."""

import json
import os

import anndata
import numpy as np
import pandas as pd
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import msifs
from tests import oracles
from tests.conftest import run
from tests.release import public
from tests.writers import ions


def test_each_writes_its_file_and_lets_go_of_it(tmp_path):
    counts, source = ions.tdf(tmp_path / "größe.d", [(500.0, 20, 400), (760.585, 30, 300)]), tmp_path / "größe.d"
    (out := tmp_path / "out").mkdir()
    exports = [["export", out / f"table.{suffix}"] for suffix in ("csv", "parquet", "h5ad", "ome.tif", "imzML", "hdf")]
    others = [["points", out / "points.csv"], ["points", out / "points.parquet"], ["peaks", out / "peaks.csv"]]
    others += [["image", 500, out / "ion.tif"], ["plot", 500, out / "ion.png"], ["report", out / "report.html"]]
    others += [["materialize", out / "copy.zarr", "--bins", 20], ["info", "--csv", out / "obs.csv"]]
    for name, *arguments in 2 * [*exports, *others]:
        public.command(name, source, *arguments, "--overwrite")
    tables = [
        read(out / f"table.{kind}").iloc[:, -2:] for read, kind in ((pd.read_csv, "csv"), (pd.read_parquet, "parquet"))
    ]
    tables += [anndata.read_h5ad(out / "table.h5ad").X, tifffile.imread(out / "table.ome.tif").reshape(2, -1).T]
    for table in tables:
        assert_allclose(np.sum(table, axis=0), counts.sum(axis=0), 0.05)
    for points in pd.read_csv(out / "points.csv"), pd.read_parquet(out / "points.parquet"):
        assert points["intensity"].sum() == counts.sum()
    assert_allclose(pd.read_csv(out / "peaks.csv")["mz"], [500, 760.585], 2e-6)
    assert_allclose(tifffile.imread(out / "ion.tif").ravel(), counts[:, 0], 0.02)
    assert_array_equal(oracles.array(out / "copy.zarr", "images/tic/s0")[:].ravel(), counts.sum(axis=1))
    with msifs.open(out / "table.imzML") as again:
        assert_array_equal(again.ion_image(600, da=500).ravel(), counts.sum(axis=1))
    assert "größe" in (out / "report.html").read_text("utf-8") and len(pd.read_csv(out / "obs.csv")) == len(counts)
    assert not [name for name in os.listdir(out) if name.startswith(".")]
    assert isinstance(json.loads(public.command("status", "--json")), list) and "Freed" in public.command(
        "cache", "--clear"
    )
    source.rename(tmp_path / "moved.d")


def test_the_demo_where_nothing_can_mount(tmp_path, monkeypatch):
    monkeypatch.setenv("FUSE_LIBRARY_PATH", "absent.so")
    monkeypatch.setenv("PATH", os.environ["PATH"] if os.name == "nt" else str(tmp_path))
    printed = run("demo", tmp_path / "demo")
    assert "without a mount" in printed and "needs rclone" in printed and "'peaks': DataArray[cyx] (48, " in printed
    with Image.open(tmp_path / "demo/demo.png") as picture:
        assert len(picture.getcolors(10**6)) > 200
