"""to_anndata() in a fresh process, once the first pass is done. Its time includes importing anndata.

python fresh_table.py SOURCE OUT.npz
"""

import sys
import threading
import time

import numpy as np
import psutil

import msifs
from msifs.base.options import Options


def _watch(readings, done):
    """The kernel's own high-water mark would count the mapped source too."""
    process, last = psutil.Process(), False
    while not last:
        last = done.wait(0.01)
        memory = process.memory_info()
        readings.append(memory.rss - memory.shared)


def main(source, out):
    readings, done = [], threading.Event()
    watcher = threading.Thread(target=_watch, args=(readings, done), daemon=True)
    with msifs.open(source) as dataset:
        dataset.mean_spectrum()
        while dataset._engine.status()["index"] == "being built":
            time.sleep(0.02)
        watcher.start()
        start = time.perf_counter()
        import anndata  # noqa: F401

        importing = time.perf_counter() - start
        matrix = dataset.to_anndata().X
        seconds = time.perf_counter() - start
        done.set()
        watcher.join()
        peaks = dataset.peaks()
    dense = isinstance(matrix, np.ndarray)
    numbers = np.r_[0, matrix.shape[0] - 1, np.random.default_rng(0).integers(matrix.shape[0], size=50)]
    np.savez(
        out,
        seconds=seconds,
        importing=importing,
        memory=max(readings),
        allowed=Options().memory_bytes,
        size=matrix.nbytes if dense else matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes,
        shape=matrix.shape,
        numbers=numbers,
        rows=matrix[numbers] if dense else matrix[numbers].toarray(),
        mz_low=peaks["mz_low"],
        mz_high=peaks["mz_high"],
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
