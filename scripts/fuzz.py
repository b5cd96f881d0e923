"""Mutate written files and open them. The outcome must be a result or a MsifsError. Linux only.

python -m scripts.fuzz [--cases N] [--seed FIRST] [--keep FOLDER]

Kernels are compiled with bounds checks, memory is capped, and a case that takes a minute ends the run.
"""

import argparse
import faulthandler
import os
import random
import re
import resource
import shutil
import sqlite3
import struct
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import zstandard

import msifs
from msifs.readers.imzml import document
from msifs.tree.arrays import Array
from msifs.tree.nodes import File
from tests.writers import bruker, imzml, other_formats, samples, timstof

NUMBERS = [
    0,
    -1,
    1,
    2,
    0.5,
    7,
    255,
    65_536,
    2**31,
    -(2**31),
    2**32 - 1,
    2**63 - 1,
    1e18,
    1e300,
    1e-300,
    "nan",
    "inf",
    "",
    "x",
]


def with_mobility(folder):
    spectra = imzml.random_spectra()
    for each in spectra:
        each.mobility = each.mz / 700
    imzml.write(folder / "run.imzML", spectra, stated_range=True, grouped=False)


def recalibrated(folder):
    with timstof.Run(folder / "run.d", "tdf") as run:
        run.add_tdf(None, None, *samples.events(0))
        run.add_tdf(None, None, *samples.events(1), windows=[(0, 30, 400.0, 2.0)])
    timstof.write_recalibration(run.folder, {1: {1: 320.0, 2: 321.0}})


def profiles(folder):
    with timstof.Run(folder / "run.d", "tsf", HasLineSpectra=0, HasProfileSpectra=1, DigitizerNumSamples=500) as run:
        for x in range(3):
            run.add_tsf(x, 1, [], [], np.arange(500) % (7 + x))


def plate(folder):
    constants = f"<V1.0CTOF2CalibrationConstants {bruker.DELAY} 2 250 500000 -0.02 1e-7 0.1 2>"
    correction = "<V1.0VectorDouble 2 0.1 0.001 minMass 100 maxMass 300>"
    for number, spot in enumerate(("A1", "B2")):
        keys = {"NTBCal": constants, "HPClUse": "yes", "HPClOrd": 1, "HPCStr": correction, "MOTPOS": f"<({number},5)>"}
        bruker.flex(folder / "run", spot, np.arange(90) % 9, **keys)
    (folder / "run/sample.xml").write_text("<a><cont Pos_on_Scout='A:1' Comment_1='n;d;g'/></a>")
    (folder / "run/m.par").write_text("<a><MassRange><MassStart>100</MassStart></MassRange></a>")


def targets(folder):
    samples.tdf(folder)
    (folder / "list.csv").write_text("# a list\nname;mz;ppm;1/K0 low;1/K0 high\na;500,5;20;0.8;1.2\nb;700;5;;\n")


def numpressed(folder):
    scans = [(at, each.mz, each.intensity) for at, each in enumerate(imzml.random_spectra())]
    for line, second in enumerate(("pic", "slof")):
        other_formats.mzml(folder / f"line{line}.mzML", scans, is_zipped=False, numpress=("linear", second))


WRITERS = [
    *samples.ALL,
    *samples.OTHERS,
    numpressed,
    samples.slide,
    with_mobility,
    recalibrated,
    profiles,
    plate,
    targets,
]


def mutate_bytes(data, rng):
    data, at = bytearray(data), rng.randrange(max(1, min(len(data), rng.choice([128, len(data)]))))
    kind = rng.randrange(5)
    if kind == 0:
        del data[at : at + rng.choice([1, 30, len(data)])]
    elif kind == 1:
        data[at:at] = data[rng.randrange(len(data) + 1) :][: rng.randrange(200)]
    elif kind == 2:
        data[at & ~3 : (at & ~3) + 4] = struct.pack("<I", rng.choice([0, 1, 8, 2**16, 2**31, 2**32 - 1, 0x7FF00000]))
    else:
        data[at : at + 1] = rng.randbytes(1)
    return bytes(data)


def mutate_number(data, rng):
    found = rng.choice(list(re.finditer(rb"(?<![\w:])-?\d+(\.\d+)?", data)) or [re.match(b"", data)])
    return data[: found.start()] + str(rng.choice(NUMBERS)).encode() + data[found.end() :]


