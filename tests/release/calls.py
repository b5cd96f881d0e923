"""The pinned calls of the public interface, and the pinned options.

Digests hang only on stated axes and windows, and on sums of whole numbers where threads add in any order. What hangs
on an automatic choice, on a logarithm or on another library's geometry is `Near`.
"""

import io
import json
import pickle
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import anndata
import geopandas
import h5py
import numpy as np
import pandas as pd
import shapely
import tifffile
import zarr
from PIL import Image
from pyimzml.ImzMLParser import ImzMLParser

import msifs
from msifs.readers import Batch, Description
from tests import oracles
from tests.release import public, records, sources
from tests.release.records import Near
from tests.writers import ions

CENTROIDS = {"treat_as": "centroid"}
AXIS = {"axis": "constant", "mz_range": (250, 1200), "bins": 48, "method": "nearest"} | CENTROIDS
TARGETS = {"targets": Path("own.csv")}
GATE = 0.8, 1.3
TRIANGLE = shapely.Polygon([(3, 2), (97, 9), (22, 88)])  # no pixel's centre is near its edges

_TEXTS = {
    "own.csv": "name,mz,Da\nfirst,400,25\nsecond,650.5,40\nthird,1000,60\n",
    "ppm.tsv": "m/z\ttolerance (ppm)\n500\t30000\n900\t20000\n",
    "ends.csv": "mz,mz_low,mz_high\n500,470,510\n900,899,960\n",
    "bare.csv": "800\n450\n",
    "gated.csv": "name,mz,mDa,1/K0 low,1/K0 high\nlow,600,50000,0.8,1.1\nhigh,600,50000,1.1,1.4\nall,900,40000,,\n",
    "ions.csv": "mz,ppm\n" + "".join(f"{mz},3\n" for mz in ions.SPECIES),
    "high.csv": "mz,ppm\n" + "".join(f"{mz * (1 + 4e-6):.4f},3\n" for mz in ions.SPECIES),
    "wide.csv": "mz,ppm\n" + "".join(f"{mz},20\n" for mz in ions.SPECIES),
    "um.geojson": shapely.to_geojson(TRIANGLE),
    "pixels.geojson": shapely.to_geojson(shapely.box(1, 0, 4, 2)),
}


@dataclass
class Bench:
    """`written` gives a writer's dataset. Results go to `folder`, and relative paths among the options lie there."""

    written: object
    folder: Path

    def __post_init__(self):
        for name, text in _TEXTS.items():
            (self.folder / name).write_text(text)
        np.save(self.folder / "mask.npy", np.arange(15).reshape(3, 5) % 3 == 1)

    def _placed(self, options):
        return {name: self.folder / each if isinstance(each, Path) else each for name, each in options.items()}

    def open(self, source, options, opener="open"):
        return getattr(msifs, opener)(self.written(source), **self._placed(options))

    def command(self, name, source, *arguments, options):
        return public.command(name, self.written(source), *arguments, *public.flags(self._placed(options)))

    def wrote(self, name, source, out, *arguments, options):
        """The file that a command writes, as `read` gives it."""
        self.command(name, source, *arguments, self.folder / out, options=options)
        return read(self.folder / out)


def read(path):
    """A file's values, as a library of others reads them."""
    readers = {".h5ad": anndata.read_h5ad, ".parquet": _parquet, ".csv": _csv, ".tif": _tiff, ".png": _png}
    return (readers | {".imzML": read_imzml, ".mgf": _mgf, ".hdf": _hdf, ".zarr": _store})[path.suffix](path)


def _csv(file):
    with warnings.catch_warnings(action="ignore"):  # later versions of pandas always read exactly
        return pd.read_csv(file, float_precision="round_trip")


def _parquet(file):
    """Missing text is None, as pandas 2 reads it."""
    table = pd.read_parquet(file)
    texts = [name for name in table if isinstance(table[name].dtype, pd.StringDtype)]
    return table.assign(**{name: table[name].astype(object).where(table[name].notna(), None) for name in texts})


def _png(file):
    """The colours hang on a percentile, and on a map that is not ours."""
    with Image.open(file) as image:
        return Near(np.asarray(image.convert("RGBA")).ravel(), atol=4)


