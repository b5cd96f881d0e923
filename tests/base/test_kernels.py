"""Kernels when they come from the cache, and when they are not compiled at all."""

import os
import subprocess
import sys

import pytest

from tests.conftest import ROOT

SERVE = """
import sys
from pathlib import Path
import numpy as np
import msifs
from msifs.base import kernel
from tests import oracles
from tests.writers import samples

for write in (samples.processed, samples.continuous, samples.tsf, samples.tdf):
    path, truth = write(Path(sys.argv[1], write.__name__))
    for index in ("never", "always"):
        with msifs.open(path, index=index, bins=200) as dataset:
            oracles.assert_spectra(dataset, truth)
            print(dataset.mean_spectrum().tolist())
            if index == "always":
                dataset.ion_image(600, da=1)
                oracles.eventually(lambda: dataset._engine._router.is_indexed)
    with msifs.open(path, index="always", bins=200) as dataset:
        assert dataset._engine._router.is_indexed
        mz = next(iter(truth.values()))[0][3]
        image = dataset.ion_image(mz, da=20.1)
        np.testing.assert_allclose(np.nan_to_num(image), oracles.window(truth, mz - 20.1, mz + 20.1), rtol=1e-6)
        print(np.asarray(image).tolist())
print(kernel.has_compiled(), "numba.np.linalg" in sys.modules)
"""


@pytest.mark.long
def test_the_same_values_from_the_cache_and_without_compiling(tmp_path):
    def serve(name, **variables):
        command = [sys.executable, "-W", "error::RuntimeWarning", "-c", SERVE, tmp_path / name]
        return subprocess.check_output(command, env=os.environ | variables, cwd=ROOT, text=True).splitlines()

    compiled, loaded, interpreted = serve("first"), serve("second"), serve("third", NUMBA_DISABLE_JIT="1")
    assert compiled[:-1] == loaded[:-1] == interpreted[:-1]
    assert loaded[-1] == "False False"
