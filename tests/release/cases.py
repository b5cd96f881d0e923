"""The pinned cases of every reader, and how their values are read and digested.

Axis, windows and targets are always given, since the automatic choices may change. No case has the law reflector-tof:
exp and log differ in the last bit between processors.
"""

import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import anndata
import numpy as np
import zarr

import msifs
from tests import oracles
from tests.release import records, sources
from tests.writers import timstof

COPY_OPTIONS = {"axis": "constant", "mz_range": (250, 1200), "bins": 95, "ppm": 20_000}
COPY_TARGETS = 400, 800

WIDE = 250, 1200
GATE = 0.8, 1.3


@dataclass
class Case:
    source: Callable[[Path], Path] | str  # a writer, or a path among the real files
    options: dict
    gated: bool = False  # some targets have a mobility range
    events: bool = False
    copied: bool = False
    frames: int = 0  # of a real TSF run, keep only so many

    @property
    def real(self):
        return isinstance(self.source, str)

    def real_path(self, data, folder):
        if not self.frames:
            return data / self.source
        (run := folder / "run.d").mkdir()
        for name in ("analysis.tsf", "analysis.tsf_bin"):
            shutil.copyfile(data / self.source / name, run / name)
        script = "DELETE FROM MaldiFrameInfo WHERE Frame > {0}; DELETE FROM Frames WHERE Id > {0}"
        timstof.sql(run / "analysis.tsf", script.format(self.frames))
        return run

    def mz(self, fraction):
        low, high = self.options["mz_range"]
        return round(low + fraction * (high - low), 3)

    def open(self, path, folder, index):
        low, high = self.options["mz_range"]
        rows = [(0.6, 0.02, *GATE), (0.3, 0.05, "", ""), (0.32, 0.004, "", ""), (0.5, 0.1, 1.0, 1.45)]
        lines = [("mz", "Da", "1/K0 low", "1/K0 high")]
        lines += [(self.mz(at), round(width * (high - low), 3), *gate) for at, width, *gate in rows]
        targets = folder / "targets.csv"
        targets.write_text("".join(",".join(map(str, line[: 4 if self.gated else 2])) + "\n" for line in lines))
        return msifs.open(path, index=index, targets=targets, ppm=50, table="full", **self.options)


def case(source, axis, mz_range=WIDE, *, gated=False, events=False, copied=False, frames=0, **options):
    """An `axis` of None is the one that the spectra share."""
    if axis:
        options = {"axis": axis, "method": "nearest"} | ({} if "bin_width" in options else {"bins": 48}) | options
    return Case(source, options | {"mz_range": mz_range}, gated, events, copied, frames)


def tdf(source, axis, mz_range=WIDE, **options):
    return case(source, axis, mz_range, gated=True, events=True, **options)


F64 = {"dtype": "float64"}
SPREAD = {"method": "conservative"}
INNER = 300, 1100