def mutate_last_block(data, rng):
    """Inside the compression, where random bytes rarely get."""
    start = data.rindex(b"\x28\xb5\x2f\xfd")
    inner = zstandard.decompress(data[start:])
    packed = zstandard.compress(mutate_bytes(inner, rng)[: len(inner)].ljust(len(inner), b"\1"))
    length, second = struct.unpack_from("<II", data, start - 8)
    return (
        data[: start - 8]
        + struct.pack("<II", 8 + len(packed), len(packed) if second == length - 8 else second)
        + packed
    )


def mutate_cell(path, rng):
    with closing(sqlite3.connect(path)) as db, suppress(sqlite3.Error, IndexError), db:  # it may be broken already
        table = rng.choice([name for (name,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")])
        column = rng.choice([row[1] for row in db.execute(f"PRAGMA table_info({table})")])
        rows = rng.choice([f"rowid = {rng.randrange(1, 18)}", "rowid = 1", "1"])
        if rng.random() < 0.1:
            db.execute(rng.choice([f"DELETE FROM {table} WHERE {rows}", f"ALTER TABLE {table} DROP {column}"]))
        else:
            db.execute(f"UPDATE {table} SET {column} = ? WHERE {rows}", [rng.choice([*NUMBERS, None, b"\0\1"])])


def mutate(folder, rng):
    path = rng.choice(sorted(file for file in folder.rglob("*") if file.is_file()))
    path = folder / "list.csv" if (folder / "list.csv").exists() else path
    data = path.read_bytes()
    if data.startswith(b"SQLite") and rng.random() < 0.9:
        return mutate_cell(path, rng)
    if path.name.endswith("_bin") and rng.random() < 0.5:
        with suppress(ValueError, zstandard.ZstdError, struct.error):
            return path.write_bytes(mutate_last_block(data, rng))
    path.write_bytes((mutate_number if b"\0" not in data and rng.random() < 0.7 else mutate_bytes)(data, rng))


def read_some(node):
    """All metadata, and each array's first chunk."""
    if isinstance(node, File):
        assert len(node.read()) == node.size()
    elif isinstance(node, Array):
        read_some(node.child("zarr.json"))
        if all(node.grid):
            read_some(node.chunk_node((0,) * len(node.shape)))
    else:
        for name in node.names():
            read_some(node.child(name))


def case(seed, originals, folder):
    rng = random.Random(seed)
    shutil.copytree(originals[seed % len(originals)], folder)
    for _ in range(rng.choice([1, 1, 2, 4])):
        mutate(folder, rng)
    document._FAST_FROM_BYTES = rng.choice([0, 10**9])
    options = {
        "bins": rng.choice([50, 50, 50, None]),
        "skip_damaged": rng.random() < 0.3,
        "index": rng.choice(["never", "always"]),
    }
    options["targets"] = next(folder.glob("list.csv"), None)
    is_named = WRITERS[seed % len(WRITERS)] in samples.NAMED
    try:
        with msifs.open(next(folder.iterdir()) if is_named else folder, **options) as dataset:
            dataset.ion_image(500, da=100)
            read_some(dataset._handle.tree())
            dataset.ion_image(500, da=10)  # from the index, if there is one by now
            if "TDF" in dataset.metadata["format"]:
                dataset.points(frames=range(9))
    except msifs.MsifsError:
        return "refused"
    return "read"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cases", type=int, default=5000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="copy each failing case to this folder")
    arguments = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_DATA, (4 << 30, 4 << 30))
    warnings.simplefilter("ignore")
    outcomes = Counter()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        scratch = Path(scratch)
        # numba's cache does not tell checked kernels from unchecked ones.
        os.environ.update(NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=str(scratch / "numba"))
        os.environ["MSIFS_CACHE_DIR"] = str(scratch / "cache")
        assert "numba" not in sys.modules
        originals = [scratch / writer.__name__ for writer in WRITERS]
        for writer, folder in zip(WRITERS, originals, strict=True):
            folder.mkdir()
            writer(folder)
        for seed in range(arguments.seed, arguments.seed + arguments.cases):
            faulthandler.dump_traceback_later(400, exit=True)  # a hang; compiling on a busy machine takes minutes
            try:
                outcomes[case(seed, originals, scratch / "case")] += 1
            except Exception:
                outcomes["failed"] += 1
                print(f"seed {seed}, {originals[seed % len(originals)].name}:\n{traceback.format_exc(-2)}", flush=True)
                if arguments.keep:
                    shutil.copytree(scratch / "case", arguments.keep / str(seed), dirs_exist_ok=True)
            shutil.rmtree(scratch / "case")
            shutil.rmtree(scratch / "cache", ignore_errors=True)
    print(dict(outcomes))
    sys.exit(bool(outcomes["failed"]))


if __name__ == "__main__":
    main()
