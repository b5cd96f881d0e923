"""Strain real mounts: many readers, many mount cycles, everyday tools, and a second Zarr implementation. Linux only.

python -m scripts.stress [--quick] [--seed N]
"""

import argparse
import os
import random
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import tensorstore
import zarr
from zarr.core.sync import collect_aiterator, sync

import msifs
from msifs.app import tissue
from msifs.outlets.fuse import mounts
from tests import oracles
from tests.writers import samples


def stored(dataset, key):
    return sync(dataset.store.get(key)).to_bytes()


def concurrent_readers(folder, seed, reads):
    """The mount has so little memory that it keeps dropping what it made."""
    tissue.write(folder / "tissue.imzML")
    dataset = msifs.open(folder / "tissue.imzML", memory="32MB")
    groups = ("images/ions/", "images/peaks/", "arrays/", "anndata/", "labels/")
    keys = [collect_aiterator(dataset.store.list_prefix(group)) for group in groups]
    keys.append([f"query/{mz}+-10ppm.{kind}" for _, mz, _ in tissue.LIPIDS for kind in ("tif", "png")])
    with dataset.mount(folder / "tissue.zarr") as point:
        server = psutil.Process(mounts.status(point)["pid"])
        descriptors = server.num_fds()

        def reader(number):
            rng = random.Random(seed * 100 + number)
            for _ in range(reads):
                key = rng.choice(rng.choice(keys))
                expected = stored(dataset, key)
                with (point / key).open("rb", buffering=0) as file:
                    assert os.fstat(file.fileno()).st_size == len(expected), key
                    for _ in range(3):
                        offset, size = rng.randrange(len(expected) + 9), rng.choice([1, 4097, 10**6])
                        assert os.pread(file.fileno(), size, offset) == expected[offset : offset + size], key

        with ThreadPoolExecutor(16) as pool:
            list(pool.map(reader, range(16)))
        oracles.eventually(lambda: server.num_fds() <= descriptors + 1, 5)  # one for the memory map
        memory = server.memory_info().rss / 1e6
        assert memory < 600, memory
    return f"16 readers read {16 * reads} files; the server ended at {memory:.0f} MB"


def cycles(folder, count):
    path, truth = samples.tsf(folder / "cycles")
    dataset, me, servers, usage = msifs.open(path, bins=20), psutil.Process(), [], []
    for _ in range(count):
        with dataset.mount(folder / "cycle.zarr") as point:
            servers.append(psutil.Process(mounts.status(point)["pid"]))
            assert np.array_equal(oracles.array(point, "images/tic/s0")[0], oracles.window(truth, 0, 1e4))
        assert point not in mounts.points() and not point.exists() and not mounts.state_file(point, ".json").exists()
        usage.append((me.num_fds(), me.memory_info().rss / 1e6))
    oracles.eventually(lambda: not any(server.is_running() for server in servers), 5)
    descriptors, memory = np.subtract(usage[-1], usage[1])
    assert descriptors <= 0 and memory < 5, usage
    return f"{count} mount cycles left no process, {descriptors:+.0f} descriptors and {memory:+.1f} MB"


def tools(folder):
    dataset = msifs.open(samples.slide(folder / "slide"), bins=3000)
    expected = {key: stored(dataset, key) for key in collect_aiterator(dataset.store.list())}

    def run(*command):
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout

    with dataset.mount(folder / "slide.zarr") as point:
        listed = [int(line.split()[4]) for line in run("ls", "-lR", point).splitlines() if line.startswith("-")]
        assert sorted(listed) == sorted(map(len, expected.values()))
        assert sorted(run("find", point, "-type", "f", "-printf", "%P\n").splitlines()) == sorted(expected)
        assert int(run("du", "-sb", point).split()[0]) == sum(listed)
        run("rsync", "-r", f"{point}/", folder / "rsync")
        run("tar", "--sparse", "-cf", folder / "all.tar", "-C", point, ".")
        (folder / "tar").mkdir()
        run("tar", "-xf", folder / "all.tar", "-C", folder / "tar")
        for copy in (folder / "rsync", folder / "tar"):
            assert {
                str(file.relative_to(copy)): file.read_bytes() for file in copy.rglob("*") if file.is_file()
            } == expected
        count = 0
        for store in (point, dataset.materialize(folder / "copy.zarr")):
            for metadata in store.rglob("zarr.json"):
                ours = zarr.open(metadata.parent, mode="r")
                if isinstance(ours, zarr.Array) and ours.dtype.kind in "fiu":  # tensorstore has no strings
                    theirs = tensorstore.open({"driver": "zarr3", "kvstore": f"file://{metadata.parent}/"}).result()
                    assert np.array_equal(theirs.read().result(), ours[...]), metadata
                    count += 1
        assert count > 30
    return f"ls, find, du, rsync and tar agree on {len(expected)} files, and tensorstore on {count} arrays"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        os.environ["MSIFS_CACHE_DIR"] = str(folder / "cache")
        print(cycles(folder, 4 if arguments.quick else 100))
        print(concurrent_readers(folder, arguments.seed, 10 if arguments.quick else 300))
        print(tools(folder))


if __name__ == "__main__":
    main()
