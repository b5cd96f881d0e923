"""A file that is too large to make whole. Its parts are made as they are read, and a few ahead of the reader."""

import bisect
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from concurrent.futures import Future

import numpy as np

from msifs.base.budget import Budget, Pool, ordered
from msifs.base.ragged import offsets_of

PART_BYTES = 5 * 10**6


class LargeFile:
    def __init__(self, sizes: np.ndarray, make: Callable[[int], bytes], budget: Budget) -> None:
        """`make(n)` gives part n, of exactly `sizes[n]` bytes."""
        self._starts, self._make = offsets_of(sizes).tolist(), make
        self.part_count = len(sizes)
        self._pool, self._ahead = Pool(budget.threads, "msifs-part"), budget.threads + 1
        self._most_kept = max(2 * self._ahead, min(32, budget.capacity // 4 // PART_BYTES))
        self._kept: OrderedDict[int, Future[bytes]] = OrderedDict()
        self._lock = threading.Lock()

    def size(self) -> int:
        return self._starts[-1]

    def parts(self) -> Iterator[bytes]:
        return ordered(self._pool, self._checked, range(self.part_count), self._ahead)

    def read_at(self, offset: int, size: int, wait: bool = True) -> bytes | None:
        """None if that would take waiting."""
        pieces, stop = [], min(offset + size, self.size())
        while offset < stop:
            number = bisect.bisect(self._starts, offset) - 1
            future, start = self._part(number), self._starts[number]
            if not (wait or (future.done() and not future.exception())):
                return None
            pieces.append(future.result()[offset - start : stop - start])
            offset += len(pieces[-1])
        return b"".join(pieces)

    def _part(self, number: int) -> Future[bytes]:
        with self._lock:
            in_order = number - 1 in self._kept
            for wanted in range(number, min(number + 1 + self._ahead * in_order, self.part_count)):
                kept = self._kept.get(wanted)
                if kept is None or (wanted == number and kept.done() and kept.exception()):  # a fault may pass
                    self._kept[wanted] = self._pool.submit(self._checked, wanted)
            self._kept.move_to_end(number)
            while len(self._kept) > self._most_kept:
                self._kept.popitem(last=False)
            return self._kept[number]

    def _checked(self, number: int) -> bytes:
        data, size = self._make(number), self._starts[number + 1] - self._starts[number]
        if len(data) != size:
            raise RuntimeError(f"made {len(data):,} bytes in place of {size:,}")
        return data