def _tiff(file):
    with tifffile.TiffFile(file) as tiff:
        pixels = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]
        found = {"values": tiff.asarray(), "axes": tiff.series[0].axes}
    found |= {name: value for name, value in pixels.items() if name.startswith("PhysicalSize")}
    return found | ({"names": [each["Name"] for each in pixels["Channel"]]} if pixels["SizeC"] > 1 else {})


def read_imzml(path):
    with ImzMLParser(str(path)) as parser:
        mz, intensity = zip(*map(parser.getspectrum, range(len(parser.coordinates))), strict=True)
        found = {"positions": parser.coordinates, "polarity": parser.polarity, "type": parser.spectrum_mode}
        found |= {name: value for name, value in parser.imzmldict.items() if "pixel" in name}
        found["continuous"] = "continuous" in parser.metadata.file_description
        # An empty spectrum now has one point of intensity 0, as pyM2aia crashed on it. That point is left out.
        empty = [at for at, each in enumerate(intensity) if each.tolist() == [0] and not found["continuous"]]
        extra = [parser.mzOffsets[at] - 16 + byte for at in empty for byte in range(8 + intensity[at].itemsize)]
    mz, intensity = ([each[:0] if at in empty else each for at, each in enumerate(own)] for own in (mz, intensity))
    found |= {"lengths": list(map(len, mz)), "mz": np.concatenate(mz), "intensity": np.concatenate(intensity)}
    return found | {"ibd": np.delete(public.binary_of(path), np.array(extra, int))}


def _mgf(path):
    from pyteomics import mgf

    with mgf.MGF(str(path)) as file:
        spectra = list(file)
    found = {name: np.concatenate([each[name] for each in spectra]) for name in ("m/z array", "intensity array")}
    found["lengths"] = [len(each["m/z array"]) for each in spectra]
    return found | {name: [each["params"][name] for each in spectra] for name in spectra[0]["params"]}


def _hdf(path):
    """With h5py, as AlphaTims compiles for many seconds."""
    with h5py.File(path) as file:
        raw, names = file["raw"], []
        raw.visit(names.append)
        found = {name: raw[name][()] for name in names if isinstance(raw[name], h5py.Dataset)}
        found |= {name: np.asarray(value).item() for name, value in raw.attrs.items()}
    del found["bruker_d_folder_name"], found["_frames/TimsId"]  # a path, and offsets that follow zstd's version
    return found


def _store(store):
    root = zarr.open_group(store, mode="r", use_consolidated=False)
    paths = [f"{name}/s0" for name in ("images/ions", "images/peaks", "images/tic", "labels/pixels", "labels/regions")]
    found = {path: root[path][:] for path in [*paths, "arrays/mz", "arrays/mean_spectrum"] if path in root}
    tables = [path for path in ("tables/spectra", "tables/peak_sums") if path in root]
    return found | {path: anndata.io.read_elem(root[path]) for path in tables}


def _facts(metadata):
    """Without what is chosen automatically or put into words."""
    names = "format", "shape", "pixels", "origin", "pixel_size_um", "z_spacing_um", "polarity", "ms_level", "regions"
    found = {name: json.dumps(metadata[name]) for name in names if metadata.get(name) is not None}
    return found | {"axis": [str(metadata["axis"][name]) for name in ("law", "bins", "range", "method")]}


def _near(frame, *columns):
    """A table of which these columns may differ in their last bits."""
    exact = {"(index)": frame.index} | {name: frame[name] for name in frame if name not in (*columns, "snr")}
    return exact | {name: Near(frame[name], 1e-9, 1e-12) for name in columns}


def _aggregated(table):
    found = {"X": Near(table.X, 1e-6), "spatial": Near(table.obsm["spatial"], 1e-9), "var": table.var}
    return found | {"obs": _near(table.obs, "measured_area")}


