"""The shards and the transposing of a copy, against zarr-python and a mount's values."""

import numpy as np
import pytest
import zarr

import msifs
from msifs.outlets.copy import spill
from msifs.outlets.copy.shards import Shards
from msifs.tree.arrays import Array, regions
from tests import oracles
from tests.writers import samples


@pytest.mark.parametrize("seed", range(24))
def test_zarr_reads_our_shards(tmp_path, seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, 9, seed % 4).tolist())
    values = np.asarray(rng.integers(99, size=shape) * (rng.random(shape) < rng.choice([0, 0.1, 1])))
    values = values.astype(rng.choice(["f4", "f8", "i4", "i8", "?"]))
    if seed % 5 == 0:
        values = values.astype(str).astype(object)
    elif values.dtype.kind == "f":
        values.flat[0], values.flat[-1] = np.nan, -0.0
    array = Array.of(values, chunks=tuple(rng.integers(1, 4, len(shape)).tolist()))
    shards = Shards(array, int(rng.integers(1, 300)))
    shards.create(tmp_path)
    for place in map(shards.place_of, regions(shards.shape, shape)):
        file = tmp_path.joinpath("c", *map(str, place))
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(b"".join(shards.encode(place)))
    stored = zarr.open_array(tmp_path, mode="r")
    found = np.asarray(stored[...], values.dtype)
    assert found.tolist() == values.tolist() if array.is_text else found.tobytes() == values.tobytes()
    for region in list(regions(array.chunk_shape, shape))[-3:]:  # a part of a shard is read through its index
        np.testing.assert_array_equal(np.asarray(stored[region], values.dtype), values[region])


@pytest.mark.parametrize(("run", "band", "bits"), [(1, 1, 16), (700, 100, 16), (700, 10**6, 4), (10**6, 500, 16)])
@pytest.mark.parametrize("bins", [3, 401])
def test_any_runs_tiles_and_bands_give_the_values_of_a_mount(tmp_path, monkeypatch, run, band, bits, bins):
    for name, value in {"_RUN_VALUES": run, "_BAND_VALUES": band, "_PLACE_BITS": bits}.items():
        monkeypatch.setattr(spill, name, value)
    with msifs.open(samples.tsf(tmp_path)[0], bins=bins) as dataset:
        store = dataset.materialize(tmp_path / "a.zarr")
        for path in ("images/ions/s0", "images/tic/s0", "arrays/mean_spectrum"):
            np.testing.assert_array_equal(oracles.array(store, path)[:], oracles.array(dataset.store, path)[:])


@pytest.mark.parametrize(
    ("damage", "cause"), [(lambda data: data[:-9], "cut short"), (lambda data: data[:-9] + b"\xff" * 9, "changed")]
)
def test_a_damaged_run_is_an_error(tmp_path, monkeypatch, damage, cause):
    finish = spill.Spill.finish

    def finish_and_damage(*arguments):
        finish(*arguments)
        (file,) = tmp_path.glob(".*/spill/0.run")
        file.write_bytes(damage(file.read_bytes()))

    monkeypatch.setattr(spill.Spill, "finish", finish_and_damage)
    with msifs.open(samples.tsf(tmp_path)[0], bins=400) as dataset, pytest.raises(msifs.OutputError, match=cause):
        dataset.materialize(tmp_path / "a.zarr")
    assert not (tmp_path / "a.zarr").exists()
