"""An array's metadata and its compressed files. zarr-python's own writer spends more time around a chunk than on it."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import zarr
from numcodecs import CRC32C, blosc
from zarr.codecs import BloscCodec

from msifs.tree.arrays import Array, Place, Region, fitted

_LEVEL, _BLOCK_BYTES = 1, 2**19  # larger blocks are slower, and save under 1%
_ABSENT = 2**64 - 1


class Shards:
    """The files of an array, each of which holds up to `size` bytes of values, or one chunk."""

    def __init__(self, array: Array, size: int) -> None:
        self._array, chunks = array, array.chunk_shape
        self._chunk_bytes = math.prod(chunks) * array.dtype.itemsize
        self._counts = fitted(array.grid, 1 if array.is_text else size // self._chunk_bytes)
        self.shape = tuple(count * side for count, side in zip(self._counts, chunks, strict=True))

    def create(self, folder: Path) -> None:
        array = self._array
        zarr.create_array(
            folder,
            shape=array.shape,
            dtype=str if array.is_text else array.dtype,
            chunks=array.chunk_shape,
            shards=None if self.shape == array.chunk_shape else self.shape,
            compressors=BloscCodec(cname="zstd", clevel=_LEVEL, shuffle="shuffle", blocksize=_BLOCK_BYTES),
            dimension_names=array.dimensions,
            attributes=array.attributes,
        )

    def place_of(self, region: Region) -> Place:
        return tuple(side.start // step for side, step in zip(region, self.shape, strict=True))

    def encode(self, place: Place) -> Iterator[bytes]:
        """A file, piece by piece. A shard leaves out chunks of zeros, and ends with an index of the others."""
        array = self._array
        if self.shape == array.chunk_shape:
            yield self._compressed(array.encode(place))
            return
        index, offset, zeros = np.full((*self._counts, 2), _ABSENT, "<u8"), 0, bytes(self._chunk_bytes)
        for inner in np.ndindex(self._counts):
            chunk = tuple(at * count + i for at, count, i in zip(place, self._counts, inner, strict=True))
            if np.less(chunk, array.grid).all() and (data := array.encode(chunk)) != zeros:
                yield (data := self._compressed(data))
                index[inner] = offset, len(data)
                offset += len(data)
        yield bytes(CRC32C(location="end").encode(index.tobytes()))

    def _compressed(self, data: bytes) -> bytes:
        items = np.frombuffer(data, np.uint8 if self._array.is_text else self._array.dtype)  # for their width
        return bytes(blosc.compress(items, b"zstd", _LEVEL, blosc.SHUFFLE, _BLOCK_BYTES))
