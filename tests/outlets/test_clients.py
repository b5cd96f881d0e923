"""The real clients, on real mounts."""

import errno
import os
import pickle
import subprocess
import sys
from pathlib import Path

import anndata
import numpy as np
import pytest
import spatialdata
import xarray
import zarr

import msifs
from msifs.outlets.fuse import mounts
from tests import oracles
from tests.conftest import run
from tests.writers import imzml, samples, timstof


@pytest.mark.parametrize(
    ("writer", "options"),
    [
        (samples.processed, {"bins": 3000}),
        (samples.continuous, {}),
        (samples.tdf, {"bins": 500, "normalize": "tic"}),
        (samples.flex, {"dtype": "float64"}),
    ],
    ids=["processed", "continuous", "tdf", "flex"],
)
def test_every_view_and_outlet_holds_identical_values(tmp_path, mount, writer, options):
    path, truth = writer(tmp_path / "source")
    if writer is not samples.tdf:  # the others are all noise, and have no peaks of their own
        (tmp_path / "targets.csv").write_text(f"mz,Da\n{truth[2, 1][0][5]},3\n{truth[3, 1][0][9]},0.5\n")
        options = options | {"targets": tmp_path / "targets.csv"}
    dataset = msifs.open(path, **options)
    point = mount(path, *(part for name, value in options.items() for part in (f"--{name}", value)))
    cube = oracles.array(point, "images/ions/s0")[:]
    np.testing.assert_allclose(
        cube.sum(0),
        oracles.window(truth, 0, 1e9) > 0 if "normalize" in options else oracles.window(truth, 0, 1e9),
        1e-5,
    )
    subprocess.run(["cp", "-r", point, tmp_path / "cp.zarr"], check=True)
    spatialdata.read_zarr(point).write(tmp_path / "written.zarr")
    stores = [point, tmp_path / "cp.zarr", dataset.materialize(tmp_path / "copy.zarr")]
    peaks = oracles.array(point, "images/peaks/s0")[:]
    assert peaks.any()
    for data in [*map(spatialdata.read_zarr, [*stores, tmp_path / "written.zarr"]), dataset.to_spatialdata()]:
        table = data["spectra"]
        assert list(zip(table.obs.x, table.obs.y, strict=True)) == samples.PLACES
        np.testing.assert_array_equal(data["ions"], cube, strict=False)
        np.testing.assert_array_equal(data["peaks"], peaks)
        np.testing.assert_array_equal(data["tic"][0], oracles.window(truth, 0, 1e9))
        np.testing.assert_array_equal(oracles.dense(table.X), cube[:, table.obs.y, table.obs.x].T, strict=True)
        np.testing.assert_array_equal(data["pixels"].to_numpy()[table.obs.y, table.obs.x], np.arange(1, 14))
        np.testing.assert_array_equal(table.var["mz"], dataset.mz)
        np.testing.assert_allclose(data["ions"].c.astype(float), dataset.mz, atol=1e-4)
    mean = sum(row.astype(float) for row in oracles.dense(table.X)) / len(truth)
    for store in [*stores, dataset.store]:
        np.testing.assert_array_equal(oracles.array(store, "arrays/mean_spectrum")[:], mean)
    for store in (point, dataset.store):
        spectra = xarray.open_zarr(store, group="arrays", consolidated=False)["spectra"]
        np.testing.assert_array_equal(spectra.transpose("mz", "y", "x"), cube)


def test_plotting_and_a_bounding_box_query(tmp_path, mount):
    import matplotlib

    matplotlib.use("agg")
    import spatialdata_plot  # noqa: F401
    from matplotlib import pyplot

    path, truth = samples.continuous(tmp_path)
    data = spatialdata.read_zarr(mount(path))
    expected = oracles.window(truth, 350, 350)
    figure, axes = pyplot.subplots()
    data.pl.render_images("ions", channel="350.0000", cmap="gray").pl.show("global", ax=axes, colorbar=False)
    figure.canvas.draw()
    canvas = np.asarray(figure.canvas.buffer_rgba())[::-1, :, 0]
    # At a quarter of each pixel, as some versions draw images half a pixel up and left.
    drawn = [canvas[tuple(axes.transData.transform([20 * x + 5, 30 * y + 7]).astype(int)[::-1])] for x, y in truth]
    np.testing.assert_allclose(drawn, [255 * expected[y, x] / expected.max() for x, y in truth], atol=2)
    pyplot.close(figure)
    part = spatialdata.bounding_box_query(data, ("x", "y"), [20, 30], [80, 90], "global")
    np.testing.assert_array_equal(part["ions"].sel(c="350.0000"), expected[1:3, 1:4])
    assert list(zip(part["spectra"].obs.x, part["spectra"].obs.y, strict=True)) == [
        (x, y) for y in (1, 2) for x in (1, 2, 3)
    ]


