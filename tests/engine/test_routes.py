"""Every way to a value gives the same bits, and reads no more than it must."""

import os
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import msifs
from msifs.base import read_speed
from tests import oracles
from tests.engine.helpers import by_rows, in_pieces, indexed, is_ready
from tests.outlets.test_faults import FAULTS
from tests.writers import imzml, samples, timstof

OPTIONS = [{}, {"normalize": "rms", "threshold": 20}, {"method": "conservative", "bins": 900}]
BINARIES = ".ibd", ".tdf_bin"


@pytest.mark.parametrize("options", OPTIONS, ids=["plain", "normalized", "conservative"])
@pytest.mark.parametrize("writer", samples.ALL, ids=lambda writer: writer.__name__)
def test_pass_slices_and_index_agree(tmp_path, large, writer, options, monkeypatch):
    path, truth = writer(tmp_path)
    options = (
        options | {"dtype": "float64"} | ({} if writer in (samples.continuous, samples.rapiflex) else {"bins": 900})
    )
    engine = msifs.open(path, index="never", **options)._engine
    expected = by_rows(engine)
    assert expected.any()
    np.testing.assert_array_equal(in_pieces(engine), expected)
    engine = indexed(path, **options)
    monkeypatch.setattr(read_speed, "is_cached", lambda _: False)
    before = engine._source.decoded
    np.testing.assert_array_equal(in_pieces(engine, 100), expected)
    np.testing.assert_array_equal(in_pieces(engine, 1), expected)
    assert engine._source.decoded == before


def test_unsorted_spectra_are_never_bisected(tmp_path, large):
    spectra = imzml.random_spectra()
    spectra[7].mz = spectra[7].mz[::-1]
    truth = {(each.x - 3, each.y - 7): (each.mz, each.intensity) for each in spectra}
    dataset = msifs.open(imzml.write(tmp_path / "a.imzML", spectra), index="never")
    for mz in (200, 500, 800):
        np.testing.assert_array_equal(dataset.ion_image(mz, da=60), oracles.window(truth, mz - 60, mz + 60))


def test_after_one_pass_plain_spectra_are_read_in_slices(tmp_path, large, monkeypatch):
    path, truth = samples.processed(tmp_path)
    msifs.open(path, index="never").ion_image(300, 10)
    dataset = msifs.open(path, index="never")
    monkeypatch.setattr(dataset._engine._source.reader, "read", None)
    np.testing.assert_array_equal(dataset.ion_image(600, da=30), oracles.window(truth, 570, 630))


@pytest.mark.parametrize("writer", [samples.processed, samples.continuous])
def test_where_small_reads_are_slow_a_pass_is_taken_in_place_of_slices(tmp_path, large, monkeypatch, writer):
    path, truth = writer(tmp_path)
    msifs.open(path, index="never").mean_spectrum()
    monkeypatch.setattr(read_speed, "measure", lambda _: read_speed.Speed(4e8, 1e-2))
    dataset = msifs.open(path, index="never")
    monkeypatch.setattr(dataset._engine._source, "slices", None)
    np.testing.assert_array_equal(dataset.ion_image(350, da=30), oracles.window(truth, 320, 380))


@pytest.mark.parametrize("index", ["auto", "never"])
@pytest.mark.parametrize("writer", samples.ALL, ids=lambda writer: writer.__name__)
def test_on_slow_storage_one_pass_yields_everything(tmp_path, large, slow, writer, index):
    path, truth = writer(tmp_path / "data")
    dataset = msifs.open(path, bins=50, mz_range=(100, 20000), index=index)
    source = dataset._engine._source
    before = source.sample() and source.decoded
    np.testing.assert_allclose(dataset.ion_image(350, da=30), oracles.window(truth, 320, 380))
    dataset.mean_spectrum(), dataset.max_spectrum()
    np.testing.assert_array_equal(oracles.array(dataset.store, "images/tic/s0")[0], oracles.window(truth, 0, 1e9))
    if source.description.has_mobility:
        assert oracles.array(dataset.store, "arrays/mobility_heatmap")[:].any()
    if index == "auto":
        assert is_ready(dataset._engine)
        dataset._ions.all(), oracles.array(dataset.store, "anndata/X/data")[:]
        if dataset._ions.channels:  # most of these files are all noise
            oracles.array(dataset.store, "images/peaks/s0")[:]
        copy = dataset.materialize(tmp_path / "copy.zarr")
        np.testing.assert_array_equal(
            oracles.array(copy, "images/ions/s0")[:], oracles.array(dataset.store, "images/ions/s0")[:]
        )
    assert source.decoded - before == len(truth)


