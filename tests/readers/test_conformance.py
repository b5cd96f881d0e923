"""What every reader owes. To check a new one, add a writer to `samples.OTHERS`."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import msifs
from msifs.base.options import Options
from msifs.readers import detect
from tests import oracles
from tests.writers import samples

TABLES = ".csv", ".parquet", ".h5ad", ".txt"


@pytest.fixture(params=samples.ALL + samples.OTHERS, ids=lambda writer: writer.__name__)
def sample(request, tmp_path):
    return request.param(tmp_path / "Maus Gehirn é #1%")


def parts(batch):
    return [(batch.mz[a:b], batch.intensity[a:b]) for a, b in zip(batch.offsets, batch.offsets[1:], strict=False)]


def test_batches_hold_what_was_written_in_the_order_asked(sample):
    path, truth = sample
    reader = pickle.loads(pickle.dumps(detect.find_one(path))).open(Options())  # as a worker gets it
    about = reader.description
    order = np.r_[np.random.default_rng(0).permutation(len(truth)), 2, 2]
    batch = reader.read(order)
    assert (batch.offsets.dtype, batch.mz.dtype, batch.intensity.dtype) == (np.int64, np.float64, np.float64)
    for spectrum, (mz, intensity) in zip(order, parts(batch), strict=True):
        expected = truth[about.x[spectrum] - about.x.min(), about.y[spectrum] - about.y.min()]
        np.testing.assert_allclose(mz, expected[0], rtol=1e-11)
        np.testing.assert_array_equal(intensity, expected[1])
        assert len(mz) <= about.points[spectrum]
        assert about.shared_mz is None or np.array_equal(about.shared_mz, mz)
    assert len(reader.read(order[:0]).mz) == 0
    json.dumps(about.metadata(), allow_nan=False)
    assert all(len(column) == len(truth) for column in about.columns().values())


def test_slices_and_threads_give_the_same_points(sample):
    path, truth = sample
    reader = detect.find_one(path).open(Options())
    every = np.arange(len(truth))
    whole = parts(reader.read(every))
    with ThreadPoolExecutor(8) as pool:
        for spectrum, batch in zip(np.tile(every, 8), pool.map(reader.read, np.tile(every, 8)[:, None]), strict=True):
            np.testing.assert_array_equal(parts(batch)[0], whole[spectrum])
    if reader.description.sliceable:
        for spectrum, part in enumerate(parts(reader.read_slices(every, every, 2 * every))):
            np.testing.assert_array_equal(part, np.array(whole[spectrum])[:, spectrum : 2 * spectrum])


def test_it_is_found_from_its_parent_and_from_each_of_its_files(sample):
    path, _ = sample
    if path.suffix in TABLES:
        with pytest.raises(msifs.SourceError, match="no dataset found"):
            detect.find_one(path.parent)
        return
    for start in [path.parent, *(file for file in path.parent.rglob("*") if file.is_file())]:
        found = detect.find_one(start).path
        assert found == path or (path in found.parents and found in (start.parent, start))  # one spot, or one line


def test_a_mount_serves_its_values_and_leaves_the_source_alone(sample, mount):
    path, truth = sample
    before = oracles.snapshot(path.parent)
    point = mount(path)
    spectra, tic = oracles.array(point, "arrays/spectra"), oracles.array(point, "images/tic/s0")[0]
    axis = oracles.report(point)["metadata"]["axis"]
    np.testing.assert_array_equal(tic, oracles.window(truth, 0, np.inf))
    for (x, y), (mz, intensity) in truth.items():
        if axis["method"] == "conservative":
            centre = np.average(oracles.array(point, "arrays/mz")[:], weights=spectra[y, x])
            np.testing.assert_allclose(
                [spectra[y, x].sum(), centre], [intensity.sum(), np.average(mz, weights=intensity)], 1e-4
            )
        else:
            expected = intensity if axis["law"] == "native" else oracles.on_law(mz, intensity, axis)
            np.testing.assert_array_equal(spectra[y, x], expected)
    assert (0, 0) in truth or not spectra[0, 0].any()
    assert oracles.snapshot(path.parent) == before


def test_a_cut_file_is_named_and_the_rest_can_be_served(sample):
    path, truth = sample
    if files := [path] * (path.suffix in TABLES) or sorted(path.glob("*.mzML")):
        files[0].write_bytes(files[0].read_bytes()[:-9])
        with pytest.raises(msifs.SourceError, match=f"{files[0].name}: .*(cut short|ends early)"):
            msifs.open(path)
        return
    (largest,) = sorted(
        file
        for file in path.parent.rglob("*")
        if file.suffix in (".ibd", ".img", ".DAT", ".dat", ".tsf_bin", ".tdf_bin") or file.name == "fid"
    )[-1:] or [None]
    if largest is None:  # solariX has a database only
        (path / "peaks.sqlite").write_bytes((path / "peaks.sqlite").read_bytes()[:5000])
        with pytest.raises(msifs.SourceError, match="peaks.sqlite"):
            msifs.open(path)
        return
    largest.write_bytes(largest.read_bytes()[:-3])
    with pytest.raises(msifs.SourceError, match="cut (off|short).*--skip-damaged"):
        msifs.open(path)
    with msifs.open(path, skip_damaged=True) as dataset:
        kept = [(x, y) for y, x in np.argwhere(dataset.measured).tolist()]
        assert len(kept) == len(truth) - 1 and "damaged" in oracles.said(dataset)
        oracles.assert_spectra(dataset, {place: truth[place] for place in kept})


def test_several_datasets_are_never_narrowed_to_one(tmp_path):
    samples.tsf(tmp_path / "a"), samples.processed(tmp_path / "b")
    with pytest.raises(msifs.SourceError, match="holds 2 datasets"):
        msifs.open(tmp_path)


def test_another_package_can_add_a_reader(tmp_path, monkeypatch, mount):
    from tests.conftest import ROOT, python_path

    code = (ROOT / "docs/architecture.md").read_text().split("```python\n")[1].split("```")[0]
    (tmp_path / "my_reader.py").write_text(code)
    (tmp_path / "my_reader-1.dist-info").mkdir()
    (tmp_path / "my_reader-1.dist-info/METADATA").write_text("Name: my_reader\nVersion: 1\n")
    (tmp_path / "my_reader-1.dist-info/entry_points.txt").write_text("[msifs.readers]\ncube = my_reader:FORMAT\n")
    monkeypatch.setenv("PYTHONPATH", python_path(tmp_path))
    cube = np.random.default_rng(0).integers(9, size=(2, 3, 4))
    np.savez(tmp_path / "a.cube.npz", mz=[1.0, 2, 3, 4], cube=cube)
    np.testing.assert_array_equal(oracles.array(mount(tmp_path / "a.cube.npz"), "arrays/spectra")[:], cube)
