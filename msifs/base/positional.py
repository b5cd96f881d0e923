"""Positional reads of a source file, from any thread."""

import os
import weakref
from pathlib import Path

import numpy as np

from msifs.base import system
from msifs.base.budget import once
from msifs.base.errors import SourceError, reading

_GAP_BYTES = 1 << 14  # reading through a gap this small is cheaper than another call
_SMALL_BYTES = 512
_FEW_RANGES, _FEW_BYTES = 16, 1 << 19  # so little is read before numba has loaded


class PositionalFile:
    """Closes when the last reference goes, so that no thread ever reads from a descriptor that was reused."""

    def __init__(self, path: Path, map_limit: int = 0) -> None:
        """A file up to `map_limit` bytes may be mapped. That is faster, but its pages then count as resident."""
        self.path, self._map_limit = path, map_limit
        with reading(path):
            self._descriptor = os.open(path, os.O_RDONLY | system.BINARY)
        weakref.finalize(self, os.close, self._descriptor)
        self.size = os.fstat(self._descriptor).st_size
        self._ahead: weakref.WeakValueDictionary[tuple[bytes, bytes], np.ndarray] = weakref.WeakValueDictionary()

    def read(self, offset: int, length: int) -> bytes:
        if offset < 0 or length < 0 or offset + length > self.size:
            raise self._short(offset + length)
        data = b""
        with reading(self.path):
            while len(data) < length:
                part = system.read_at(self._descriptor, offset + len(data), length - len(data))
                if not part:
                    raise self._short(offset + length)
                data += part
        return data

    def is_cached(self, offset: int) -> bool:
        return system.is_in_memory(self._descriptor, offset)

    def read_ahead(self, offsets: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """While the result is kept, it is what the next `gather` of the same ranges gives."""
        self._ahead[offsets.tobytes(), lengths.tobytes()] = data = self.gather(offsets, lengths)
        return data

    def gather(self, offsets: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """The bytes of many ranges, one after another."""
        if self._ahead and (data := self._ahead.pop((offsets.tobytes(), lengths.tobytes()), None)) is not None:
            return data
        offsets, lengths = offsets[lengths > 0].astype(np.int64), lengths[lengths > 0].astype(np.int64)
        if not len(offsets):
            return np.empty(0, np.uint8)
        if offsets.min() < 0 or (offsets + lengths).max() > self.size:
            raise self._short(int((offsets + lengths).max()))
        places = np.cumsum(lengths) - lengths
        out = np.empty(lengths.sum(), np.uint8)
        sparse = len(out) < _SMALL_BYTES * len(offsets) and np.ptp(offsets) > 8 * len(out)
        copy = self._copy_mapped if sparse and self.size <= self._map_limit else self._read_vectored
        many = len(offsets) > _FEW_RANGES or len(out) > _FEW_BYTES
        if not (system.CAN_SCATTER and many and copy(offsets, lengths, places, out)):
            # Slow, but it works everywhere and names what went wrong.
            for offset, length, place in zip(offsets.tolist(), lengths.tolist(), places.tolist(), strict=True):
                out[place : place + length] = np.frombuffer(self.read(offset, length), np.uint8)
        return out

    def _read_vectored(self, offsets: np.ndarray, lengths: np.ndarray, places: np.ndarray, out: np.ndarray) -> bool:
        """Read neighbouring ranges in one call each, with the gaps between them going to a scratch buffer."""
        from msifs.base import vectored

        order = np.argsort(offsets, kind="stable")
        offsets, lengths, places = offsets[order], lengths[order], places[order]
        ends = offsets + lengths
        gaps = np.append(offsets[1:] - ends[:-1], -1)
        scratch = np.empty(_GAP_BYTES, np.uint8)
        vectors = np.column_stack([out.ctypes.data + places, lengths, np.full_like(gaps, scratch.ctypes.data), gaps])
        breaks = (gaps < 0) | (gaps > _GAP_BYTES)
        breaks[vectored.MOST_VECTORS // 2 - 1 :: vectored.MOST_VECTORS // 2] = True
        last = np.flatnonzero(breaks)
        first = np.append(0, last[:-1] + 1)
        calls = vectors.ctypes.data + 32 * first, 2 * (last - first) + 1, offsets[first], ends[last] - offsets[first]
        return vectored.read_calls(self._descriptor, np.column_stack(calls))

    def _copy_mapped(self, offsets: np.ndarray, lengths: np.ndarray, places: np.ndarray, out: np.ndarray) -> bool:
        """Have the kernel copy small ranges out of a memory map.

        This process never touches the map itself, so a file that was cut short gives an error code and not SIGBUS.
        """
        from msifs.base import vectored

        try:
            vectors = np.column_stack([self._map.ctypes.data + offsets, lengths])
        except (OSError, ValueError):
            return False
        return vectored.copy_vectors(vectors, out)

    @once
    def _map(self) -> np.ndarray:
        from msifs.base import vectored

        return vectored.mapped(self._descriptor, self.size)

    def _short(self, end: int) -> SourceError:
        size = os.fstat(self._descriptor).st_size
        return SourceError(f"{self.path}: is cut short: it has {size:,} bytes, and data should reach byte {end:,}")