def test_on_fast_storage_the_answer_comes_first_and_the_index_follows(tmp_path, large):
    path, truth = samples.tdf(tmp_path)
    dataset = msifs.open(path)
    engine = dataset._engine
    assert engine._router.builder.status == "not needed yet"
    with engine._router.passes.request():  # holds up all background work
        np.testing.assert_array_equal(dataset.ion_image(600, da=30), oracles.window(truth, 570, 630))
        assert engine._router.builder.status == "being built" and not engine._router.is_indexed
        for mz in (300, 900):  # but the index is not put off for good
            np.testing.assert_array_equal(dataset.ion_image(mz, da=30), oracles.window(truth, mz - 30, mz + 30))
        assert is_ready(engine)


def test_concurrent_requests_share_one_pass(tmp_path, large, monkeypatch):
    path, truth = samples.tsf(tmp_path)
    dataset = msifs.open(path, index="never")
    engine, passes = dataset._engine, dataset._engine._router.passes
    engine._source.sample()
    all_joined, before, next_step, steps = threading.Event(), engine._source.decoded, passes._next_step, []

    def stalled_after_one_block():
        if any(steps):
            all_joined.wait()
        steps.append(next_step())
        return steps[-1]

    monkeypatch.setattr(passes, "_next_step", stalled_after_one_block)
    with ThreadPoolExecutor(8) as pool:
        images = {mz: pool.submit(dataset.ion_image, mz, da=40) for mz in range(300, 1100, 100)}
        oracles.eventually(lambda: sum(each.waiters > 0 for each in passes._subscriptions) == 9)
        all_joined.set()
    for mz, image in images.items():
        np.testing.assert_array_equal(image.result(), oracles.window(truth, mz - 40, mz + 40))
    assert engine._source.decoded - before <= len(truth) + engine._source.blocks[0].stop


def test_a_changed_file_is_never_served_stale(tmp_path, large):
    path, _ = samples.processed(tmp_path)
    old, times = indexed(path, bins=50), path.with_suffix(".ibd").stat()
    total = old.tic().sum()
    data = bytearray(path.with_suffix(".ibd").read_bytes())
    was, data[-4:] = np.frombuffer(bytes(data[-4:]), "f4")[0], np.float32(1000).tobytes()
    path.with_suffix(".ibd").write_bytes(data)
    os.utime(path.with_suffix(".ibd"), ns=(times.st_atime_ns, times.st_mtime_ns))
    with pytest.raises(msifs.SourceError, match="has changed"):
        old.bins.images(0, 1)
    new = indexed(path, bins=50)
    assert new.tic().sum() == in_pieces(new).sum() == total - was + 1000


@pytest.mark.parametrize("fault", ["was cut", "has changed", "was removed"])
@pytest.mark.parametrize("writer", [samples.processed, samples.tdf])
def test_a_source_that_fails_during_the_pass_is_named(tmp_path, large, slow, monkeypatch, writer, fault):
    path, _ = writer(tmp_path)
    dataset = msifs.open(path, mz_range=(100, 1300))
    source, binary = dataset._engine._source, next(each for each in tmp_path.rglob("*") if each.suffix in BINARIES)
    read_ahead = source.read_ahead

    def failing(rows):
        if rows == source.blocks[-2] and binary.exists():
            FAULTS[fault](binary)
        return read_ahead(rows)

    monkeypatch.setattr(source, "read_ahead", failing)
    for ask in (lambda: dataset.ion_image(500, da=50), dataset.mean_spectrum):
        with pytest.raises(msifs.SourceError, match=f"{binary.name}: {fault}"):
            ask()
    assert not is_ready(dataset._engine)