def dataset(bench):
    with bench.open(sources.counted, AXIS | TARGETS) as data:
        found = {"mz": data.mz, "shape": data.shape, "measured": data.measured, "spectrum": data.spectrum(2, 1)}
        found["metadata"] = _facts(data.metadata)
        found["metadata keys"] = dict.fromkeys(data.metadata, True)
        found["ion_image"] = {"ppm": data.ion_image(700, 20_000), "da": data.ion_image(700, da=9)}
        found["ion_images"] = {"ppm": data.ion_images([900, 500], 20_000), "da": data.ion_images([900, 500], None, 9)}
        found |= {"peaks": data.peaks(), "to_anndata": data.to_anndata(), "verify": isinstance(data.verify(), str)}
        found["pickled"] = pickle.loads(pickle.dumps(data)).ion_image(700, da=9)
    return found


def store(bench, source):
    with bench.open(source, AXIS | TARGETS | {"table": "full"}) as data:
        found = _store(data.store)
        found["arrays/spectra"] = oracles.array(data.store, "arrays/spectra")[:]
        found["anndata/X"] = oracles.dense(anndata.io.read_elem(zarr.open_group(data.store, mode="r")["anndata/X"]))
        found["attributes"] = dict.fromkeys(json.loads(public.stored(data, "zarr.json"))["attributes"]["msifs"], True)
    return found


def spatial_data(bench):
    from spatialdata.transformations import get_transformation

    with bench.open(sources.counted, AXIS | TARGETS | {"table": "peaks"}) as data:
        elements = data.to_spatialdata()
        found = {name: elements[name].to_numpy() for name in ("ions", "peaks", "tic", "pixels")}
        found["channels"] = {name: elements[name].coords["c"].to_numpy() for name in ("ions", "peaks", "tic")}
        systems = get_transformation(elements["ions"], get_all=True)
        found["systems"] = {name: each.to_affine_matrix(("x", "y"), ("x", "y")) for name, each in systems.items()}
        found["nearest_channel"] = msifs.nearest_channel(elements["ions"], data.mz[7] + 0.1)
        found |= {"spectra": elements["spectra"], "without ions": "ions" in data.to_spatialdata(ions=False).images}
    return found


def regions(bench):
    with bench.open(sources.regions, AXIS | TARGETS) as data:
        mask = np.indices(data.measured.shape).sum(axis=0) % 2 == 0
        wheres = {"all": None, "name": "right", "mask": mask, "polygon": TRIANGLE, "few": shapely.box(20, 0, 60, 20)}
        found = {
            name: {"mean": data.mean_spectrum(where), "max": data.max_spectrum(where)} for name, where in wheres.items()
        }
        found["compare"] = _near(data.compare("left", "right"), "log2_fold_change")
        found["compare shapes"] = _near(data.compare(TRIANGLE, shapely.box(160, 0, 260, 80)), "log2_fold_change")
        found["ions_like ppm"] = _near(data.ions_like(650, 30_000), "correlation")
        found["ions_like da"] = _near(data.ions_like(1000, da=30), "correlation")
    return found


