"""A cache folder with its sources, which can be moved to any machine.

An entry's name, which is stamped into its files, comes from the source's absolute path, size, time and checksum. So
the sources are kept with the cache, get one time, and are opened below /proc/self/cwd: on Linux that is the same
absolute path, whatever the current folder.
"""

import contextlib
import os
import zipfile
from pathlib import Path

import numpy as np

import msifs
from tests import oracles
from tests.release import public, records, sources
from tests.writers import imzml, ions

HERE = Path("/proc/self/cwd")
_TIME_NS = 1_700_000_000 * 10**9
_AXIS = {"axis": "constant", "mz_range": (250, 1200), "bins": 48, "method": "nearest", "treat_as": "centroid"}
SOURCES = "sources/imzml/run.imzML", "sources/tdf/run.d"


def write_sources(folder):
    """Known ions, so that the picker and the alignment leave their findings too."""
    spectra = ions.centroids(jitter=3, shift=ions.ramp(30)[:33], noise=10, places=ions.PLACES[:33])
    imzml.write(folder / SOURCES[0], spectra)
    sources.small_tdf(folder / "sources/tdf")
    (folder / "sources/targets.csv").write_text("mz,Da\n478.33,20\n760,50\n")
    _set_times(folder)


def unpack(archive, folder):
    with zipfile.ZipFile(archive) as opened:
        opened.extractall(folder)
    _set_times(folder)


def _set_times(folder):
    for path in (folder / "sources").rglob("*"):
        os.utime(path, ns=(_TIME_NS, _TIME_NS))


def _stated(path, folder, **options):
    """Values that no automatic choice has a part in."""
    with msifs.open(path, index="always", targets=HERE / "sources/targets.csv", **_AXIS, **options) as dataset:
        found = {name: oracles.array(dataset.store, f"images/{name}/s0")[:] for name in ("tic", "peaks", "ions")}
        found |= {"mean": dataset.mean_spectrum(), "max": dataset.max_spectrum(), "peaks()": dataset.peaks()}
        found["ion_image"] = dataset.ion_image(700, da=30)
        if path.suffix == ".d":
            found["heat map"] = oracles.array(dataset.store, "arrays/mobility_heatmap")[:]
            found["mobilogram"] = dataset.mobilogram(700, da=30)
    with msifs.open(path, index="always", mz_range=(400, 900), treat_as="centroid", **options) as dataset:
        found["ibd"] = public.binary_of(dataset.export(folder / "export.imzML", overwrite=True))
    return found


def _automatic(path, **options):
    with msifs.open(path, index="always", **options) as dataset:
        return {
            "peaks": dataset.peaks()[["mz", "mz_low", "mz_high", "frequency", "snr", "mean"]].to_numpy(),
            "window": dataset.metadata["window"]["ppm"],
            "mz": dataset.mz,
            "images": dataset.ion_images(ions.SPECIES),
            "channels": oracles.array(dataset.store, "images/peaks/s0")[:],
        }


def stated(folder):
    """Digests. The cache folder is the caller's to set."""
    with contextlib.chdir(folder):
        found = {name: _stated(HERE / name, folder) for name in SOURCES}
        found["normalized"] = _stated(HERE / SOURCES[0], folder, normalize="tic", threshold=10.0)
    return records.flat(found)


def automatic(folder):
    """What later releases may choose otherwise, and must then not take from an earlier one's cache."""
    with contextlib.chdir(folder):
        found = {align: _automatic(HERE / SOURCES[0], bins=48, align=align) for align in (False, True)}
    return {f"{name}, align={align}": each for align, own in found.items() for name, each in own.items()}


def fill(folder, cache):
    """Closing stops the build of an index, and only its files tell that it has ended."""
    with contextlib.chdir(folder):
        for count, name in enumerate(SOURCES, 1):
            with msifs.open(HERE / name, index="always", **_AXIS) as dataset:
                dataset.mean_spectrum()
                oracles.eventually(lambda count=count: len(list(cache.glob("**/segment-*.bin"))) >= count, 20)
    stated(folder)
    automatic(folder)


def spoil(cache):
    """Doubles the cached means, and leaves their stamps."""
    for path in cache.rglob("*.npz"):
        with np.load(path) as archive:
            arrays = dict(archive)
        if "mean" in arrays:
            np.savez(path, **arrays | {"mean": 2 * arrays["mean"]})
