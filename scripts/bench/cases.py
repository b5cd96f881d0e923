"""msifs on its own. Each case brings about the state that it needs, so it can run alone."""

import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import tifffile
import zarr

from scripts import share as network
from scripts import workloads
from scripts.bench import floors
from scripts.bench.machine import evict, high_water, megabytes, read_once, run, timed, warm
from scripts.bench.oracle import Oracle, Pixels, rng
from scripts.bench.report import FIRST, IBD, MEAN, NEXT, READY
from scripts.bench.rig import MSIFS, READS, STATUS_LAG

GATE = 1.40, 1.44
SMALL_MEMORY = "--memory", "1GB"  # less than the source, which then is neither held nor mapped


def compiling(rig):
    """The very first run after installing."""
    warm(rig.home)
    os.environ["NUMBA_CACHE_DIR"] = str(rig.cache / "numba")
    try:
        _first_image(rig, "first image, with compiling (s)")
    finally:
        del os.environ["NUMBA_CACHE_DIR"]


def first(rig):
    """From an empty cache folder: the first image, the index and the mean spectrum."""
    rig.warm_up()
    rig.clear_cache()
    warm(rig.home)
    rig.record("one read of the source (s)", timed(read_once, rig.home)[0])
    floors.zstd(rig)
    with rig.mounted() as elapsed:
        channel, image = rig.peak_image()
        rig.record(FIRST, shown := elapsed())
        if rig.wait_for_index():
            rig.record(READY, elapsed())
            rig.record("index build, after the first image (s)", elapsed() - shown)
        elif rig.name in "TE":
            rig.record(READY, np.inf)
        oracle = rig.oracle()
        if rig.name in "TE":
            seconds, mean = timed(lambda: rig.array("arrays/mean_spectrum")[:])
            rig.record(MEAN, seconds)
            oracle.check_mean(mean, rig.folder)
        oracle.check_image(channel, image)
    rig.record("cache size (MB)", megabytes(rig.cache))
    rig.primed = True


def survey(rig):
    """What needs every spectrum, asked at once: the mean, and on C the table and the next images."""
    if not rig.has(FIRST):
        first(rig)
    out, script = rig.folder / "survey.npz", Path(__file__).with_name("fresh_survey.py")
    axis = {"axis": "reflector-tof", "mz_range": [250, 1200], "bins": int(rig.options[-1])} if rig.options else {}

    def asked(what, measure):
        for _ in range(1 if rig.settings.no_warm_up else 2):  # the first may compile
            rig.clear_cache()
            warm(rig.home)
            run(sys.executable, script, rig.source, what, out, json.dumps(axis))
        rig.record(measure, float((found := dict(np.load(out)))["seconds"]))
        return found

    mean = asked("mean", "mean_spectrum after open (s)")["mean"]
    if rig.name == "C":
        floors.numpy_sum(rig)
        table = asked("table", "to_anndata after open (s)")
        rig.record("to_anndata after open, peaks", len(table["low"]))
        for row, values in enumerate(table["rows"]):
            mz, intensity = workloads.spectrum("C", 997 * row)
            inside = (table["low"] <= mz[:, None]) & (mz[:, None] <= table["high"])
            assert np.array_equal(values, (intensity.astype("f8") @ inside).astype("f4")), row
    rig.clear_cache()
    with rig.mounted():
        rig.peak_image()
        if rig.name == "C":
            rig.images("next image, at once")
        rig.oracle().check_mean(mean, rig.folder)
    out.unlink()


def baseline(rig):
    """The index and next images with --baseline auto. Its values must equal those of the spectra."""
    if not rig.has(READY):
        first(rig)
    rig.clear_cache()
    warm(rig.home)
    with rig.mounted("--baseline", "auto") as elapsed:
        rig.peak_image()
        rig.record(f"baseline: {FIRST}", elapsed())
        rig.wait_for_index()
        rig.record(f"baseline: {READY}", elapsed())
        spectrum = rig.array("arrays/spectra")[3, 5]

        def check(channel, image):
            assert image[3, 5] == spectrum[channel], channel

        rig.series("baseline: next image", rig.oracle().channels(READS), rig.array("images/ions/s0").__getitem__, check)
    rig.clear_cache()


def browse(rig):
    """A second mount: next images, gated images and spectra."""
    rig.prime()
    warm(rig.home, rig.cache)
    floors.zstd(rig)
    with rig.mounted() as elapsed:
        _second_mount(rig, elapsed, "")
        warm(rig.home, rig.cache)
        rig.images("next image")
        _spectra(rig, "")
        if rig.name == "E":
            _gated_images(rig)


