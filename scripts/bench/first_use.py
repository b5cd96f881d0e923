"""What compiling costs the very first use, and what reading costs without the calls that only Linux has."""

import os
import shutil
import subprocess
import sys
import time

import numpy as np
import zarr

import msifs
from msifs.base import system
from scripts import workloads
from scripts.bench.machine import run, timed, warm
from scripts.bench.rig import MSIFS

LACKING = {"Linux": [], "macOS": ["memfd_create"], "Windows": ["memfd_create", "pread", "preadv", "writev"]}


def first_use(rig):
    """E: `msifs image` on the small real run, the first and the second time. P and C: the reads of other systems."""
    (_compiling if rig.name == "E" else _other_systems)(rig)
    rig.clear_cache()


def _compiling(rig):
    kernels = rig.folder / "kernels"
    for name, options in (("", []), (" with --ppm", ["--ppm", 25])):
        shutil.rmtree(kernels, ignore_errors=True)
        seconds = []
        for _ in range(2):
            rig.clear_cache()
            command = MSIFS, "image", workloads.REAL_RUN, 1122.4513, rig.cache / "ion.tif", *options
            rig.cache.mkdir()
            seconds.append(run("env", f"NUMBA_CACHE_DIR={kernels}", *command)[0])
        rig.record(f"first use{name} (s)", seconds[0])
        rig.record(f"second use{name} (s)", seconds[1])
    shutil.rmtree(kernels)


def _other_systems(rig):
    rig.warm_up()
    warm(rig.home)
    found = {}
    for name in ("Linux", *LACKING):  # the first may compile
        rig.clear_cache()
        printed = subprocess.check_output([sys.executable, "-m", __name__, name, rig.source], text=True)
        found[name] = [float(each) for each in printed.split()]
    for name in ("macOS", "Windows"):
        assert found[name][2] == found["Linux"][2]
        rig.record(f"unindexed image as on {name}, over Linux's", found[name][0] / found["Linux"][0])


def _time_images(name, source):
    """Prints seconds, the processors' seconds and a sum: of the first image if that is a pass, or else the medians."""
    system.CAN_SCATTER &= name == "Linux"
    for call in LACKING[name]:
        delattr(os, call)
    dataset = msifs.open(source, index="never")
    cube, rows = zarr.open_array(dataset.store, path="images/ions/s0", mode="r"), []
    channels = np.linspace(0, cube.shape[0], 23 if "C.imzML" in source else 3, dtype=int)[1:-1]
    for channel in channels.tolist():
        start = time.process_time()
        seconds, image = timed(cube.__getitem__, channel)
        rows.append((seconds, time.process_time() - start, image.sum(dtype=float)))
    print(*np.median(rows, axis=0))


if __name__ == "__main__":
    _time_images(*sys.argv[1:])
