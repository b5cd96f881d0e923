"""The tasks of one copy. Each may run in any process that sees the same files, and may run twice."""

import math
import threading
from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from msifs.base.budget import once
from msifs.base.cache import digest
from msifs.base.errors import SourceError, writing
from msifs.outlets.copy.shards import Shards
from msifs.outlets.copy.spill import RunResult, Spill
from msifs.samples.handle import Recipe
from msifs.tree.arrays import Array, Place, Region, regions
from msifs.tree.layout import Layout, Values
from msifs.tree.nodes import File, Folder, Group

Shard = tuple[str, Place]  # of the array at this path
_SHARD_BYTES = 24 * 2**20
_BATCH = 16  # shards at most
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
        self._shard_bytes = min(_SHARD_BYTES, engine.budget.capacity // 4)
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

    def create(self) -> list[list[Shard]]:
        """Write all metadata. Returns the shards that are left to write, in batches that need the same bins."""
        batches: dict[float, list[Shard]] = defaultdict(list)
        for path, array in self._create(self._tree, ""):
            (shards := Shards(array, self._shard_bytes)).create(self.store / path)
            for region in regions(shards.shape, array.shape):
                batches[self._turn(path, region)].append((path, shards.place_of(region)))
        others = [[shard] for shard in batches.pop(-1)]
        ordered = (batches[turn] for turn in sorted(batches))
        return others + [each[at : at + _BATCH] for each in ordered for at in range(0, len(each), _BATCH)]

    def _turn(self, path: str, region: Region) -> float:
        """The part of the spill where a shard starts; -1 if it needs no bins."""
        if path in ("images/ions/s0", "tables/spectra/X"):
            return self.spill.part_with(region[path.startswith("tables")].start)
        if path in ("tables/spectra/X/data", "tables/spectra/X/indices"):
            return self.spill.part_with(int(self.spill.offsets().searchsorted(region[0].start, "right")) - 1)
        return math.inf if path == "arrays/mean_spectrum" else -1

    def _create(self, folder: Folder, path: str) -> Iterator[tuple[str, Array]]:
        """Writes the groups, and gives the arrays."""
        (self.store / path).mkdir(parents=True, exist_ok=True)
        # The metadata comes last, so that it holds the warnings that arise from the rest.
        for name in sorted(folder.names(), key=lambda name: name == "zarr.json"):
            node, below = folder.child(name), f"{path}/{name}".lstrip("/")
            if isinstance(node, Array):
                yield below, node
            elif isinstance(node, File):
                (self.store / below).write_bytes(node.read())
            elif isinstance(node, Folder):
                yield from self._create(node, below)

    def write_shards(self, batch: list[Shard]) -> None:
        for path, place in batch:
            array, file = self._tree.find(path), self.store.joinpath(path, "c", *map(str, place))
            assert isinstance(array, Array)
            file.parent.mkdir(parents=True, exist_ok=True)
            self.spill.publish(file, Shards(array, self._shard_bytes).encode(place))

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