def serve(rig):
    """Next images over HTTP, and 16 clients at once."""
    if not rig.has(NEXT):
        browse(rig)
    command = [MSIFS, "serve", rig.source, *rig.options, *SMALL_MEMORY]
    with rig.mounted():
        oracle = rig.oracle()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            url = next(line for line in server.stdout if line.startswith("Store:")).split()[1]
            read = zarr.open_array(f"{url}/images/ions/s0", mode="r").__getitem__
            rig.series("served: next image", oracle.channels(READS), read, oracle.check_image)
            with ThreadPoolExecutor(16) as pool:
                for channel, image in zip(channels := oracle.channels(320), pool.map(read, channels), strict=True):
                    oracle.check_image(channel, image)
            rig.record("served: peak memory with 16 clients and --memory 1GB (MB)", high_water(server.pid))
        finally:
            server.terminate()


def spatialdata(rig):
    """Through spatialdata, and the server's memory after browsing."""
    from spatialdata import read_zarr

    rig.prime()
    with rig.mounted():
        rig.peak_image()
        rig.wait_for_index()
        warm(rig.home, rig.cache)
        oracle, cube, spectra = rig.oracle(), rig.array("images/ions/s0"), rig.array("arrays/spectra")
        for channel, number in zip(oracle.channels(READS), rng.integers(len(oracle.x), size=READS), strict=True):
            cube[channel], spectra[oracle.y[number], oracle.x[number]]  # what browsing leaves in memory counts too
        seconds, data = timed(read_zarr, rig.point)
        rig.record("read_zarr (s)", seconds)
        rig.images("next image in spatialdata", lambda channel: data["ions"][channel].to_numpy())
        rig.record("images/peaks (s)", timed(data["peaks"][0].to_numpy)[0])
        rig.record("server's peak memory (MB)", high_water(rig.server()))
        memory = psutil.Process(rig.server()).memory_info()
        rig.record("server's memory at the end, without mapped files (MB)", (memory.rss - memory.shared) / 1e6)
        oracle.check_peaks(rig.point, lambda channel: data["peaks"][channel].to_numpy())


def cold(rig):
    """A second and a first mount, with nothing in the page cache."""
    rig.warm_up()
    rig.prime()
    evict(rig.home, rig.cache)
    with rig.mounted() as elapsed:
        _second_mount(rig, elapsed, ", cold")
        evict(rig.home, rig.cache)
        rig.images("next image, cold")
        evict(rig.home)
        _spectra(rig, ", cold")
    evict(rig.home)
    rig.record("one read of the source, cold (s)", timed(read_once, rig.home)[0])
    evict(rig.home)
    _first_image(rig, "first image, cold (s)")


def evicted(rig):
    """Next images of a source that never stays in the page cache, and neither does the cache folder."""
    rig.warm_up()
    rig.clear_cache()
    evict(rig.home)
    with rig.mounted(*SMALL_MEMORY):
        rig.oracle().check_image(*rig.peak_image())
        rig.wait_for_index()
        server = psutil.Process(rig.server())
        before = server.io_counters().read_bytes
        count = rig.images("next image, evicted", before=lambda: evict(rig.home, rig.cache))
        # Mapped pages cannot be evicted. That would show here.
        rig.record("next image, evicted, read from disk (MB)", (server.io_counters().read_bytes - before) / count / 1e6)


def share(rig):
    """Behind a gigabit share: images, TIC, peaks and the mean, and the bytes that they take."""
    rig.warm_up()
    rig.clear_cache()
    warm(rig.home)
    rig.record("share: the wire (s)", megabytes(rig.home) * 1e6 / network.GIGABIT)
    with (
        network.shared(rig.home, rig.folder / "share") as remote,
        rig.mounted(*SMALL_MEMORY, source=remote.point / rig.source.name) as elapsed,
    ):
        channel, image = rig.peak_image()
        rig.record(f"share: {FIRST}", shown := elapsed())
        ready = elapsed() if rig.wait_for_index() else np.inf
        rig.record(f"share: {READY}", ready)
        rig.record("share: index ready with the first image (1 is yes)", ready - shown <= STATUS_LAG)
        rig.record("share: read until then (MB)", remote.bytes_read / 1e6)
        oracle = rig.oracle()
        oracle.check_image(channel, image)
        rig.images("share: next image", before=remote.drop_pages)

        def whole(path):
            remote.drop_pages()
            seconds, values = timed(lambda: rig.array(path)[:])
            rig.record(f"share: {path.removesuffix('/s0')} (s)", seconds)
            return values

        tic, peaks, mean = map(whole, ("images/tic/s0", "images/peaks/s0", "arrays/mean_spectrum"))
        rig.record("share: read (MB)", remote.bytes_read / 1e6)
        oracle.check_tic(tic[0])
        oracle.check_peaks(rig.point, peaks.__getitem__)
        oracle.check_mean(mean, rig.folder)


