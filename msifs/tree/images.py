"""Images on the measured grid and their chunks."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from msifs.base import cache
from msifs.base.budget import once
from msifs.base.scope import CHOICE_OF_IONS
from msifs.engine import Engine
from msifs.places.systems import Systems
from msifs.tree.arrays import CHUNK_BYTES, Array, ChunkCache, Region, fitted
from msifs.tree.elements import Raster

_MOST_CHUNKS = 64_000
_WHOLE_PLANE_BYTES = 4 * CHUNK_BYTES  # a larger plane is cut into strips


class Images:
    def __init__(self, engine: Engine) -> None:
        self._engine, self._pixels, self._systems = engine, engine.pixels, Systems(engine.selection.extent)

    def image(
        self,
        name: str,
        count: int,
        labels: Callable[[], list[str]],
        values: Callable[[int, int], np.ndarray],
        channel_type: str = "mz",
        chunk_cache: ChunkCache | None = None,
        own: dict[str, Any] | None = None,
    ) -> Raster:
        """`values(first, last)` gives `[channel, row]`. The type `mz` makes viewers show a slider, not layers."""
        pixels, dtype = self._pixels, self._engine.dtype

        def read(region: Region) -> np.ndarray:
            return pixels.image(values(region[0].start, region[0].stop), region[1:])

        shape, plane = (count, *pixels.shape), math.prod(pixels.shape) * dtype.itemsize
        # Small chunks are quick to read, but every slice of a dask array costs time for each chunk that it has.
        size = min(CHUNK_BYTES, max(CHUNK_BYTES // 4, -(-count // _MOST_CHUNKS) * plane))
        chunks = fitted(shape, max(size, min(plane, _WHOLE_PLANE_BYTES)) // dtype.itemsize)
        array = Array(shape, dtype, read, chunks, ("c", *pixels.dimensions), chunk_cache=chunk_cache)
        transforms, kind = self._systems.transforms | self._systems.on_stage(), "spectrum" if name == "tic" else "point"
        return Raster(
            name, [array], transforms, labels, channel_type, self._systems.unit, lambda: self._bright[kind], own
        )

    def labels(self, name: str, values: Callable[[], np.ndarray]) -> Raster:
        pixels = self._pixels

        def read(region: Region) -> np.ndarray:
            return pixels.image(values().astype(np.int32), region)

        array = Array(pixels.shape, np.dtype(np.int32), read, dimensions=pixels.dimensions)
        return Raster(name, [array], self._systems.transforms | self._systems.on_stage(), unit=self._systems.unit)

    @once
    def _bright(self) -> dict[str, float]:
        """For viewers, going by the sample: a high total of a "spectrum", and a high intensity of a "point"."""

        def build() -> cache.Arrays:
            sample = self._engine.feed.sample()
            found = {"spectrum": sample.cleaned.totals.sum, "point": self._engine.feed.served(sample).intensity}
            signal = {name: values[np.isfinite(values) & (values > 0)] for name, values in found.items()}
            return {name: np.percentile(each if len(each) else 1.0, 99) for name, each in signal.items()}

        found = self._engine.feed.scope.without(*CHOICE_OF_IONS).arrays("bright", build)
        return {name: float(value) for name, value in found.items()}