def test_a_large_dataset_opens_without_being_read(tmp_path, mount):
    index = np.sort(np.random.default_rng(0).uniform(3000, 240_000, 4000))
    with timstof.Run(tmp_path / "large.d", "tsf") as written:
        for number in range(5100):
            written.add_tsf(number % 85, number // 85, index, np.full(len(index), number))
    point = mount(written.folder)
    assert "without X" in mount.printed and "to_anndata()" in mount.printed

    def decoded():
        return mounts.status(point)["datasets"][0]["spectra_decoded"]

    data = spatialdata.read_zarr(point)
    assert data["spectra"].X is None and data["spectra"].shape == (5100, 313_723)
    assert oracles.array(point, "arrays/spectra")[10, 3].sum() == 853 * len(index)
    subprocess.run(
        ["ls", "-l", point / "anndata/X", point / "query/500+-5ppm.tif", point / "query/500.png"], check=True
    )
    oracles.eventually(lambda: decoded() > 256)  # the server reports twice a second
    assert decoded() == 256 + 1  # the sample, and that spectrum
    matrix = anndata.io.sparse_dataset(zarr.open_group(point / "anndata/X", mode="r"))
    assert matrix[4000].sum() == 4000 * len(index)


def test_anndatas_lazy_reader_gets_the_full_table(tmp_path, mount):
    path, truth = samples.processed(tmp_path)
    point = mount(path, "--table", "none", "--bins", 50)
    assert spatialdata.read_zarr(point)["spectra"].X is None
    table = anndata.experimental.read_lazy(zarr.open_group(point / "anndata", mode="r"))
    axis = oracles.report(point)["metadata"]["axis"]
    np.testing.assert_array_equal(
        table.X.compute().toarray(), [oracles.on_law(*truth[at], axis) for at in samples.PLACES]
    )


def test_three_dimensions(tmp_path, mount):
    spectra = [imzml.Spectrum(x, y, [100.0 + x], [100 * z + 10 * y + x], z) for z, y, x in np.ndindex(2, 3, 4)]
    path = imzml.write(tmp_path / "a.imzML", spectra)
    expected = np.fromfunction(lambda z, y, x: 100 * z + 10 * y + x, (2, 3, 4))
    point = mount(path, "--bins", 5, "--z-spacing", 7)
    for store in (point, msifs.open(path, bins=5, z_spacing=7).materialize(tmp_path / "out.zarr", shapes=True)):
        data = spatialdata.read_zarr(store)
        np.testing.assert_array_equal(data["ions"].sum("c"), expected)
        assert spatialdata.get_extent(data["pixels"]) == {"x": (0, 80), "y": (0, 90), "z": (0, 14)}
    np.testing.assert_array_equal(oracles.array(point, "arrays/spectra")[:].sum(-1), expected)
    assert (point / "query/x3_y2_z1.csv").read_text() == "mz,intensity\n103.0,123.0\n"


def test_either_libfuse_serves_and_refuses_writes(tmp_path, mount, libfuse):
    path, truth = samples.tsf(tmp_path)
    point = mount(path, "--bins", 70)
    assert f"libfuse {libfuse}" in mounts.state_file(point, ".log").read_text()
    np.testing.assert_array_equal(spatialdata.read_zarr(point)["ions"].sum("c"), oracles.window(truth, 0, 1e4))
    file = point / "zarr.json"
    for change in (
        file.unlink,
        (point / "new").mkdir,
        (point / "new").touch,
        lambda: file.open("r+"),
        lambda: file.chmod(0o777),
        lambda: file.rename(point / "b"),
    ):
        with pytest.raises(OSError) as refusal:
            change()
        assert refusal.value.errno == errno.EROFS
    assert not any((point / "images/ions/s0/c" / name).exists() for name in ("1", "00", "-1", "0/0/0/0", "²"))
    os.truncate(path / "analysis.tsf_bin", 100)
    with pytest.raises(OSError, match="Input/output"):
        oracles.array(point, "arrays/spectra")[1, 1]
    run("unmount", point)
    assert not point.exists()


def test_the_store_is_read_only_lists_its_keys_and_pickles(tmp_path):
    from zarr.core.sync import collect_aiterator

    path, truth = samples.processed(tmp_path)
    with msifs.open(path, bins=7) as dataset:
        with pytest.raises(ValueError, match="read-only|read only"):
            zarr.open_array(dataset.store, path="arrays/mz", mode="r+")[0] = 1
        assert set(collect_aiterator(dataset.store.list_prefix("arrays/mz/"))) == {
            "arrays/mz/zarr.json",
            "arrays/mz/c/0",
        }
        pickled, cube = pickle.dumps(dataset.store), oracles.array(dataset.store, "images/ions/s0")
    assert cube[:].sum() == oracles.window(truth, 0, 1e4).sum()
    with pytest.raises(msifs.MsifsError, match="was closed"):
        dataset.spectrum(1, 1)
    code = "import pickle, sys, zarr\n"
    code += "print(zarr.open_array(pickle.load(sys.stdin.buffer), path='images/ions/s0', mode='r')[:].sum())"
    total = subprocess.run([sys.executable, "-c", code], input=pickled, capture_output=True, check=True).stdout
    assert float(total) == oracles.window(truth, 0, 1e4).sum()
    samples.processed(tmp_path, types={"intensity": "<f8"})
    assert b"has changed" in subprocess.run([sys.executable, "-c", code], input=pickled, capture_output=True).stderr


def test_a_forked_process_can_use_its_parents_dataset(tmp_path):
    path, truth = samples.processed(tmp_path)
    code = """
import multiprocessing, sys, msifs, zarr
dataset = msifs.open(sys.argv[1])
def total(da):
    return zarr.open_array(dataset.store, path=f"query/500+-{da}Da.zarr/s0", mode="r")[:].sum()
total(1)
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(total, [100]).get())
"""
    total = subprocess.run([sys.executable, "-c", code, path], capture_output=True, check=True).stdout
    assert float(total) == oracles.window(truth, 400, 600).sum()


def test_a_dataset_mounts_itself(tmp_path, fuse):
    path, truth = samples.processed(tmp_path)
    with msifs.open(path, bins=7, pixel_size=3) as dataset, dataset.mount(tmp_path / "new/point") as point:
        np.testing.assert_array_equal(oracles.array(point, "images/ions/s0")[:].sum(0), oracles.window(truth, 0, 1e4))
        maps = Path(f"/proc/{mounts.status(point)['pid']}/maps").read_text()
        assert "numpy" in maps and "pandas" not in maps  # so neither is spatialdata there
    assert point not in mounts.points()
