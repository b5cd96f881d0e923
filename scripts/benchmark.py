"""Time msifs beside pyimzML and Thyra, and check that what was timed is right. Linux only.

python -m scripts.benchmark FOLDER [--workloads SPCTDL] [--thyra PATH] [--quick]
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
import zarr
from pyimzml.ImzMLParser import ImzMLParser, getionimage

from msifs.outlets.fuse import mounts
from scripts import workloads

MSIFS = str(Path(sys.executable).with_name("msifs"))
READS = 60
rng = np.random.default_rng(0)
figures = {}


def record(workload, measure, value):
    figures.setdefault(measure, {})[workload] = value
    print(f"{workload}  {measure}: {value:.4g}", file=sys.stderr, flush=True)


def timed(function, *arguments):
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result


def run(*command):
    """Seconds, and the peak resident memory in MB."""
    start = time.perf_counter()
    process = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    peak = 0
    os.set_blocking(process.stderr.fileno(), False)
    said = b""
    while process.poll() is None:
        peak = max(peak, high_water(process.pid))
        said += process.stderr.read() or b""
        time.sleep(0.01)
    assert process.returncode == 0, (said + (process.stderr.read() or b"")).decode()[-2000:]
    return time.perf_counter() - start, peak


def high_water(pid):
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next((int(line.split()[1]) * 1024 / 1e6 for line in lines if line.startswith("VmHWM")), 0)


def files(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


def megabytes(folder):
    return sum(path.stat().st_size for path in files(folder)) / 1e6


def evict(*folders):
    os.sync()
    for path in (path for folder in folders for path in files(folder)):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def read_once(folder):
    buffer = bytearray(1 << 22)
    for path in files(folder):
        with path.open("rb", buffering=0) as file:
            while file.readinto(buffer):
                pass


def warm(*folders):
    """Some machines drop idle pages within minutes."""
    os.sync()
    for folder in folders:
        read_once(folder)


class Oracle:
    """What a workload's pixels hold, from the formulas that wrote it."""

    def __init__(self, name, store):
        self.name, (self.x, self.y) = name, workloads.positions(name)
        axis = json.loads((store / "zarr.json").read_text())["attributes"]["msifs"]["metadata"]["axis"]
        self.bins, (self.low, self.high) = axis["bins"], axis["range"]

    def bin_of(self, mz):
        if self.name == "C":
            return np.searchsorted(workloads.PROFILE_MZ, mz)
        return (np.log(mz / self.low) / np.log(self.high / self.low) * self.bins).astype(int)

    def spectrum(self, number):
        mz, intensity = workloads.spectrum(self.name, number)
        return np.bincount(self.bin_of(mz), intensity, self.bins).astype("f4")

    def check_image(self, channel, image):
        strongest = np.argsort(image[self.y, self.x])[-3:]
        for number in [*rng.integers(len(self.x), size=10), *strongest]:
            assert image[self.y[number], self.x[number]] == self.spectrum(number)[channel], (self.name, channel, number)

    def channels(self, count):
        """Half are bins of recurring peaks, which cost the most, and half are anywhere."""
        peaks = self.bin_of(rng.choice(workloads.RECURRING, count // 2, replace=False))
        return rng.permutation(np.r_[peaks, rng.integers(self.bins, size=count - len(peaks))]).tolist()


class Bench:
    def __init__(self, name, folder):
        self.name, self.source = name, workloads.write(name, folder)
        self.point, self.cache, self.out = folder / "mount.zarr", folder / "cache", folder / "out.zarr"
        os.environ["MSIFS_CACHE_DIR"] = str(self.cache)
        self.options = []

    @contextmanager
    def mounted(self):
        subprocess.run([MSIFS, "mount", self.source, self.point, *self.options], check=True, stdout=subprocess.DEVNULL)
        try:
            yield
        finally:
            mounts.unmount(self.point, force=True)

    def array(self, path):
        return zarr.open_array(self.point / path, mode="r")

    def first_image(self, measure):
        shutil.rmtree(self.cache, ignore_errors=True)
        start = time.perf_counter()
        with self.mounted():
            cube = self.array("images/ions/s0")
            channel = int(np.searchsorted(self.array("arrays/mz")[:], workloads.RECURRING[500]))
            image = cube[channel]
            record(self.name, measure, time.perf_counter() - start)
            Oracle(self.name, self.point).check_image(channel, image)

    def browse(self, suffix, cold=False, through_spatialdata=False):
        """Starts with what `first_image` or an earlier call left in the cache folder."""
        start = time.perf_counter()
        with self.mounted():
            record(self.name, f"second mount{suffix} (s)", time.perf_counter() - start)
            oracle, cube, spectra = (
                Oracle(self.name, self.point),
                self.array("images/ions/s0"),
                self.array("arrays/spectra"),
            )
            record(self.name, f"first image of the second mount{suffix} (s)", timed(cube.__getitem__, 0)[0])
            seconds = timed(self.wait_for_index)[0]
            if index := list(self.cache.rglob("index.bin")):
                if seconds > 1:
                    record(self.name, "index build (s)", seconds)
                record(self.name, "index size (MB)", index[0].stat().st_size / 1e6)
            if cold:
                evict(self.source.parent, self.cache)
            else:
                warm(self.source.parent, self.cache)
            self.images(oracle, cube.__getitem__, f"next image{suffix}")
            if cold:
                evict(self.source.parent)
            times = []
            for number in rng.integers(len(oracle.x), size=READS).tolist():
                seconds, spectrum = timed(spectra.__getitem__, (oracle.y[number], oracle.x[number]))
                assert np.array_equal(spectrum, oracle.spectrum(number)), (self.name, number)
                times.append(seconds * 1e3)
            record(self.name, f"spectrum{suffix}, median (ms)", np.median(times))
            if through_spatialdata:
                import spatialdata

                seconds, data = timed(spatialdata.read_zarr, self.point)
                record(self.name, "read_zarr (s)", seconds)
                self.images(oracle, lambda channel: data["ions"][channel].to_numpy(), "next image in spatialdata")
                record(self.name, "images/peaks (s)", timed(data["peaks"][0].to_numpy)[0])
                server = mounts.status(self.point)["pid"]
                record(self.name, "server's peak memory (MB)", high_water(server))
                memory = psutil.Process(server).memory_info()
                record(
                    self.name,
                    "server's memory at the end, without mapped files (MB)",
                    (memory.rss - memory.shared) / 1e6,
                )

    def images(self, oracle, read, measure):
        times = []
        for channel in oracle.channels(READS):
            seconds, image = timed(read, channel)
            oracle.check_image(channel, image)
            times.append(seconds * 1e3)
        record(self.name, f"{measure}, median (ms)", np.median(times))
        record(self.name, f"{measure}, 95th percentile (ms)", np.percentile(times, 95))

    def wait_for_index(self):
        time.sleep(0.7)
        while mounts.status(self.point)["datasets"][0]["index"] == "being built":
            time.sleep(0.1)

    def materialize(self, suffix):
        shutil.rmtree(self.cache, ignore_errors=True)
        seconds, memory = run(MSIFS, "materialize", self.source, self.out, *self.options)
        record(self.name, f"materialize{suffix} (s)", seconds)
        if not suffix:
            record(self.name, "materialize, peak memory (MB)", memory)
            record(self.name, "table size (MB)", megabytes(self.out / "tables"))
        oracle, matrix = Oracle(self.name, self.out), zarr.open(self.out / "tables/spectra/X", mode="r")
        for channel in oracle.channels(10):
            image = np.zeros((oracle.y.max() + 1, oracle.x.max() + 1), "f4")
            if isinstance(matrix, zarr.Array):
                image[oracle.y, oracle.x] = matrix[:, channel]
            else:
                column = slice(*matrix["indptr"][channel : channel + 2])
                rows = matrix["indices"][column]
                image[oracle.y[rows], oracle.x[rows]] = matrix["data"][column]
            oracle.check_image(channel, image)
        shutil.rmtree(self.out)

    def pyimzml(self):
        seconds, parser = timed(ImzMLParser, str(self.source))
        record(self.name, "pyimzML parse (s)", seconds)
        with parser:
            times = [timed(getionimage, parser, mz, 0.005)[0] for mz in rng.choice(workloads.RECURRING, 5)]
        record(self.name, "pyimzML getionimage (s)", np.median(times))

    def thyra(self, program):
        seconds, memory = run(program, self.source, self.out, "--pixel-size", 20)
        record(self.name, "Thyra (s)", seconds)
        record(self.name, "Thyra, peak memory (MB)", memory)
        (table,) = (path for path in (self.out / "tables").iterdir() if path.is_dir())
        record(self.name, "Thyra, table size (MB)", megabytes(table))
        mz = zarr.open_array(table / "var/mz", mode="r")[:]
        record(self.name, "Thyra, bins", len(mz))
        if self.name != "C":
            self.options = ["--axis", "reflector-tof", "--mz-range", "250", "1200", "--bins", str(len(mz))]
            assert np.abs(mz / np.geomspace(250, 1200, len(mz)) - 1).max() < 1e-5, "Thyra has another axis"
        shutil.rmtree(self.out)


def ratios():
    """Rows of measure, workload, ratio and target."""

    def get(measure, workload):
        return figures.get(measure, {}).get(workload, np.nan)

    peer, first = "pyimzML getionimage (s)", "first image (s)"
    rows = [("first image against pyimzML", "P", (get("pyimzML parse (s)", "P") + get(peer, "P")) / get(first, "P"), 3)]
    for name in "PCT":
        rows.append(
            ("first image against Thyra", name, get("Thyra (s)", name) / get(first, name), 12 if name == "T" else 20)
        )
        for statistic in ("median", "95th percentile"):
            measure = f"next image, {statistic}"
            rows.append(
                (f"{measure} against getionimage on P", name, 1e3 * get(peer, "P") / get(f"{measure} (ms)", name), 30)
            )
        rows += [
            ("next image against getionimage", name, 1e3 * get(peer, name) / get("next image, median (ms)", name), 20),
            ("spectrum against getionimage on P", name, 1e3 * get(peer, "P") / get("spectrum, median (ms)", name), 100),
            ("second mount against parsing P", name, get("pyimzML parse (s)", "P") / get("second mount (s)", name), 6),
            ("materialize against Thyra", name, get("Thyra (s)", name) / get("materialize (s)", name), 4),
            ("its memory", name, get("Thyra, peak memory (MB)", name) / get("materialize, peak memory (MB)", name), 2),
            ("its table", name, get("Thyra, table size (MB)", name) / get("table size (MB)", name), 1),
        ]
    for measure in (first, "materialize (s)"):
        per_spectrum = [get(measure, name) / len(workloads.positions(name)[0]) for name in "TL"]
        rows.append((f"{measure[:-4]} per spectrum, T over L", "L", per_spectrum[0] / per_spectrum[1], 1 / 1.5))
    return sorted((row for row in rows if np.isfinite(row[2])), key=lambda row: row[0])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, help="for the workloads (6 GB, and 45 GB more with L)")
    parser.add_argument("--workloads", default="SPCTD")
    parser.add_argument("--thyra", help="its program, from an environment of its own")
    parser.add_argument("--quick", action="store_true", help="only the figures that have a target")
    arguments = parser.parse_args()
    for name in arguments.workloads:
        bench = Bench(name, arguments.folder.resolve())
        thorough = not arguments.quick and name != "L"
        read_once(bench.source.parent)
        record(name, "source size (MB)", megabytes(bench.source.parent))
        record(name, "one read of the source (s)", timed(read_once, bench.source.parent)[0])
        if name in "PC":
            bench.pyimzml()
        if name in "PCT" and arguments.thyra:
            bench.thyra(arguments.thyra)
        if thorough:
            os.environ["NUMBA_CACHE_DIR"] = str(bench.cache / "numba")
            bench.first_image("first image, with compiling (s)")
            del os.environ["NUMBA_CACHE_DIR"]
        if name != "L":
            bench.first_image("warm-up (s)")
        warm(bench.source.parent)
        bench.first_image("first image (s)")
        bench.browse("", through_spatialdata=not arguments.quick)
        if thorough:
            evict(bench.source.parent, bench.cache)
            bench.browse(", cold", cold=True)
            evict(bench.source.parent)
            record(name, "one read of the source, cold (s)", timed(read_once, bench.source.parent)[0])
            evict(bench.source.parent)
            bench.first_image("first image, cold (s)")
            evict(bench.source.parent)
            bench.materialize(", cold")
        warm(bench.source.parent)
        bench.materialize("")
    figures.pop("warm-up (s)", None)
    print(f"| | {' | '.join(arguments.workloads)} |\n|---|{'---:|' * len(arguments.workloads)}")
    for measure, values in figures.items():
        cells = [
            f"{values[n]:,.0f}" if values.get(n, 0) >= 100 else f"{values[n]:.3g}" if n in values else ""
            for n in arguments.workloads
        ]
        print(f"| {measure} | {' | '.join(cells)} |")
    print("\n| Ratio | Workload | Measured | Target | |\n|---|---|---:|---:|---|")
    for measure, name, ratio, target in ratios():
        print(f"| {measure} | {name} | {ratio:.3g} | {target:.3g} | {'met' if ratio >= target else 'missed'} |")


if __name__ == "__main__":
    main()
