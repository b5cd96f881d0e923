"""Record a release in tests/release/COMMIT. Run it with that release's msifs, never with a later one:

    git worktree add ../release COMMIT
    PYTHONPATH=../release MSIFS_REAL_DATA=FOLDER python scripts/record_release.py COMMIT [RECORD...]

The records are values, calls, signatures, plain_ions, copy and cache; by default all. tests/release/__init__.py says
what they are. Run as a file, it takes msifs from PYTHONPATH and the cases from this tree. The copy's attributes name
its source and its targets; their temporary folder is rewritten to /data, and nothing else is changed.
"""

import functools
import json
import os
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np

import msifs

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))  # after msifs is imported, and so for the tests only

from tests.release import calls, cases, old_cache, plain_ions, records, signatures  # noqa: E402
from tests.writers import samples  # noqa: E402


def fresh(parent):
    """A folder, with an empty cache of its own."""
    folder = Path(tempfile.mkdtemp(dir=parent))
    os.environ["MSIFS_CACHE_DIR"] = str(folder / "cache")
    return folder


def data():
    return Path(os.environ["MSIFS_REAL_DATA"])


def write_json(path, recorded):
    """A line for each entry of a case, so that a change shows as one."""

    def case(name, entries):
        lines = ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        return f" {json.dumps(name)}: {{\n{lines}\n }}" if entries else f" {json.dumps(name)}: {{}}"

    path.write_text("{\n" + ",\n".join(case(*each) for each in recorded.items()) + "\n}\n")


def write_zip(path, folder, edit=lambda name, content: content):
    with zipfile.ZipFile(path, "w") as archive:
        for file in sorted(filter(Path.is_file, folder.rglob("*"))):
            name = file.relative_to(folder).as_posix()
            archive.writestr(zipfile.ZipInfo(name), edit(name, file.read_bytes()), zipfile.ZIP_DEFLATED, 9)


def record_values(out, scratch):
    recorded = {}
    for name, case in cases.CASES.items():
        path = case.real_path(data(), fresh(scratch)) if case.real else case.source(fresh(scratch))
        values = cases.without_index(case, path, fresh(scratch))
        if blank := [key for key, arrays in values.items() if not (arrays[-1].size and any(map(np.any, arrays)))]:
            sys.exit(f"{name}: {blank} hold only zeros, which pins nothing")
        recorded[name] = cases.digests(values)
    write_json(out / "values.json", recorded)


def record_calls(out, scratch):
    written = functools.cache(lambda writer: writer(Path(tempfile.mkdtemp(dir=scratch))))
    write_json(out / "calls.json", {name: calls.run(name, written, fresh(scratch)) for name in calls.CASES})


def record_signatures(out, scratch):
    write_json(out / "signatures.json", signatures.current())


def record_plain_ions(out, scratch):
    recorded = {}
    for name, case in plain_ions.CASES.items():
        folder = fresh(scratch)
        recorded[name] = plain_ions.measure(case, data() / case.source if case.real else case.source(folder), folder)
    write_json(out / "plain_ions.json", recorded)


def record_copy(out, scratch):
    folder = fresh(scratch)
    targets = folder / "targets.csv"
    targets.write_text("mz\n" + "".join(f"{mz}\n" for mz in cases.COPY_TARGETS))
    with msifs.open(samples.tdf(folder)[0], targets=targets, **cases.COPY_OPTIONS) as dataset:
        copy = dataset.materialize(folder / "copy.zarr", ions=True)

    def edit(name, content):
        return content.replace(bytes(folder), b"/data") if name.endswith("zarr.json") else content

    write_zip(out / "copy.zip", copy, edit)


def record_cache(out, scratch):
    """With its sources, and with what they give without it."""
    folder = fresh(scratch)
    old_cache.write_sources(folder)
    old_cache.fill(folder, folder / "cache")
    fresh(scratch)
    (folder / "stated.json").write_text(json.dumps(old_cache.stated(folder)))
    for export in folder.glob("export.*"):
        export.unlink()
    write_zip(out / "cache.zip", folder)


RECORDERS = {
    "values": record_values,
    "calls": record_calls,
    "signatures": record_signatures,
    "plain_ions": record_plain_ions,
    "copy": record_copy,
    "cache": record_cache,
}


def main(commit=None, *names):
    package = Path(msifs.__file__).resolve().parent
    if package.parent == ROOT or "MSIFS_REAL_DATA" not in os.environ or not commit or set(names) - set(RECORDERS):
        sys.exit(__doc__)
    (out := records.FOLDER / commit).mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        for name in names or RECORDERS:
            print(f"recording {name} of {package}")
            RECORDERS[name](out, Path(scratch).resolve())


if __name__ == "__main__":
    main(*sys.argv[1:])