def test_closing_ends_a_pass_with_an_error(tmp_path, large, slow, monkeypatch):
    dataset = msifs.open(samples.tdf(tmp_path)[0])
    engine, started = dataset._engine, threading.Event()
    passes, read_ahead = engine._router.passes, engine._source.read_ahead

    def stalled(rows):
        started.set()
        oracles.eventually(lambda: passes._closed)
        return read_ahead(rows)

    monkeypatch.setattr(engine._source, "read_ahead", stalled)
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(dataset.mean_spectrum)
        started.wait()
        dataset.close()
        with pytest.raises(msifs.MsifsError, match="closed"):
            waiting.result()


@pytest.mark.parametrize("way", ["image", "table"])
def test_a_false_range_is_reported_and_a_copy_loses_nothing(tmp_path, large, way):
    spectra = imzml.random_spectra(10, 10, low=300, high=400)
    spectra[1].mz[-1] = 950
    path = imzml.write(tmp_path / "a.imzML", spectra, stated_range=(300, 400))
    total = sum(each.intensity.sum() for each in spectra)
    dataset = msifs.open(path, bins=20)
    assert dataset.mz[-1] < 400
    assert oracles.array(dataset.materialize(tmp_path / "out.zarr"), "images/ions/s0")[:].sum() == total
    dataset.ion_image(350) if way == "image" else dataset._engine.bins.mean()
    assert "beyond the axis" in oracles.said(dataset)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(dataset)).mz, dataset.mz)
    np.testing.assert_array_equal(msifs.open(path, bins=20).mz, dataset.mz)  # whatever the cache has learnt
    assert "--mz-range 300 950 covers them" in oracles.said(dataset)
    assert in_pieces(msifs.open(path, bins=20, mz_range=(300, 950))._engine).sum() == total


def test_results_stay_within_the_budget(tissue, monkeypatch):
    monkeypatch.setattr("msifs.tree.arrays._SLOW_S", 0)
    dataset = msifs.open(tissue, memory="32MB")
    cube, budget = oracles.array(dataset.store, "images/ions/s0"), dataset._engine.budget
    for channel in range(0, cube.shape[0], 5000):
        cube[channel]
        assert budget.used <= 16e6
    assert budget.used > 14e6


@pytest.mark.parametrize("name", ["images/ions/s0", "arrays/spectra"])
def test_the_next_chunk_is_made_ahead(tissue, name):
    dataset = msifs.open(tissue)
    node, budget = dataset._handle.tree().find(name), dataset._engine.budget
    places = [(n, 0, 0) if "ions" in name else (40, n, 0) for n in (52, 51, 50, 49)]
    node.chunk_node(places[0]).read(), node.chunk_node(places[1]).read()
    assert oracles.eventually(lambda: budget.get((node.chunk_cache, places[2]))) == node.encode(places[2])
    assert budget.get((node.chunk_cache, places[3])) is None


def test_a_change_while_opening_is_noticed(tmp_path, monkeypatch):
    from msifs.readers.bruker.tims_run import Run

    folder, describe = samples.tsf(tmp_path)[0], Run.describe

    def changing(run, name):
        timstof.sql(folder / "analysis.tsf", "UPDATE MzCalibration SET C0 = 300")
        return describe(run, name)

    monkeypatch.setattr(Run, "describe", changing)
    with pytest.raises(msifs.SourceError, match="analysis.tsf: has changed"):
        msifs.open(folder, mz_range=(300, 400))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_fork_waits_until_the_index_builder_holds_no_lock(tmp_path, large, monkeypatch):
    path, truth = samples.tdf(tmp_path)
    dataset, lock, holding = msifs.open(path), threading.Lock(), threading.Event()
    index = dataset._engine._router._index
    pack = index.pack

    def slowly(block):
        with lock:  # as numba's is held while a kernel compiles
            holding.set()
            threading.Event().wait(0.1)
        return pack(block)

    monkeypatch.setattr(index, "pack", slowly)
    dataset.ion_image(300, da=1)
    holding.wait()
    if not (child := os.fork()):
        right = not lock.locked() and np.array_equal(dataset.ion_image(600, da=30), oracles.window(truth, 570, 630))
        os._exit(0 if right and dataset.mean_spectrum().any() else 1)
    assert os.waitpid(child, 0)[1] == 0
    oracles.eventually(lambda: is_ready(dataset._engine))
