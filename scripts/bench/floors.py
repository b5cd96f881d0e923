"""What no reader of a whole source can beat."""

import os
from functools import partial
from itertools import pairwise
from multiprocessing.pool import ThreadPool

import numpy as np
import zstandard

from scripts import workloads
from scripts.bench.machine import timed

_FRAMES = 8  # in one read, which then stays in the processor's cache


def numpy_sum(rig):
    """Add up C's mapped intensities, which follow the UUID and the one axis."""
    points = len(workloads.PROFILE_MZ)
    values = np.memmap(rig.source.with_suffix(".ibd"), "<f4", "r", 16 + 8 * points).reshape(-1, points)
    rig.record("NumPy's sum (s)", min(timed(values.sum, axis=0, dtype="f8")[0] for _ in range(3)))


def zstd(rig):
    """Read and decompress all frames on every core, in threads or processes, whichever is faster."""
    if rig.name != "E" or rig.has("zstd alone (s)"):
        return
    binary = rig.source / "analysis.tdf_bin"
    with workloads.database_of(rig.source) as db:
        rows = db.execute("SELECT TimsId, 4 * (NumScans + 2 * NumPeaks) FROM Frames ORDER BY TimsId").fetchall()
    starts, sizes = zip(*rows, strict=True)
    edges = [*starts, binary.stat().st_size]
    step = -(-len(starts) // (8 * workloads.CORES))
    parts = [edges[first : first + step + 1] for first in range(0, len(starts), step)]
    times = []
    for make_pool in (partial(ThreadPool, workloads.CORES), workloads.workers):
        with make_pool() as pool:
            seconds, unpacked = timed(pool.map, partial(_decompress, binary), parts, 1)
        assert sum(unpacked) == sum(sizes)
        times.append(seconds)
    rig.record("zstd alone (s)", min(times))


def _decompress(binary, edges):
    decompress, total = zstandard.ZstdDecompressor().decompress, 0
    with binary.open("rb") as file:
        for first in range(0, len(edges) - 1, _FRAMES):
            run = edges[first : first + _FRAMES + 1]
            blocks = memoryview(os.pread(file.fileno(), run[-1] - run[0], run[0]))
            total += sum(len(decompress(blocks[start - run[0] + 8 : end - run[0]])) for start, end in pairwise(run))
    return total
