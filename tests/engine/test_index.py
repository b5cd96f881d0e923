"""The index loses no bit, and a cache folder in any state gives no wrong value."""

import errno

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import msifs
from msifs.base import cache as cache_folder
from msifs.engine.index import packing, segments
from msifs.engine.index.cells import Cells
from msifs.engine.index.packing import Columns
from tests import oracles
from tests.engine.helpers import by_rows, in_pieces, indexed, is_ready
from tests.writers import imzml, samples

WORDS = st.integers(0, 2**64 - 1) | st.integers(2**62, 2**62 + 99)
STEPS = st.integers(0, 2**32 - 1) | st.integers(0, 40)
FLOATS = st.floats() | st.floats(width=32)
KINDS = {  # scans, keys and values, the last two's types, and the number of further columns
    "events": (st.integers(0, 65535) | st.integers(0, 3), STEPS, STEPS, "u4", "u4", 0),
    "profiles": (st.just(0), STEPS, st.integers(0, 2**31).map(float) | st.just(-0.0), "u4", "f8", 0),
    "whole": (st.just(0), WORDS, st.integers(0, 999).map(float), "u8", "f8", 0),
    "floats": (st.just(0), WORDS, FLOATS, "u8", "f8", 2),
}


@pytest.mark.parametrize("kind", KINDS)
@given(st.data())
def test_any_points_come_back_bit_for_bit(kind, data):
    scans, keys, values, key_type, value_type, extras = KINDS[kind]
    point = st.tuples(scans, keys, values, st.lists(WORDS, min_size=extras, max_size=extras))
    spectra = data.draw(st.lists(st.lists(point, max_size=30), min_size=1, max_size=5))
    spectra = [sorted(points, key=lambda each: each[:2]) for points in spectra]

    def columns(spectra):
        points = [point for spectrum in spectra for point in spectrum]
        scan, key, value, extra = ([each[at] for each in points] for at in range(4))
        return Columns(
            np.cumsum([0, *map(len, spectra)]),
            np.array(key, key_type),
            np.array(value, value_type),
            np.array(scan if kind == "events" else [], "u2"),
            np.array(extra, "u8").reshape(len(points), extras).T.copy(),
        )

    written = columns(spectra)
    cells = Cells.fitted(written.key[:: data.draw(st.integers(1, 20))])
    seeds = np.arange(len(cells), dtype="u8")
    words, starts = packing.join([packing.pack(written, cells)], seeds)
    words = np.append(words, np.uint64(0))
    assert not len(packing.damaged(words, starts, seeds))

    low, high = sorted(data.draw(st.tuples(keys, keys) | st.just((0, 2**64 - 1))))
    wanted = cells.holding(low, high)
    pieces = packing.find_pieces(words, starts[wanted.start : wanted.stop + 1], 1)
    like = written._replace(scan=np.zeros(int(kind == "events"), "u2"))
    found = packing.unpack(words, pieces, np.zeros_like(pieces), len(spectra), (low, high), like)
    kept = [[each for each in points if low <= each[1] <= high] for points in spectra]
    expected = columns([sorted(points, key=lambda each: cells.holding(each[1], each[1]).start) for points in kept])
    assert [each.tobytes() for each in found] == [each.tobytes() for each in expected]

    words[data.draw(st.integers(0, len(words) - 2))] ^= np.uint64(1 << data.draw(st.integers(0, 63)))
    assert len(packing.damaged(words, starts, seeds)) == 1


def test_odd_points_and_repeats_survive_it(tmp_path, large):
    spectra = imzml.random_spectra()
    spectra[2].mz[[3, 9, 20]], spectra[4].intensity[5] = (np.nan, -4, spectra[2].mz[0]), np.inf
    spectra[7].mz, spectra[8].x = spectra[7].mz[::-1], spectra[9].x
    path = imzml.write(tmp_path / "a.imzML", spectra, stated_range=(100, 1000))
    indexed(path, bins=7)
    for file in cache_folder.folder().rglob("totals.npz"):
        file.unlink()
    dataset = msifs.open(path, bins=300)
    engine, expected = dataset._engine, by_rows(dataset._engine)
    before = engine._source.decoded
    np.testing.assert_array_equal(in_pieces(engine, 50), expected)
    np.testing.assert_array_equal(engine.tic(), expected.sum(axis=0))
    assert engine._source.decoded == before and "3 points are left out" in oracles.said(dataset)


@pytest.mark.parametrize("writer", [samples.tsf, samples.tdf, samples.flex])
def test_it_serves_a_mount_with_another_axis(tmp_path, large, writer):
    path, truth = writer(tmp_path)
    indexed(path)
    options = {"axis": "fticr", "bins": 77, "method": "nearest", "dtype": "float64"}
    second = msifs.open(path, **options)
    before = second._engine._source.sample() and second._engine._source.decoded
    np.testing.assert_array_equal(second.ion_image(600, da=30), oracles.window(truth, 570, 630))
    binned = [oracles.on_law(*spectrum, second.metadata["axis"]) for spectrum in truth.values()]
    np.testing.assert_allclose(second.mean_spectrum(), np.mean(binned, axis=0), 1e-14)
    assert second._engine._source.decoded == before


