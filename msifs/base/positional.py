"""Positional reads of a source file, from any thread."""

import mmap
import os
import weakref
from contextlib import suppress
from itertools import islice, pairwise
from pathlib import Path

import numpy as np

from msifs.base import system
from msifs.base.budget import once
from msifs.base.errors import SourceError, reading
from msifs.base.kernel import is_interpreted, kernel

_GAP_BYTES = 1 << 14  # reading through a gap this small is cheaper than another call
_LOT_BYTES = 1 << 20  # read at a time, so that they are still in the processor's cache when picked
_SMALL_BYTES = 512
_FEW_RANGES, _FEW_BYTES = 16, 1 << 19  # so little is read before numba has loaded


class PositionalFile:
    """Closes when the last reference goes, so that no thread ever reads from a descriptor that was reused."""

    def __init__(self, path: Path, map_limit: int = 0) -> None:
        """A file up to `map_limit` bytes may be mapped. That is faster, but its pages then count as resident."""
        self.path, self._map_limit = path, map_limit
        with reading(path):
            self._absolute = Path(path).absolute()
            self._descriptor = self._open()
        self._idle = [self._descriptor]  # where each thread needs one to itself
        self.size = os.fstat(self._descriptor).st_size
        self._ahead: weakref.WeakValueDictionary[tuple[bytes, bytes], np.ndarray] = weakref.WeakValueDictionary()

    def read(self, offset: int, length: int) -> bytes:
        if offset < 0 or length < 0 or offset + length > self.size:
            raise self._short(offset + length)
        data = b""
        while len(data) < length:
            part = self._read_at([offset + len(data)], [length - len(data)])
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
        if (offsets - places == offsets[0]).all() and self._read_into(out, offsets[0]):
            return out
        sparse = len(out) < _SMALL_BYTES * len(offsets) and np.ptp(offsets) > 8 * len(out)
        many = len(offsets) > _FEW_RANGES or len(out) > _FEW_BYTES
        if many and sparse and self.size <= self._map_limit and self._copy_mapped(offsets, lengths, out):
            return out
        if not (many and self._read_runs(offsets, lengths, places, out)):
            # Slow, but it names what went wrong.
            for offset, length, place in zip(offsets.tolist(), lengths.tolist(), places.tolist(), strict=True):
                out[place : place + length] = np.frombuffer(self.read(offset, length), np.uint8)
        return out

    def _read_into(self, out: np.ndarray, offset: int) -> bool:
        """Without a copy, where the system can."""
        with reading(self.path):
            return hasattr(os, "preadv") and os.preadv(self._descriptor, [out.data], offset) == len(out)

    def _read_runs(self, offsets: np.ndarray, lengths: np.ndarray, places: np.ndarray, out: np.ndarray) -> bool:
        """Read neighbouring ranges in one call each, with the gaps between them, and then pick them out."""
        order = np.argsort(offsets, kind="stable")
        offsets, lengths, places = offsets[order], lengths[order], places[order]
        gaps = np.append(-1, offsets[1:] - (offsets + lengths)[:-1])
        begins_run = (gaps < 0) | (gaps > _GAP_BYTES)
        starts = np.cumsum(lengths + np.where(begins_run, 0, gaps)) - lengths  # in all that is read
        lots = np.flatnonzero(np.diff(starts // _LOT_BYTES, prepend=-1))
        begins_run[lots] = True
        first = np.flatnonzero(begins_run)
        sizes = np.maximum.reduceat(starts + lengths, first) - starts[first]
        for start, stop in pairwise([*np.searchsorted(first, lots).tolist(), len(first)]):
            data = self._read_at(offsets[first[start:stop]].tolist(), sizes[start:stop].tolist())
            if len(data) != sizes[start:stop].sum():
                return False
            own = slice(first[start], first[stop] if stop < len(first) else None)
            _pick(np.frombuffer(data, np.uint8), starts[own] - starts[own][0], lengths[own], places[own], out)
        return True

    def _read_at(self, offsets: list[int], lengths: list[int]) -> bytes:
        with reading(self.path):
            if system.shares_descriptors():
                return system.read_at(self._descriptor, offsets, lengths)
            try:
                descriptor = self._idle.pop()
            except IndexError:  # Windows lets nobody replace a file that is open, so this is the same one
                descriptor = self._open()
            try:
                return system.read_at(descriptor, offsets, lengths)
            finally:
                self._idle.append(descriptor)

    def _open(self) -> int:
        descriptor = os.open(self._absolute, os.O_RDONLY | system.BINARY)
        weakref.finalize(self, os.close, descriptor)
        return descriptor

    def _copy_mapped(self, offsets: np.ndarray, lengths: np.ndarray, out: np.ndarray) -> bool:
        """Have the system copy small ranges out of a memory map, by writing them to a file.

        This process then never touches the map, so a file that was cut short gives an error code and not SIGBUS.
        Windows has no such call, and lets nobody cut a mapped file.
        """
        with suppress(OSError, ValueError):
            ranges = map(slice, offsets.tolist(), (offsets + lengths).tolist())
            if not hasattr(os, "writev"):
                out.data[:] = b"".join(map(self._map.__getitem__, ranges))
                return True
            with system.scratch_file() as sink:
                if system.CAN_SCATTER and not is_interpreted():
                    from msifs.base import vectored

                    addresses = np.frombuffer(self._map, np.uint8).ctypes.data + offsets
                    vectored.write_vectors(sink.fileno(), np.column_stack([addresses, lengths]))
                else:
                    parts = map(memoryview(self._map).__getitem__, ranges)
                    while some := list(islice(parts, system.MOST_VECTORS)):
                        os.writev(sink.fileno(), some)
                sink.seek(0)
                return bool(sink.readinto(out) == len(out))
        return False

    @once
    def _map(self) -> mmap.mmap:
        return system.mapped(self._descriptor, self.size)

    def _short(self, end: int) -> SourceError:
        size = os.fstat(self._descriptor).st_size
        return SourceError(f"{self.path}: is cut short: it has {size:,} bytes, and data should reach byte {end:,}")


@kernel
def _pick(data: np.ndarray, starts: np.ndarray, lengths: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    for number in range(len(starts)):
        part, room = data[starts[number] :], out[places[number] :]
        for i in range(lengths[number]):
            room[i] = part[i]