CASES = {
    "imzml-processed": case(sources.processed, "constant", bin_width=12.5, copied=True),
    "imzml-processed-tic": case(sources.processed, "orbitrap", INNER, normalize="tic", **F64),
    "imzml-processed-conservative": case(sources.processed, "constant", **SPREAD, **F64),
    "imzml-float64": case(sources.processed_float64, "linear-tof", **F64),
    "imzml-float64-rms-threshold": case(sources.processed_float64, "fticr", normalize="rms", threshold=0.5, **F64),
    "imzml-large": case(sources.processed_large, "orbitrap", copied=True, **F64),
    "imzml-large-tic-little-memory": case(sources.processed_large, "constant", normalize="tic", memory="32MB"),
    "imzml-zlib": case(sources.compressed, "fticr", threshold=2.0),
    "imzml-unsorted": case(sources.unsorted, "constant", copied=True, **F64),
    "imzml-unsorted-rms-threshold": case(sources.unsorted, "linear-tof", normalize="rms", threshold=100.0, **F64),
    "imzml-repeated-pixels": case(sources.repeated_pixels, "orbitrap", **F64),
    "imzml-repeated-pixels-tic": case(sources.repeated_pixels, "constant", normalize="tic", threshold=1.0, **F64),
    "imzml-mobility": case(sources.mobility, "constant", gated=True, **F64),
    "imzml-mobility-range-rms": case(sources.mobility, "fticr", gated=True, mobility=GATE, normalize="rms", **F64),
    "imzml-mobility-large": case(sources.mobility_large, "linear-tof", gated=True, **F64),
    "imzml-continuous": case(sources.continuous, None, (400, 600), copied=True),
    "imzml-continuous-rebinned": case(sources.continuous, "linear-tof", normalize="tic", **SPREAD, **F64),
    "imzml-profiles": case(sources.profiles, "orbitrap", copied=True, **SPREAD, **F64),
    "imzml-profiles-fine": case(sources.profiles, "constant", (500, 560), bin_width=0.25, threshold=0.3, **SPREAD),
    "tsf": case(sources.tsf, "linear-tof"),
    "tsf-recalibrated-rms": case(sources.tsf_recalibrated, "constant", normalize="rms", **F64),
    "tsf-profile": case(sources.tsf_profile, None, (500, 502), spectra="profile"),
    "tsf-profile-warming": case(sources.tsf_profile_warming, "linear-tof", INNER, spectra="profile", **SPREAD, **F64),
    "tdf": tdf(sources.tdf, "linear-tof", copied=True),
    "tdf-range-tic": tdf(sources.tdf, "constant", mobility=GATE, normalize="tic", threshold=900.0, **F64),
    "tdf-type-1": tdf(sources.tdf_type_1, "orbitrap"),
    "tdf-accumulation": tdf(sources.tdf_accumulation, "constant", **F64),
    "tdf-warming-rms": tdf(sources.tdf_warming, "fticr", normalize="rms", **F64),
    "tdf-recalibrated": tdf(sources.tdf_recalibrated, "constant", mobility=GATE),
    "tdf-ms1-beside-msms": tdf(sources.tdf_msms, "constant"),
    "tdf-msms": tdf(sources.tdf_msms, "constant", ms_level=2, precursor=700.0),
    "tdf-large-tic": tdf(sources.tdf_large, "linear-tof", normalize="tic", copied=True, **F64),
    "rapiflex": case(sources.rapiflex, None, (200, 300), normalize="rms"),
    "rapiflex-rebinned": case(sources.rapiflex, "constant", (100, 600), **SPREAD, **F64),
    "flex": case(sources.flex, "linear-tof", (200, 320), **SPREAD, **F64),
    "solarix": case(sources.solarix, "fticr", normalize="tic"),
    "real-tsf-line": case("timstof/imzy_tsf.d", "linear-tof", (300, 1500), spectra="line", **F64),
    # The index of all its profiles would take 1.5 GB.
    "real-tsf-profile": case("timstof/imzy_tsf.d", "constant", (700, 900), spectra="profile", frames=8, **SPREAD),
    # These two have calibration model 1. Model 2 needs exp.
    "real-tdf-dda": tdf("timstof/msbackend_dda.d", "linear-tof", (100, 1700), normalize="tic", **F64),
    "real-tdf-diapasef": tdf("timstof/mzdata_diapasef.d", "constant", (100, 1700)),
    "real-flex": case("flex/flex_species/species1", "linear-tof", (2500, 15000), **SPREAD, **F64),
    "real-imzml-continuous": case("imzml/spec-continuous", None, (150, 170), normalize="tic"),
    "real-imzml-processed": case("imzml/timsconvert-tsf-vc", "orbitrap", (260, 1900), **F64),
}


def _stored(store):
    root = zarr.open_group(store, mode="r", use_consolidated=False)
    values = {f"images/{name}": [root[f"images/{name}/s0"][:]] for name in ("peaks", "ions", "tic")}
    for name in ("mz", "mean_spectrum", "spectra", "mobility_heatmap", "mobility", "mobility_mz"):
        if f"arrays/{name}" in root:
            values[f"arrays/{name}"] = [root[f"arrays/{name}"][:]]
    return values | {"X": [oracles.dense(anndata.io.read_elem(root["tables/spectra/X"]))]}


def _columns(frame):
    return [each for name in sorted(frame) for each in (np.frombuffer(name.encode(), "u1"), frame[name].to_numpy())]


def _values(case, dataset, folder):
    images = [dataset.ion_image(case.mz(0.4), ppm=3000), dataset.ion_image(case.mz(0.55), da=case.mz(0.1) - case.mz(0))]
    places = np.argwhere(dataset.measured)[:, ::-1].tolist()
    spectra = [each for at in (0, len(places) // 3, -1) for each in dataset.spectrum(*places[at])]
    values = {"ion_image": images, "spectrum": spectra} | _stored(dataset.store)
    if case.events:
        values["points"] = _columns(dataset.points())
        some = dataset.points(pixels=places[-3:], mobility=GATE, mz=(case.mz(0.2), case.mz(0.7)), intensity=(20, 2000))
        values["points/filtered"] = _columns(some)
    if case.copied:
        copy = dataset.materialize(folder / "copy.zarr", ions=True)
        values |= {f"copy/{name}": arrays for name, arrays in _stored(copy).items()}
    return values


def without_index(case, path, folder):
    """Lists of arrays by name. The cache folder must be empty."""
    with case.open(path, folder, "never") as dataset:
        return _values(case, dataset, folder)


def with_index(case, path, folder, cache):
    """The same from a second open, which finds what the first left in the cache folder."""
    with case.open(path, folder, "always") as dataset:
        oracles.array(dataset.store, "arrays/mean_spectrum")[:]
        dataset.ion_image(case.mz(0.5), ppm=1000)
        # Closing stops the build, and only these files tell that it has ended.
        oracles.eventually(lambda: any(cache.glob("**/index.bin")) or any(cache.glob("**/segment-*.bin")), 20)
    with case.open(path, folder, "always") as dataset:
        return _values(case, dataset, folder)


def digests(values):
    return {name: records.digest(*arrays) for name, arrays in values.items()}
