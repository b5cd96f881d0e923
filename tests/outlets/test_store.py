"""zarr's own tests for a Store, as far as they only read."""

import asyncio
import pickle
from functools import partial

import pytest
from zarr.abc.store import OffsetByteRequest, RangeByteRequest, SuffixByteRequest
from zarr.core.buffer import cpu
from zarr.testing.store import StoreTests

import msifs
from msifs.outlets.zarr_store import TreeStore
from msifs.tree.nodes import File, Folder
from tests.writers import samples

READING = """
store_type store_eq store_context_manager get get_not_open get_raises get_many getsize
getsize_prefix getsize_raises get_partial_values exists is_empty list list_prefix list_empty_path list_dir
"""


class Files(dict):
    recipe = "the same"

    def tree(self, prefix=""):
        names = {key.removeprefix(prefix).partition("/")[0] for key in self if key.startswith(prefix)}
        files = {name: File.of(partial(bytes, self[prefix + name])) for name in names if prefix + name in self}
        return Folder({name: files.get(name) or self.tree(f"{prefix}{name}/") for name in names})


class Fillable(TreeStore):
    """The tests put their data in through the store itself."""

    async def set(self, key, value):
        self._owner[key] = value.to_bytes()


class TestReading:
    store_cls, buffer_cls = Fillable, cpu.Buffer

    async def set(self, store, key, value):
        await store.set(key, value)

    async def get(self, store, key):
        return cpu.Buffer.from_bytes(store._owner[key])

    @pytest.fixture
    def store_kwargs(self):
        return {"owner": Files()}

    open_kwargs = store_kwargs

    @pytest.fixture
    def store(self, store_kwargs):
        return Fillable(**store_kwargs)

    store_not_open = store


for name in READING.split():
    setattr(TestReading, f"test_{name}", getattr(StoreTests, f"test_{name}"))


def test_a_datasets_store(tmp_path):
    path, _ = samples.processed(tmp_path)
    store = msifs.open(path, bins=7).store
    assert (
        store == pickle.loads(pickle.dumps(store)) == msifs.open(path, bins=7).store != msifs.open(path, bins=8).store
    )
    assert len({store, msifs.open(path, bins=7).store}) == 1 and store.supports_listing and store.read_only
    whole = asyncio.run(store.get("arrays/mz/c/0")).to_bytes()
    for asked, expected in [
        (RangeByteRequest(50, 99), whole[50:]),
        (RangeByteRequest(70, 99), b""),
        (OffsetByteRequest(99), b""),
        (SuffixByteRequest(99), whole),
        (SuffixByteRequest(0), b""),
    ]:
        assert asyncio.run(store.get("arrays/mz/c/0", byte_range=asked)).to_bytes() == expected
