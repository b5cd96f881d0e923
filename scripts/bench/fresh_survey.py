"""A question that needs every spectrum, right after opening, in a fresh process.

python fresh_survey.py SOURCE mean|table OUT.npz [OPTIONS AS JSON]
"""

import json
import sys
import time

import anndata  # noqa: F401  (a user who wants a table has it already)
import numpy as np

import msifs


def main(source, what, out, options="{}"):
    with msifs.open(source, **json.loads(options)) as dataset:
        start = time.perf_counter()
        found = dataset.mean_spectrum() if what == "mean" else dataset.to_anndata()
        seconds = time.perf_counter() - start
    if what == "mean":
        np.savez(out, seconds=seconds, mean=found)
    else:
        np.savez(out, seconds=seconds, rows=found.X[::997], low=found.var["mz_low"], high=found.var["mz_high"])


if __name__ == "__main__":
    main(*sys.argv[1:])