def workbench(rig):
    """In napari, on a virtual screen with software rendering, once the index is ready."""
    warm(rig.home)
    out, script = rig.folder / "window.npz", Path(__file__).with_name("fresh_window.py")
    run("xvfb-run", "-a", "-s", "-screen 0 1600x1000x24", sys.executable, script, rig.source, out)
    with np.load(out) as result:
        rig.record_times("workbench: arrow key to screen", result["steps"])
        rig.record_times("workbench: typed m/z to screen", result["typed"])
        rig.record("workbench: longest block (ms)", 1e3 * result["deaf"])
        Pixels(rig.name).check_window(*result["window"], result["image"])


def imzml(rig):
    """Mounted as imzML, from an empty cache folder: the whole .ibd, and values through pyimzML and M2aia."""
    from pyimzml.ImzMLParser import ImzMLParser

    if not rig.has(FIRST):
        first(rig)
    rig.clear_cache()
    warm(rig.home)
    with rig.mounted("--as", "imzml", with_axis=False) as elapsed:
        rig.record("as imzML: mount (s)", elapsed())
        binary = next(rig.point.glob("*.ibd"))
        rig.record(IBD, timed(subprocess.run, ["cat", binary], stdout=subprocess.DEVNULL, check=True)[0])
        rig.record("as imzML: the .ibd (MB)", binary.stat().st_size / 1e6)
        with ImzMLParser(str(binary.with_suffix(".imzML"))) as parser:
            rows, (x, y) = (
                {place[:2]: row for row, place in enumerate(parser.coordinates)},
                workloads.positions(rig.name),
            )
            for number in rng.integers(len(x), size=READS).tolist():
                mz, intensity = parser.getspectrum(rows[x[number] + 1, y[number] + 1])
                true_mz, true_intensity = workloads.spectrum(rig.name, number)
                assert np.allclose(mz, true_mz, rtol=1e-11) and np.array_equal(intensity, true_intensity), number
        if rig.settings.m2aia:
            out, script = rig.folder / "images.npz", Path(__file__).with_name("fresh.py")
            run(rig.settings.m2aia, script, "M2aia", binary.with_suffix(".imzML"), out, 10, rig.mz)
            Pixels(rig.name).check_window(rig.mz, rig.mz * 1e-5, np.load(out)["images"][0])


def materialize(rig):
    """A copy, from an empty cache folder."""
    warm(rig.home)
    _materialize(rig, "")


def materialize_cold(rig):
    """The same with nothing in the page cache."""
    evict(rig.home)
    _materialize(rig, ", cold")


def _first_image(rig, measure):
    rig.clear_cache()
    with rig.mounted() as elapsed:
        channel, image = rig.peak_image()
        rig.record(measure, elapsed())
        rig.oracle().check_image(channel, image)


def _second_mount(rig, elapsed, suffix):
    rig.record(f"second mount{suffix} (s)", elapsed())
    seconds, image = timed(rig.array("images/ions/s0").__getitem__, 0)
    rig.record(f"first image of the second mount{suffix} (s)", seconds)
    rig.oracle().check_image(0, image)
    rig.wait_for_index()


def _spectra(rig, suffix):
    oracle, spectra = rig.oracle(), rig.array("arrays/spectra")

    def check(number, spectrum):
        assert np.array_equal(spectrum, oracle.spectrum(number)), (rig.name, number)

    numbers = rng.integers(len(oracle.x), size=READS).tolist()
    rig.series(f"spectrum{suffix}", numbers, lambda number: spectra[oracle.y[number], oracle.x[number]], check)


def _gated_images(rig):
    oracle = rig.oracle()

    def read(mz):
        return tifffile.imread(rig.point / f"query/{mz}+-25ppm_mobility{GATE[0]:.2f}-{GATE[1]:.2f}.tif")

    def check(mz, image):
        assert image.any(), mz
        oracle.check_window(mz, mz * 25e-6, image, GATE)

    rig.series("gated image", workloads.real_frame().peaks(15, GATE).round(4).tolist(), read, check)


def _materialize(rig, suffix):
    rig.clear_cache()
    shutil.rmtree(rig.out, ignore_errors=True)
    seconds, memory = run(MSIFS, "materialize", rig.source, rig.out, *rig.options)
    rig.record(f"materialize{suffix} (s)", seconds)
    if not suffix:
        rig.record("materialize, peak memory (MB)", memory)
        rig.record("table size (MB)", megabytes(rig.out / "tables"))
    oracle, matrix = Oracle(rig.name, rig.out), zarr.open(rig.out / "tables/spectra/X", mode="r")
    for channel in oracle.channels(10):
        image = np.zeros((oracle.y.max() + 1, oracle.x.max() + 1), "f4")
        if isinstance(matrix, zarr.Array):
            image[oracle.y, oracle.x] = matrix[:, channel]
        else:
            column = slice(*matrix["indptr"][channel : channel + 2])
            rows = matrix["indices"][column]
            image[oracle.y[rows], oracle.x[rows]] = matrix["data"][column]
        oracle.check_image(channel, image)
    shutil.rmtree(rig.out)
