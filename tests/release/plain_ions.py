"""Ions that are plainly there, asked for by their calculated mass and without any option.

The default window may change, so nothing here is pinned to the bit, and the inputs may use exp.
"""

import io
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import tifffile

import msifs
from tests.release import public
from tests.writers import imzml, ions, timstof

TOLERANCE = 0.02  # of the ion's signal
MASSES = 311.1687, 758.5694  # among `ions.SPECIES`

_ORBITRAP = imzml.cv("MS:1002523", "Q Exactive HF")
_FTICR = imzml.cv("MS:1000079", "fourier transform ion cyclotron resonance mass spectrometer")
_TOF = imzml.cv("MS:1000084", "time-of-flight")


@dataclass
class Case:
    """Stated windows say what the ion's signal is: `ppm` holds it, and `most_ppm` also what it stands on."""

    source: Callable[[Path], Path] | str  # a writer, or a path among the real files
    ppm: float
    masses: tuple[float, ...] = MASSES
    most_ppm: float | None = None

    @property
    def real(self):
        return isinstance(self.source, str)


def _heights():
    return ions.HEIGHTS * np.random.default_rng(0).uniform(0.5, 2, (len(ions.PLACES), len(ions.SPECIES)))


def _centroids(folder, instrument, jitter, shift):
    spectra = ions.centroids(heights=_heights(), jitter=jitter, shift=shift, noise=40)
    return imzml.write(folder / "run.imzML", spectra, instrument=instrument)


def _peak_matrix(folder, shift):
    """The same m/z values in every pixel, as programs export picked peaks."""
    spectra = ions.centroids(heights=_heights(), jitter=0, shift=shift)
    return imzml.write(folder / "run.imzML", spectra, shared=True, instrument=_ORBITRAP)


def _curves(mz, sigma_ppm, shift):
    curve = ions.bells(mz, ions.SPECIES * (1 + 1e-6 * shift), ions.SPECIES * 1e-6 * sigma_ppm)
    return [(x + 1, y + 1, curve * (5 + x)) for x, y in ions.PLACES[:12]]


def _profiles(folder, instrument, sigma_ppm, shift):
    """With only the samples around the peaks, which keeps the file small."""
    mz = np.outer(ions.SPECIES, 1 + 0.5e-6 * sigma_ppm * np.arange(-20, 21)).ravel()
    spectra = [imzml.Spectrum(x, y, mz, curve) for x, y, curve in _curves(mz, sigma_ppm, shift)]
    return imzml.write(folder / "run.imzML", spectra, content=imzml.PROFILE, instrument=instrument)


def _continuous(folder, sigma_ppm, shift):
    mz = np.linspace(300**0.5, 900**0.5, 30_000) ** 2
    spectra = [imzml.Spectrum(x, y, mz, curve) for x, y, curve in _curves(mz, sigma_ppm, shift)]
    return imzml.write(folder / "run.imzML", spectra, shared=True, content=imzml.PROFILE, instrument=_TOF)


def _tsf(folder, jitter, shift):
    return ions.tsf(folder / "run.d", ions.centroids(heights=_heights(), jitter=jitter, shift=shift, noise=40))


def _tdf(folder, shift):
    ions.tdf(folder / "run.d", [(mz, timstof.SCANS // 2, 200) for mz in ions.SPECIES], shift)
    return folder / "run.d"


def _written(writer, ppm, **how):
    return Case(partial(writer, **how), ppm)


CASES = {
    "orbitrap": _written(_centroids, 10, instrument=_ORBITRAP, jitter=0.3, shift=0),
    "orbitrap-2.5-ppm-high": _written(_centroids, 10, instrument=_ORBITRAP, jitter=0.3, shift=2.5),
    "orbitrap-2.5-ppm-low": _written(_centroids, 10, instrument=_ORBITRAP, jitter=0.3, shift=-2.5),
    "orbitrap-matrix-2.5-ppm-high": _written(_peak_matrix, 10, shift=2.5),
    "fticr-1.5-ppm-high": _written(_centroids, 10, instrument=_FTICR, jitter=0.1, shift=1.5),
    "unknown-2.5-ppm-high": _written(_centroids, 10, instrument="", jitter=0.3, shift=2.5),
    "tof": _written(_centroids, 40, instrument=_TOF, jitter=5, shift=0),
    "tof-5-ppm-high": _written(_centroids, 40, instrument=_TOF, jitter=2, shift=5),
    "orbitrap-profiles": _written(_profiles, 30, instrument=_ORBITRAP, sigma_ppm=3, shift=0),
    "orbitrap-profiles-2.5-ppm-high": _written(_profiles, 30, instrument=_ORBITRAP, sigma_ppm=3, shift=2.5),
    "tof-profiles": _written(_continuous, 500, sigma_ppm=80, shift=0),
    "tof-profiles-20-ppm-high": _written(_continuous, 500, sigma_ppm=80, shift=20),
    "tsf": _written(_tsf, 20, jitter=1.5, shift=0),
    "tsf-5-ppm-high": _written(_tsf, 20, jitter=0.7, shift=5),
    "tdf": _written(_tdf, 80, shift=0),
    "tdf-5-ppm-high": _written(_tdf, 80, shift=5),
    "real-tsf": Case("timstof/imzy_tsf.d", 20, (885.5499, 886.5532), 50),
    "real-tdf": Case("timstof/mzmine_spot_acrylic.d", 25, (355.005, 575.080)),
    "real-tdf-diapasef": Case("timstof/mzdata_diapasef.d", 25, (895.9444, 896.4489)),
    "real-imzml-timsconvert": Case("imzml/timsconvert-tsf-vc", 20, (379.0925, 656.0635)),
    "real-imzml-scils": Case("imzml/pewlib-test", 20, (303.0861, 445.1189)),
    "real-imzml-rmsi": Case("imzml/rmsi2", 50, (236.929, 413.2662)),
    "real-imzml-profiles": Case("imzml/spec-continuous", 1500, (153.05, 171.18), 4000),
    "real-flex": Case("flex/flex_species/species1", 1500, (2163.7, 5173.2), 3000),
}


def measure(case, path, folder):
    """For each mass, the ion's `signal`, and the share of it by which each way of asking is off."""
    found = {}
    with msifs.open(path) as dataset:
        for mz in case.masses:
            least, most = (dataset.ion_image(mz, ppm).astype(float) for ppm in (case.ppm, case.most_ppm or case.ppm))
            public.command("image", path, mz, folder / f"{mz}.tif")
            images = {
                "ion_image": dataset.ion_image(mz),
                "image": tifffile.imread(folder / f"{mz}.tif"),
                "query": tifffile.imread(io.BytesIO(public.stored(dataset, f"query/{mz}.tif"))),
            }
            images = {way: np.nan_to_num(image).reshape(least.shape) for way, image in images.items()}
            off = {way: np.abs(image - image.clip(least, most)).sum() / least.sum() for way, image in images.items()}
            found[str(mz)] = {name: round(float(each), 4) for name, each in ({"signal": least.sum()} | off).items()}
    return found


def given(measured):
    """Each (mass, way of asking) that gave the ion."""
    return {
        (mz, way) for mz, own in measured.items() for way, off in own.items() if way != "signal" and off <= TOLERANCE
    }