@pytest.mark.parametrize("damage", ["flip", "cut", "empty", "swap"])
def test_a_corrupt_cache_gives_no_wrong_value_and_is_mended(tmp_path, large, cache, damage):
    path, _ = samples.compressed(tmp_path)
    engine = indexed(path, bins=200)
    expected, mean = by_rows(engine), engine.bins.mean()
    files = [each for each in cache.rglob("*") if each.is_file() and each.stat().st_size]
    for file, other in zip(sorted(files), sorted(files)[1:] + files[:1], strict=True):
        whole = file.read_bytes()
        flipped = bytes(byte ^ (at % 97 == 50 and at > len(whole) // 2) for at, byte in enumerate(whole))
        changed = {"flip": flipped, "cut": whole[: len(whole) // 2], "empty": b"", "swap": other.read_bytes()}
        file.write_bytes(changed[damage])
        with msifs.open(path, bins=200) as dataset:
            np.testing.assert_array_equal(in_pieces(dataset._engine, 40), expected)
            np.testing.assert_array_equal(dataset.mean_spectrum(), mean)
            oracles.eventually(lambda: is_ready(dataset._engine))
        assert not file.name.startswith("segment") or file.read_bytes() == whole
        file.write_bytes(whole)


def test_a_cache_that_is_cleared_during_a_mount_is_filled_again(tmp_path, large):
    engine = indexed(samples.tdf(tmp_path)[0], bins=200)
    cache_folder.clear()
    np.testing.assert_array_equal(in_pieces(engine, 40), by_rows(engine))
    oracles.eventually(lambda: is_ready(engine))


def test_a_cache_of_another_version_is_replaced(tmp_path, large, monkeypatch):
    path, truth = samples.tsf(tmp_path)
    with monkeypatch.context() as earlier:
        earlier.setattr(cache_folder, "VERSION", 1)
        stale = indexed(path)._source.cache.path / "index.bin"
    stale.write_bytes(bytes(1000))
    engine = indexed(path)
    assert engine._source.decoded >= len(truth) and is_ready(engine) and not stale.exists()


def test_a_part_of_it_saves_its_part_of_a_pass(tmp_path, large, monkeypatch, cache):
    path, truth = samples.tsf(tmp_path)
    segments = len(indexed(path, bins=9)._router._index.segments)
    limit = int(1.3 * sum(each.stat().st_size for each in cache.rglob("segment-*")))  # the findings take room too
    cache_folder.clear()
    monkeypatch.setenv("MSIFS_CACHE_LIMIT", str(limit))
    engine = indexed(path, bins=9)
    held = engine._router._index.count
    assert 0 < held < segments and cache_folder.usage()[0].size <= limit
    assert (
        engine._router.builder.status == f"no room in the cache folder; it covers {held / segments:.0%} of the spectra"
    )
    dataset = msifs.open(path, bins=9)
    oracles.eventually(
        lambda: dataset.ion_image(300, da=1) is not None and not dataset._engine._router.survey.is_running
    )
    before = dataset._engine._source.decoded
    np.testing.assert_array_equal(dataset.ion_image(600, da=30), oracles.window(truth, 570, 630))
    assert dataset._engine._source.decoded - before <= len(truth) - 4 * held


@pytest.mark.parametrize("obstacle", ["limit", "disk", "not a folder", "full"])
def test_without_room_all_still_works(tmp_path, large, monkeypatch, cache, obstacle):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    path, _ = samples.tsf(tmp_path)
    if obstacle == "limit":
        monkeypatch.setenv("MSIFS_CACHE_LIMIT", "1kB")
    elif obstacle == "disk":
        monkeypatch.setattr(cache_folder, "FREE_BYTES", 10**18)
    elif obstacle == "full":
        monkeypatch.setattr(segments.os, "replace", full)
    else:
        monkeypatch.setenv("MSIFS_CACHE_DIR", str(path / "analysis.tsf/cache"))
    engine = indexed(path, bins=99)
    assert engine._router.builder.status.startswith(("no room", "not built")) and not list(cache.rglob("segment-*"))
    np.testing.assert_array_equal(in_pieces(engine), by_rows(engine))


def test_the_oldest_entries_make_room(tmp_path, large, monkeypatch, cache):
    paths = [samples.tsf(tmp_path / name)[0] for name in "abc"]
    (cache / "entries/mine").mkdir(parents=True)
    indexed(paths[0])
    monkeypatch.setenv("MSIFS_CACHE_LIMIT", str(int(2.5 * cache_folder.usage()[0].size)))
    indexed(paths[1]), indexed(paths[2])
    assert [entry.source for entry in cache_folder.usage()] == [str(path) for path in paths[1:]]
    assert cache_folder.clear() > 0 and [each.name for each in (cache / "entries").iterdir()] == ["mine"]
