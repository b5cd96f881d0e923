"""The tasks of one copy. Each may run in any process that sees the same files, and may run twice."""

import math
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec

from msifs.base.budget import once
from msifs.base.cache import digest
from msifs.base.errors import SourceError, writing
from msifs.outlets.copy.spill import RunResult, Spill
from msifs.samples.handle import Recipe
from msifs.tree.arrays import Array, Region, fitted, regions
from msifs.tree.layout import Layout, Values
from msifs.tree.nodes import File, Folder, Group

_SHARD_BYTES = 24 * 2**20
_CUBE_CELLS = 2**28  # a cube of this size is always written


@dataclass(frozen=True)
class CopyRequest:
    """All that another process needs to take part."""

    recipe: Recipe
    state: str  # of the source, the axis and the peaks
    folder: Path  # holds `store` and `spill`
    ions: bool
    shapes: bool
    direct: bool  # see `Spill`


class CopyWriter:
    def __init__(self, request: CopyRequest, layout: Layout) -> None:
        self.request, self._layout = request, layout
        self.store = request.folder / "store"
        self.spill = Spill(layout.engine, layout.ions.channels, request.folder / "spill", request.direct)
        engine = layout.engine
        cells = len(engine.axis) * math.prod(engine.pixels.shape)
        self._ions = request.ions or cells <= max(_CUBE_CELLS, 10 * int(engine.bins.row_weights.sum()))
        self.notes = [] if self._ions else [
            f"images/ions is left out, as its {cells:,} cells are nearly all empty (--ions writes it)"
        ]  # fmt: skip

    def without_indexing(self) -> AbstractContextManager[None]:
        """A copy uses an index that is there, but builds none."""
        return self._layout.engine.without_indexing()

    def write_run(self, number: int) -> RunResult:
        return self.spill.write_run(number)

    def create(self) -> list[tuple[str, Region]]:
        """Write all metadata. Returns the shards that are left to write, those of the same bins together."""

        def first_bin(shard: tuple[str, Region]) -> float:
            path, region = shard
            if path in ("images/ions/s0", "tables/spectra/X"):
                return region[path.startswith("tables")].start
            return math.inf if self.spill.dense and path == "arrays/mean_spectrum" else -1

        return sorted(self._create(self._tree, ""), key=first_bin)

    def _create(self, folder: Folder, path: str) -> Iterator[tuple[str, Region]]:
        (self.store / path).mkdir(parents=True, exist_ok=True)
        # The metadata comes last, so that it holds the warnings that arise from the rest.
        for name in sorted(folder.names(), key=lambda name: name == "zarr.json"):
            node, below = folder.child(name), f"{path}/{name}".lstrip("/")
            if isinstance(node, Array):
                yield from ((below, region) for region in regions(self._create_array(node, below), node.shape))
            elif isinstance(node, File):
                (self.store / below).write_bytes(node.read())
            elif isinstance(node, Folder):
                yield from self._create(node, below)

    def write_shard(self, shard: tuple[str, Region]) -> None:
        path, region = shard
        array = self._tree.find(path)
        assert isinstance(array, Array)
        values = array.read(region)
        target: Any = zarr.open_array(self.store / path, mode="r+")
        if self.spill.dense or not path.startswith("images/ions"):  # looking for empty chunks takes time
            target = zarr.Array(zarr.AsyncArray(target.metadata, target.store_path, {"write_empty_chunks": True}))
        target[region] = values.astype(np.dtypes.StringDType()) if array.is_text else values

    @once
    def _tree(self) -> Group:
        spill, tables = self.spill, self._layout.tables
        if spill.dense:
            matrix: Folder = tables.dense(len(self._layout.engine.axis), spill.bins)
        else:
            matrix = tables.sparse("csc", spill.offsets, spill.indices, spill.data)
        return self._layout.copy(
            Values(spill.bins, spill.peaks, spill.tic, spill.mean), matrix, self._ions, self.request.shapes, self.notes
        )

    def _create_array(self, array: Array, path: str) -> tuple[int, ...]:
        """Returns the shape of what one task writes."""
        chunks = array.chunk_shape
        size = min(_SHARD_BYTES, self._layout.engine.budget.capacity // 4)
        counts = fitted(array.grid, size // (math.prod(chunks) * array.dtype.itemsize))
        shards = tuple(count * side for count, side in zip(counts, chunks, strict=True))
        sharded = shards != chunks and not array.is_text
        zarr.create_array(
            self.store / path,
            shape=array.shape,
            dtype=str if array.is_text else array.dtype,
            chunks=chunks,
            shards=shards if sharded else None,
            compressors=BloscCodec(cname="zstd", clevel=1, shuffle="shuffle", blocksize=2**20),
            dimension_names=array.dimensions,
            attributes=array.attributes,
        )
        return shards if sharded else chunks


def state_of(layout: Layout) -> str:
    return digest(layout.ions.state, layout.ions.channels)


_lock = threading.Lock()
_latest: list[CopyWriter] = []


def run_on_worker(request: CopyRequest, method: str, item: object) -> object:
    with _lock:
        if not _latest or _latest[0].request != request:
            layout = request.recipe.open()
            if state_of(layout) != request.state:
                raise SourceError(f"{request.recipe.found.path}: a worker does not see the same data as this process")
            _latest[:] = [CopyWriter(request, layout)]
        writer = _latest[0]
    with writing(request.folder), writer.without_indexing():
        return getattr(writer, method)(item)
