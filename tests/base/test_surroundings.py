"""What users' machines do: damaged caches, backup tools, signals, odd names, and other systems."""

import ast
import errno
import os
import subprocess
import sys

import numpy as np
import pytest

import msifs
from msifs.base import identity, system
from msifs.outlets.fuse import library
from tests import oracles
from tests.conftest import ROOT, run
from tests.writers import samples

KERNEL = """
import resource, signal, sys
import numpy as np
from msifs.base import activity, kernel
from msifs.readers.bruker.tdf_sums import scale
if sys.argv[1:]:  # no file can grow, as on a full disk
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
scale(np.array([0, 2]), np.array([3, 4], "u4"), np.array([2.0]), out := np.zeros(2))
print(out.tolist(), kernel.has_compiled(), activity.snapshot())
"""
BACKUPS = {
    "a hard link": lambda file, elsewhere: os.link(file, elsewhere / "link"),
    "chmod": lambda file, _: file.chmod(0o440),
    "an attribute": lambda file, _: os.setxattr(file, "user.backup", b"done"),
}


def test_a_damaged_or_full_cache_of_kernels(tmp_path):
    def compiles(*full):
        settings = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "text": True}
        printed = subprocess.check_output([sys.executable, "-c", KERNEL, *full], **settings)
        assert printed.startswith("[6.0, 8.0]") and printed.endswith("{}\n")
        return "True" in printed

    assert compiles("full") and compiles()
    for file in tmp_path.rglob("*.scale*.nbc"):  # the machine code, in a pickle that stays valid
        file.write_bytes(file.read_bytes().replace(b"\x7fELF", b"\x7fELG"))
    for file in tmp_path.rglob("*._scaled*.nbi"):
        os.truncate(file, 30)
    assert compiles() and not compiles()


@pytest.fixture(params=["compared whole", "compared in pieces"])
def indexed(request, tmp_path, monkeypatch):
    """A source with an index, and a check that it serves the truth from that."""
    if request.param == "compared in pieces":
        monkeypatch.setattr(identity, "WHOLE_BYTES", 4000)
        monkeypatch.setattr(identity, "_PIECE_BYTES", 8)
    path, truth = samples.processed(tmp_path / "data")
    dataset = msifs.open(path, index="always")
    dataset.mean_spectrum()
    oracles.eventually(lambda: dataset._engine._router.is_indexed)
    return path, dataset, oracles.window(truth, 0, 2000)


def later(action, file):
    """The system's clock for files is coarse."""
    before = file.stat().st_ctime_ns
    oracles.eventually(lambda: (file.parent.touch(), file.parent.stat().st_ctime_ns > before)[1])
    action()


@pytest.mark.parametrize("tool", BACKUPS)
def test_a_backup_is_no_change(tmp_path, indexed, tool):
    path, dataset, total = indexed
    try:
        later(lambda: BACKUPS[tool](path.with_suffix(".ibd"), tmp_path), path.with_suffix(".ibd"))
    except OSError as error:
        pytest.skip(f"this filesystem cannot: {error}")
    np.testing.assert_array_equal(dataset.ion_image(1000, da=999), total)
    assert msifs.open(path, index="always")._engine._router.is_indexed


def test_a_rewrite_that_keeps_size_and_time_is_noticed(indexed):
    path, dataset, total = indexed
    binary = path.with_suffix(".ibd")
    status = binary.stat()

    def rewrite():
        with binary.open("r+b") as file:
            file.seek(16 + 40 * 8)  # the first intensity
            old = np.frombuffer(file.read(4), "f4")
            file.seek(-4, os.SEEK_CUR)
            file.write((old + 1000).tobytes())
        os.utime(binary, ns=(status.st_atime_ns, status.st_mtime_ns))

    later(rewrite, binary)
    with pytest.raises(msifs.SourceError, match="has changed"):
        dataset.ion_image(500)
    assert msifs.open(path, index="always").ion_image(1000, da=999).sum() == total.sum() + 1000


