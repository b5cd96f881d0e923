"""How fast a file can be read just now: from memory, from a disk, or over a network."""

import random
import statistics
import time
from dataclasses import dataclass

from msifs.base.positional import PositionalFile

_LARGE_BYTES, _LARGE_READS, _SMALL_READS = 1 << 20, 3, 9
_SLOW_BYTES_PER_S = 250e6  # below this, the processors keep up with all that a pass can do

_random = random.SystemRandom()  # leaves the seeded one to the user


@dataclass(frozen=True)
class Speed:
    bytes_per_s: float
    seconds_per_read: float

    @property
    def is_slow(self) -> bool:
        return self.bytes_per_s < _SLOW_BYTES_PER_S

    def seconds(self, size: float, reads: int = 0) -> float:
        return size / self.bytes_per_s + reads * self.seconds_per_read


IN_MEMORY = Speed(4e9, 5e-7)
UNKNOWN = Speed(1e8, 1e-3)


def is_cached(file: PositionalFile) -> bool:
    """Asking the system is surer than timing, which other threads disturb."""
    return all(file.is_cached(_random.randrange(max(file.size, 1))) for _ in range(2 * _SMALL_READS))


def measure(file: PositionalFile) -> Speed:
    """At new places each time, since a read leaves its place in the system's cache."""
    large = min(_LARGE_BYTES, file.size // 64)
    if not large or is_cached(file):
        return IN_MEMORY

    def seconds(size: int) -> float:
        start = time.perf_counter()
        file.read(_random.randrange(file.size - size), size)
        return max(time.perf_counter() - start, 1e-9)

    small = sorted(seconds(1) for _ in range(_SMALL_READS))[:-1]
    return Speed(large / statistics.median(seconds(large) for _ in range(_LARGE_READS)), statistics.mean(small))
