"""The benchmark's datasets. Every spectrum follows from its number, so a check can make it again."""

import shutil
import sys
from pathlib import Path

import numpy as np
from pyimzml.ImzMLWriter import ImzMLWriter

from tests.writers import timstof

RECURRING = np.sort(np.random.default_rng(0).uniform(251, 1199, 1000))
LEVELS = np.random.default_rng(1).lognormal(5, 1.2, 1000)
PROFILE_MZ = np.linspace(250, 1200, 29_100)
PROFILE = 20 + sum(
    level * np.exp(-0.5 * ((PROFILE_MZ - mz) / 0.08) ** 2) for mz, level in zip(RECURRING, LEVELS, strict=True)
)
SOURCES = {"P": "P.imzML", "C": "C.imzML", "T": "T.d", "D": "D.d", "L": "L.d", "S": "S.imzML"}
SIDES = {"P": 316, "T": 316, "C": 125, "D": 100, "S": 100}


def positions(name):
    """(x, y) of each spectrum, from 0, row by row."""
    if name in SIDES:
        y, x = np.divmod(np.arange(SIDES[name] ** 2), SIDES[name])
        return x, y
    y, x = np.divmod(np.arange(1469 * 1007), 1469)
    distance = np.abs((x - 734) / 734) ** 1.4 + np.abs((y - 503) / 503) ** 1.4
    distance[(x == 734) | (y == 503)] = 0  # the outline reaches all four sides
    inside = np.sort(np.argsort(distance, kind="stable")[:918_855])
    return x[inside], y[inside]


def centroids(number):
    """1,000 recurring peaks with 2 ppm of jitter, and 250 of noise."""
    rng = np.random.default_rng(number + 2)
    mz = np.r_[RECURRING * (1 + 2e-6 * rng.standard_normal(1000)), rng.uniform(250, 1200, 250)]
    intensity = np.ceil(np.r_[LEVELS * rng.lognormal(0, 0.5, 1000), rng.exponential(30, 250)])
    order = np.argsort(mz)
    return mz[order], intensity[order].astype("f4")


def profile(number):
    rng = np.random.default_rng(number + 2)
    return PROFILE_MZ, np.ceil(PROFILE * rng.lognormal(0, 0.3, len(PROFILE))).astype("f4")


def events(number):
    """A TDF frame: each peak over eight mobility scans, with one step of jitter."""
    mz, intensity = centroids(number)
    rng = np.random.default_rng(number + 3)
    scan = ((1200 - mz) / 950 * (timstof.SCANS - 9)).astype(int)[:, None] + np.arange(8)
    index = timstof.mz_to_index(mz).round().astype(int)[:, None] + rng.integers(-1, 2, scan.shape)
    key, first = np.unique(scan * timstof.SAMPLES + index, return_index=True)
    return *np.divmod(key, timstof.SAMPLES), np.repeat(intensity, 8)[first].astype(int)


def spectrum(name, number):
    """What spectrum `number` of a workload holds, as (m/z, intensity)."""
    if name == "D":
        _, index, intensity = events(number)
        return timstof.index_to_mz(index), intensity
    return profile(number) if name == "C" else centroids(number)


def write(name, folder):
    """Write a workload unless it is there, and return its source path."""
    home = Path(folder) / name
    source = home / SOURCES[name]
    if (home / "complete").exists():
        return source
    shutil.rmtree(home, ignore_errors=True)
    home.mkdir(parents=True)
    spots = enumerate(zip(*(v.tolist() for v in positions(name)), strict=True))
    if name in "PCS":
        mode, kind = ("processed", "centroid") if name != "C" else ("continuous", "profile")
        with ImzMLWriter(str(source), mode=mode, spec_type=kind, polarity="positive") as writer:
            for number, (x, y) in spots:
                writer.addSpectrum(*spectrum(name, number), (x + 1, y + 1))
    else:
        with timstof.Run(source, "tdf" if name == "D" else "tsf") as run:
            for number, (x, y) in spots:
                if name == "D":
                    run.add_tdf(x + 100, y + 100, *events(number))
                else:
                    mz, intensity = centroids(number)
                    run.add_tsf(x + 100, y + 100, timstof.mz_to_index(mz), intensity)
    (home / "complete").touch()
    return source


if __name__ == "__main__":
    for workload in sys.argv[2:]:
        print(write(workload, sys.argv[1]))