@pytest.mark.usefixtures("fresh")
def test_names_that_are_not_utf_8(tmp_path, mount, libfuse):
    name = os.fsdecode(b"gr\xf6\xdfe")
    path, truth = samples.tsf(tmp_path / "a")
    path.rename(path.with_name(f"{name}.d"))
    samples.tsf(tmp_path / "b")[0].rename(tmp_path / "b/größe.d")
    run("mount", tmp_path, point := mount.folder / name, "--bins", 5)
    assert sorted(os.listdir(point)) == sorted([f"{name}.zarr", "größe.zarr"])
    chunk = np.fromfile(point / f"{name}.zarr/images/tic/s0/c/0/0/0", "f4")
    np.testing.assert_array_equal(chunk, oracles.window(truth, 0, 1e4).ravel())


def test_a_copy_needs_no_lock(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", refuse)
    path, truth = samples.processed(tmp_path / "data")
    foreign = tmp_path / ".a.zarr.msifs-0123abcd"  # another computer is at work here
    foreign.mkdir()
    (foreign / "owner").write_text('["elsewhere", 1, 0]')
    copy = msifs.open(path, bins=5).materialize(tmp_path / "a.zarr")
    np.testing.assert_array_equal(oracles.array(copy, "images/ions/s0")[:].sum(0), oracles.window(truth, 0, 1e4))
    assert foreign.exists()


def test_a_cluster_without_workers(tmp_path, monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr("msifs.base.cluster._WORKERS_WITHIN_S", 0)
    dataset = msifs.open(samples.processed(tmp_path / "data")[0])
    settings = {"n_workers": 0, "host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    with LocalCluster(**settings) as cluster, pytest.raises(msifs.OutputError, match="no workers"):
        dataset.materialize(tmp_path / "a.zarr", scheduler=cluster.scheduler_address)
    assert os.listdir(tmp_path) == ["data"]


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root, to give up the right to mount")
def test_a_user_who_may_not_mount(tmp_path, fuse):
    command = ["setpriv", "--bounding-set", "-sys_admin", sys.executable, "-m", "msifs", "mount"]
    said = subprocess.run([*command, samples.tsf(tmp_path)[0], tmp_path / "a"], capture_output=True, text=True).stderr
    assert "you are not allowed to mount" in said and "to_spatialdata()" in said and not (tmp_path / "a").exists()


def test_settings_for_a_mac(monkeypatch):
    monkeypatch.setattr(system, "NAME", "darwin")
    macfuse, fuse_t = library.Library(os, 29), library.Library(os, 29, is_fuse_t=True)
    assert macfuse.patience_s < macfuse.settings(False)["daemon_timeout"] == 600
    assert library.is_ours(f"fuse-t:/{fuse_t.settings(True)['volname']}")
    assert fuse_t.settings(True).keys().isdisjoint({"daemon_timeout", "kernel_cache", "allow_other"})


def test_a_file_that_windows_holds_open(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(errno.EACCES, "Access is denied")

    dataset = msifs.open(samples.processed(tmp_path / "data")[0])
    (tmp_path / "a.csv").write_text("in Excel")
    monkeypatch.setattr(system, "NAME", "win32")
    monkeypatch.setattr(os, "replace", refuse)
    with pytest.raises(msifs.OutputError, match="open in another program"):
        dataset.save_obs(tmp_path / "a.csv", overwrite=True)
    assert sorted(os.listdir(tmp_path)) == ["a.csv", "data"] and (tmp_path / "a.csv").read_text() == "in Excel"


def test_only_one_place_asks_for_the_platform():
    asking = {file.name for file in (ROOT / "msifs").rglob("*.py") if "sys.platform" in file.read_text()}
    assert asking == {"system.py"}


def test_every_import_is_declared():
    import re
    import tomllib
    from importlib.metadata import packages_distributions

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    declared = {
        re.match(r"[\w-]+", each)[0]
        for each in sum((own for name, own in extras.items() if name != "dev"), project["dependencies"])
    }
    nodes = [node for file in (ROOT / "msifs").rglob("*.py") for node in ast.walk(ast.parse(file.read_text()))]
    names = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    names |= {each.name for node in nodes if isinstance(node, ast.Import) for each in node.names}
    owners = packages_distributions()
    # IPython is imported only where it is running.
    for name in {each.partition(".")[0] for each in names} - {*sys.stdlib_module_names, "msifs", "IPython"}:
        assert declared & {each.lower().replace("_", "-") for each in owners[name]}, name