def aggregate(bench):
    shapes = [TRIANGLE, shapely.box(25, 35, 35, 50), shapely.box(500, 500, 510, 510)]
    cells = geopandas.GeoDataFrame({"kind": ["a", "b", "c"]}, ["large", "small", "outside"], geometry=shapes)
    spots = geopandas.GeoDataFrame({"radius": [22.0, 8.0]}, geometry=shapely.points([(45, 40), (70, 15)]))
    by = {"labels": np.arange(15).reshape(3, 5) // 4, "cells": cells, "spots": spots, "one pixel": shapes[1]}
    with bench.open(sources.counted, AXIS | TARGETS) as data:
        return {name: _aggregated(data.aggregate(each)) for name, each in by.items()}


def mobility(bench):
    with bench.open(sources.tdf, AXIS | {"targets": Path("gated.csv")}) as data:
        found = {"mobilogram": {"ppm": data.mobilogram(700, 50_000), "da": data.mobilogram(700, da=20)}}
        found["mobilogram"]["where"] = data.mobilogram(700, da=20, where=TRIANGLE)
        found |= {"peaks": data.peaks(), "X": data.to_anndata().X}
        found["ion_image"] = data.ion_image(700, da=40, mobility=GATE)
        found["ion_images"] = data.ion_images([700, 500], 50_000, mobility=GATE)
        found["ions_like"] = _near(data.ions_like(600, da=50, mobility=GATE), "correlation")
        found["query"] = _tiff(io.BytesIO(public.stored(data, "query/700+-40Da_mobility0.8-1.3.tif")))
        found["range"] = data.save_image(bench.folder / "a.tif", 700, da=40, mobility=GATE)
    return found | {"save_image": read(bench.folder / "a.tif")}


def events(bench):
    with bench.open(sources.tdf_msms, AXIS) as data:
        found = {"frames": data.points(frames=range(2, 5)), "isolation": data.points(isolation=(699, 701))}
        found["columns"] = data.points(frames=3, columns=["mz", "scan"]).to_numpy()
        found["count"] = data.save_points(bench.folder / "a.parquet", pixels=[(1, 1)], mobility=GATE)
    wrote = partial(bench.wrote, "points", sources.tdf_msms, options={})
    found["parquet"] = wrote("b.parquet", "--frames", 2, 6, "--isolation", 499, 501, "--intensity", 100, 2000)
    found["csv"] = wrote("b.csv", "--pixel", 1, 1, "--pixel", 2, 0, "--mz", 400, 800, "--columns", "x,mz,intensity")
    return found | {"save_points": read(bench.folder / "a.parquet")}


def queries(bench):
    readers = {"700+-20000ppm.tif": _tiff, "700+-9.5Da.ome.tiff": _tiff, "700+-9.5Da.png": _png, "x2_y1.csv": _csv}
    with bench.open(sources.counted, AXIS) as data:
        found = {name: how(io.BytesIO(public.stored(data, f"query/{name}"))) for name, how in readers.items()}
        found["zarr"] = oracles.array(data.store, "query/700+-20000ppm.zarr/s0")[:]
    with bench.open(sources.planes, AXIS | {"ppm": 20_000}) as data:
        found["--ppm"] = _tiff(io.BytesIO(public.stored(data, "query/700.tif")))
        found["plane"] = _csv(io.BytesIO(public.stored(data, "query/x2_y1_z1.csv")))
    return found


def files(bench):
    with bench.open(sources.counted, AXIS | TARGETS) as data:
        found = {"count": data.save_peaks(bench.folder / "peaks.csv")}
        found["range"] = data.save_image(bench.folder / "image.tif", 700, 20_000)
        data.save_obs(bench.folder / "obs.csv")
        found["plot"] = np.ma.filled(data.plot("second").axes[0].images[0].get_array(), 0)
    return found | {name: read(bench.folder / name) for name in ("peaks.csv", "image.tif", "obs.csv")}


def commands(bench):
    image = partial(bench.wrote, "image", sources.counted)
    found = {
        "image --ppm": image("a.tif", 700, options={"ppm": 20_000}),
        "image --da": image("a.png", 700, options={"da": 9}),
        "image --overwrite": image("a.tif", 500, options={"da": 30, "overwrite": True}),
        "peaks": bench.wrote("peaks", sources.counted, "a.csv", options=CENTROIDS | TARGETS),
    }
    printed = bench.command("info", sources.counted, "--json", "--verify", options=AXIS | {"csv": Path("obs.csv")})
    return found | {"info keys": dict.fromkeys(json.loads(printed), True), "info --csv": read(bench.folder / "obs.csv")}


def copy(bench):
    options = AXIS | TARGETS | {"table": "peaks", "ions": True, "shapes": True}
    found = bench.wrote("materialize", sources.regions, "a.zarr", options=options)
    squares = geopandas.read_parquet(bench.folder / "a.zarr/shapes/pixel_shapes/shapes.parquet")
    return found | {"pixel_shapes": squares.bounds}


def export(bench, source, name, options):
    with bench.open(source, options) as data:
        return read(data.export(bench.folder / name))


def study(bench):
    with bench.open(sources.study, AXIS | TARGETS, "open_study") as data:
        found = {"names": list(data), "errors": len(data.errors), "image": data["b"].ion_image(700, da=9)}
        found |= {"peaks": data.peaks(), "to_anndata": data.to_anndata()}
        found["count"] = data.save_peaks(bench.folder / "peaks.csv")
        found |= {name: read(data.export(bench.folder / name)) for name in ("a.h5ad", "a.parquet")}
    found["save_peaks"] = read(bench.folder / "peaks.csv")
    return found | {"export": bench.wrote("export", sources.study, "a.csv", options=AXIS | TARGETS)}


def reader_types(bench):
    batch = Batch.of([2, 1], np.array([100, 200, 150], "f4"), np.array([1, 2, 3]))
    found = {"Batch": {name: getattr(batch, name) for name in ("offsets", "mz", "intensity", "mobility")}}
    x, y, points = np.array([[0, 1], [5, 5], [2, 1]])
    described = Description("cube", bench.folder, [], x, y, points)
    return found | {"Description": [described.x, described.y, described.points], "length": len(batch)}


def stated_option(bench, source, options):
    """As keywords and as flags."""
    with bench.open(source, options) as data:
        found = {"mz": data.mz, "ions": oracles.array(data.store, "images/ions/s0")[:]}
        if "table" in options:
            found["table"] = anndata.io.read_elem(zarr.open_group(data.store, path="tables/spectra", mode="r")).shape
        found["facts"] = [str(data.metadata[name]) for name in ("origin", "pixel_size_um", "polarity", "ms_level")]
    found["info"] = _facts(json.loads(bench.command("info", source, "--json", options=options)))["axis"]
    table = bench.wrote("export", source, "a.h5ad", options=options)
    found |= {"X": table.X, "places": table.obs[["source_x", "source_y"]].to_numpy(), "spatial": table.obsm["spatial"]}
    return found | {name: table.var[name] for name in ("mz_low", "mz_high", "ccs") if name in table.var}


def automatic_option(bench, source, options):
    """Which ions, within 2 ppm; their sums in every sixth pixel, within 1%; and the shifts, within 0.5 ppm."""
    table = bench.wrote("export", source, "a.h5ad", options=options)
    found = {"mz": Near(table.var["mz"], 2e-6), "X": Near(np.round(table.X[::6].astype(float), 4).ravel(), 0.01)}
    if "mz_shift_ppm" in table.obs:
        found["shifts"] = Near(np.round(table.obs["mz_shift_ppm"][::6].astype(float), 3), atol=0.5)
    if "peaks" in options:  # which limits only this image
        with bench.open(source, options) as data:
            found["channels"] = Near(oracles.array(data.store, "images/peaks/s0")[:].sum(axis=(1, 2)), 0.01)
    return found


def _stated(source=sources.counted, **options):
    options = AXIS | TARGETS | options
    return stated_option, source, {name: value for name, value in options.items() if value is not None}


def _automatic(source=sources.clear_ions, **options):
    return automatic_option, source, {"bins": 48} | options


_WIDTH = {"axis": "orbitrap", "bins": None, "bin_width": 40}
_PROFILES = {"treat_as": "profile", "method": "conservative"}
OPTIONS = {
    "axis": _stated(axis="fticr", bins=30, mz_range=(300, 1100)),
    "bin-width": _stated(**_WIDTH),
    "reference-mz": _stated(**_WIDTH, reference_mz=600),
    "method": _stated(sources.continuous, treat_as="profile", method="nearest"),
    "treat-as": _stated(sources.continuous, method=None),
    "normalize-tic": _stated(normalize="tic"),
    "normalize-rms": _stated(normalize="rms"),
    "normalize-median": _stated(normalize="median"),
    "normalize-to": _stated(normalize_to=700, ppm=40_000, targets=Path("bare.csv")),
    "threshold": _stated(threshold=2500),
    "dtype": _stated(dtype="float64"),
    "pixel-size": _stated(pixel_size="15x25"),
    "z-spacing": _stated(sources.planes, z_spacing=7),
    "section": _stated(sources.planes, section=1),
    "region-name": _stated(sources.regions, region="right"),
    "region-number": _stated(sources.regions, region=0),
    "roi": _stated(roi=Path("um.geojson")),
    "roi-mask": _stated(roi=Path("mask.npy")),
    "roi-units": _stated(roi=Path("pixels.geojson"), roi_units="pixels"),
    "mobility": _stated(sources.tdf, mobility=GATE),
    "ms-level": _stated(sources.tdf_msms, ms_level=2),
    "precursor-all": _stated(sources.precursors, precursor="all"),
    "precursor": _stated(sources.tdf_msms, precursor=700),
    "product": _stated(sources.products, product=504.1),
    "scan-range": _stated(sources.scan_ranges, scan_range="250-1200"),
    "scan-range-all": _stated(sources.scan_ranges, scan_range="all"),
    **{f"repeats-{how}": _stated(sources.repeated, repeats=how) for how in ("add", "mean", "first", "last", "planes")},
    "polarity": _stated(sources.polarities, polarity="negative"),
    "spectra": _stated(sources.tsf_profile, spectra="profile", **_PROFILES),
    "recalibration": _stated(sources.tdf_recalibrated, recalibration=False),
    "rapiflex-axis": _stated(
        sources.rapiflex, rapiflex_axis="sqrt", mz_range=(100, 600), targets=Path("ends.csv"), **_PROFILES
    ),
    "skip-damaged": _stated(sources.damaged, skip_damaged=True),
    "targets-ppm": _stated(targets=Path("ppm.tsv")),
    "targets-ends": _stated(targets=Path("ends.csv")),
    "ppm": _stated(targets=Path("bare.csv"), ppm=25_000),
    "charge": _stated(sources.tdf, targets=Path("gated.csv"), charge=2),
    "table-full": _stated(table="full"),
    "table-peaks": _stated(table="peaks"),
    "table-none": _stated(table="none"),
    "memory-index": _stated(memory="32MB", index="always"),
    "peaks": _automatic(peaks=3),
    "peaks-all": _automatic(peaks="all"),
    "snr": _automatic(snr=25),
    "min-frequency": _automatic(min_frequency=0.6),
    "normalize-to-alone": _automatic(normalize_to=703.5749, targets=Path("wide.csv")),
    "align": _automatic(sources.drifting_ions, align=True, targets=Path("high.csv")),
    "lock-mass": _automatic(sources.drifting_ions, lock_mass=[703.5749], targets=Path("ions.csv")),
    "lock-masses": _automatic(sources.drifting_ions, lock_mass=[478.3292, 888.624], targets=Path("ions.csv")),
}

_EXPORTS = {
    "h5ad": (sources.regions, "a.h5ad", CENTROIDS | TARGETS),
    "csv": (sources.regions, "a.csv", CENTROIDS | TARGETS),
    "parquet": (sources.regions, "a.parquet", CENTROIDS | TARGETS),
    "ome-tiff": (sources.counted, "a.ome.tif", TARGETS),
    "ome-tiff-planes": (sources.planes, "a.ome.tif", TARGETS | {"z_spacing": 7}),
    "mgf": (sources.tdf_msms, "a.mgf", {}),
    "hdf": (sources.tdf_msms, "a.hdf", {}),
    "imzml": (sources.regions, "a.imzML", CENTROIDS),
    "imzml-unsorted": (sources.unsorted, "a.imzML", CENTROIDS),
    "imzml-planes": (sources.planes, "a.imzML", CENTROIDS | {"threshold": 2500}),
    "imzml-continuous": (sources.continuous, "a.imzML", {"treat_as": "profile"}),
    "imzml-tdf": (sources.tdf, "a.imzML", CENTROIDS | {"mobility": GATE, "mz_range": (400, 900)}),
    "imzml-bins": (sources.counted, "a.imzML", AXIS),
    "imzml-targets": (sources.counted, "a.imzML", CENTROIDS | TARGETS),
}
MOUNTED = "export-imzml", sources.regions, CENTROIDS  # a mount has the bytes of this export

_PLAIN = (
    dataset,
    spatial_data,
    regions,
    aggregate,
    mobility,
    events,
    queries,
    files,
    commands,
    copy,
    study,
    reader_types,
)
CASES = {each.__name__.replace("_", "-"): (each,) for each in _PLAIN}
CASES |= {"store-regions": (store, sources.regions), "store-planes": (store, sources.planes)}
CASES |= {f"export-{name}": (export, *each) for name, each in _EXPORTS.items()}
CASES |= {f"option-{name}": each for name, each in OPTIONS.items()}


def run(name, written, folder):
    """The case's digests. The cache folder must be empty."""
    call, *arguments = CASES[name]
    return records.flat(call(Bench(written, folder), *arguments))
