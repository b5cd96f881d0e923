"""What goes wrong around a real mount."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import psutil
import pytest

from msifs.base import activity
from msifs.outlets.fuse import mounts
from tests import oracles
from tests.conftest import python_path, run
from tests.writers import imzml, samples

CHUNK = "images/ions/s0/c/0/0/0"
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="needs root, to be another user or to mount a small disk")


def replace(file):
    shutil.copy2(file, file.with_name("new"))
    file.with_name("new").replace(file)


FAULTS = {
    "was cut": lambda file: os.truncate(file, 500),
    "has changed": replace,
    "was removed": os.unlink,
}


def assert_unreadable(point, path, cause):
    with pytest.raises(OSError, match="Input/output"):
        (point / path).read_bytes()
    assert cause in run("status") and cause in Path(mounts.status(point)["log"]).read_text()
    assert oracles.array(point, "arrays/mz")[:].all()


@pytest.mark.parametrize("cause", FAULTS)
@pytest.mark.parametrize("writer", [samples.processed, samples.tsf, samples.rapiflex])
def test_a_source_that_changes_gives_eio(tmp_path, mount, writer, cause):
    point = mount(writer(tmp_path)[0])
    (point / "images/tic/s0/c/0/0/0").read_bytes()
    FAULTS[cause](next(file for file in tmp_path.rglob("*") if file.suffix in (".ibd", ".tsf_bin", ".dat")))
    assert_unreadable(point, CHUNK, cause)
    assert_unreadable(
        point, "arrays/spectra/c/1/0/0" if writer is samples.rapiflex else "arrays/spectra/c/1/1/0", cause
    )
    run("unmount", point)


def test_a_corrupt_block_fails_only_the_reads_that_need_it(tmp_path, mount):
    spectra = imzml.random_spectra(40, 20, points=5, holes=False)
    spectra[700].places = {"intensity": (40, 5, 20)}
    path = imzml.write(tmp_path / "a.imzML", spectra, compressed=["intensity"])
    point = mount(path, "--mz-range", 100, 1000, "--table", "none")
    assert_unreadable(point, CHUNK, "spectrum 701 is damaged")
    assert oracles.array(point, "arrays/spectra")[0, 0].sum() == spectra[0].intensity.sum()


@pytest.mark.parametrize("cure", ["unmount", "mount"])
@pytest.mark.usefixtures("fresh")
def test_a_killed_server_shows_and_is_cleared(tmp_path, mount, cure):
    path, _ = samples.processed(tmp_path)
    point = mount(path)
    os.kill(mounts.status(point)["pid"], signal.SIGKILL)
    oracles.eventually(lambda: f"{point}: dead" in run("status"))
    if cure == "mount":
        run("mount", path, point)
        assert oracles.array(point, "images/tic/s0")[:].any()
    run("unmount", point)
    assert point not in mounts.points() and not point.exists()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_unmounts_cleanly(tmp_path, mount, number):
    point = mount.folder / "a.zarr"
    command = [sys.executable, "-m", "msifs", "mount", "-f", samples.processed(tmp_path)[0], point]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as server:
        assert server.stdout.readline().startswith(b"Mounted")
        (point / "zarr.json").read_bytes()
        with (point / "zarr.json").open():
            server.send_signal(number)
            assert (server.communicate()[1], server.returncode) == (b"", 0)
    assert point not in mounts.points() and not point.exists()


# A reader whose spectra arrive only once a file is there.
STALLED = """
import os, time
from msifs.readers.bruker.timstof import TsfReader
read = TsfReader.read
def stalled(self, spectra):
    while os.path.exists({flag!r}):
        time.sleep(0.02)
    return read(self, spectra)
TsfReader.read = stalled
"""
# Each spectrum is a block and a segment, and only the last one stalls.
STALLED_LATE = (
    STALLED.replace("while ", "while list(spectra) == [12] and ")
    + """
from msifs.engine.reading import router
router._ANSWERS_AHEAD = 0  # as on slow storage
from msifs.engine.index import segments
from msifs.engine.reading import source
source.BLOCK_POINTS, segments._SEGMENT_BLOCKS = 1, 1
"""
)


def patch_every_process(tmp_path, code):
    """Python goes on after an error in `sitecustomize`, and the test would wait for a stall that never comes."""
    (file := tmp_path / "site/sitecustomize.py").write_text(code.format(flag=str(tmp_path / "stall")))
    subprocess.run([sys.executable, "-P", file], check=True)


@pytest.fixture
def stall(tmp_path, monkeypatch):
    (tmp_path / "site").mkdir()
    patch_every_process(tmp_path, STALLED)
    monkeypatch.setenv("PYTHONPATH", python_path(tmp_path / "site"))
    return tmp_path / "stall"


def test_waiting_readers_can_be_interrupted_and_listings_answer(tmp_path, mount, stall, libfuse):
    path, truth = samples.tsf(tmp_path)
    point = mount(path, "--mz-range", 250, 1200, "--table", "none")
    os.listdir(point / "images")  # takes the sample
    stall.touch()
    files = [CHUNK] * 15 + ["query/500+-5ppm.tif"]
    readers = [subprocess.Popen(["cat", point / file], stdout=subprocess.DEVNULL) for file in files]
    oracles.eventually(lambda: "Reading the spectra" in run("status"))
    assert mounts.status(point)["seconds_left"].keys() == mounts.status(point)["tasks"].keys()
    subprocess.run(
        ["ls", "-lR", point / "images", point / "query", point / "tables"],
        check=True,
        stdout=subprocess.DEVNULL,
    )
    for number, reader in enumerate(readers):
        assert reader.poll() is None
        reader.send_signal(signal.SIGTERM if number % 2 else signal.SIGKILL)
    assert all(reader.wait() < 0 for reader in readers)
    stall.unlink()
    np.testing.assert_array_equal(oracles.array(point, "images/tic/s0")[0], oracles.window(truth, 0, 1e4))


# Python would try again after EINTR, and C does not.
WITH_A_TIMER = """
import ctypes, os, signal, sys
signal.signal(signal.SIGALRM, lambda *_: None)
signal.setitimer(signal.ITIMER_REAL, 0.05, 0.05)
descriptor = ctypes.CDLL(None).open(os.fsencode(sys.argv[1]), os.O_RDONLY)
signal.setitimer(signal.ITIMER_REAL, 0)
sys.stdout.buffer.write(os.read(descriptor, 1000))
"""


def test_a_harmless_signal_does_not_fail_a_read(tmp_path, mount, stall, libfuse):
    path, truth = samples.tsf(tmp_path)
    point = mount(path, "--mz-range", 250, 1200, "--table", "none")
    stall.touch()
    reader = subprocess.Popen(
        [sys.executable, "-c", WITH_A_TIMER, point / "images/tic/s0/c/0/0/0"], stdout=subprocess.PIPE
    )
    oracles.eventually(lambda: "Reading the spectra" in run("status"))
    for number in (signal.SIGTSTP, signal.SIGCONT):
        reader.send_signal(number)
    with pytest.raises(subprocess.TimeoutExpired):
        reader.wait(1)
    stall.unlink()
    np.testing.assert_array_equal(np.frombuffer(reader.communicate()[0], "f4"), oracles.window(truth, 0, 1e4).ravel())


def test_an_index_resumes_after_a_kill(tmp_path, mount, stall, cache):
    path, truth = samples.tsf(tmp_path)
    patch_every_process(tmp_path, STALLED_LATE)
    options = "--index", "always", "--bins", 9, "--table", "none", "--mz-range", 250, 1200
    stall.touch()
    point = mount(path, *options)
    with subprocess.Popen(["cat", point / "arrays/mean_spectrum/c/0"], stdout=subprocess.DEVNULL):
        oracles.eventually(lambda: list(cache.rglob("segment-1.bin")))
        os.kill(mounts.status(point)["pid"], signal.SIGKILL)
    stall.unlink()
    kept = {file: file.stat().st_ino for file in cache.rglob("segment-*.bin")}
    other = mount(path, *options)
    np.testing.assert_array_equal(oracles.array(other, "query/600+-9Da.zarr/s0")[0], oracles.window(truth, 591, 609))
    oracles.eventually(lambda: mounts.status(other)["datasets"][0]["index"] == "ready")
    assert 2 <= len(kept) < len(list(cache.rglob("segment-*.bin")))
    assert kept == {file: file.stat().st_ino for file in kept}
    np.testing.assert_array_equal(oracles.array(other, "images/ions/s0")[:].sum(0), oracles.window(truth, 0, 1e4))


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_an_interrupted_copy_leaves_the_old_store(tmp_path, stall, number):
    path, truth = samples.tsf(tmp_path)
    out = tmp_path / "out/a.zarr"
    run("materialize", path, out, "--bins", 9)
    before = oracles.snapshot(out)
    stall.touch()
    with subprocess.Popen(
        [sys.executable, "-m", "msifs", "materialize", path, out, "--bins", "9", "--overwrite"]
    ) as copying:
        oracles.eventually(lambda: list(out.parent.glob(".*/spill")))
        copying.send_signal(number)
        stall.unlink()
    assert copying.returncode != 0 and oracles.snapshot(out) == before
    assert number == signal.SIGKILL or os.listdir(out.parent) == ["a.zarr"]
    run("materialize", path, out, "--bins", 5, "--overwrite")
    assert os.listdir(out.parent) == ["a.zarr"]
    np.testing.assert_array_equal(oracles.array(out, "images/ions/s0")[:].sum(0), oracles.window(truth, 0, 1e4))


def test_a_mount_in_use_says_so(tmp_path, mount):
    point = mount(samples.processed(tmp_path)[0])
    server = psutil.Process(mounts.status(point)["pid"])
    (point / "zarr.json").read_bytes()  # the first close asks the server, which will be gone at the next
    with (point / "zarr.json").open():
        assert "is busy" in run("unmount", point, code=1)
        run("unmount", point, "--force")
    assert point not in mounts.points() and (not server.is_running() or server.status() == psutil.STATUS_ZOMBIE)
    assert "not an msifs mount" in run("unmount", tmp_path, code=1)


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", disk], check=True)
    yield disk
    subprocess.run(["umount", "-l", disk], check=True)


@as_root
def test_a_full_disk_loses_nothing(tmp_path, small_disk, mount, tissue, monkeypatch):
    path, truth = samples.processed(tmp_path)
    run("materialize", path, small_disk / "out.zarr", "--bins", 9)
    before = oracles.snapshot(small_disk / "out.zarr")
    assert "No space left" in run("materialize", tissue, small_disk / "out.zarr", "--overwrite", code=1)
    assert oracles.snapshot(small_disk / "out.zarr") == before and os.listdir(small_disk) == ["out.zarr"]
    monkeypatch.setenv("MSIFS_CACHE_DIR", str(small_disk))
    point = mount(path, "--index", "always", "--bins", 9)
    np.testing.assert_array_equal(oracles.array(point, "images/ions/s0")[:].sum(0), oracles.window(truth, 0, 1e4))


@as_root
def test_read_only_media_and_a_read_only_cache(small_disk, mount, monkeypatch):
    path, truth = samples.tdf(small_disk)
    subprocess.run(["mount", "-o", "remount,ro", small_disk], check=True)
    monkeypatch.setenv("MSIFS_CACHE_DIR", str(small_disk / "cache"))
    point = mount(path, "--index", "always", "--bins", 9)
    np.testing.assert_array_equal(oracles.array(point, "images/ions/s0")[:].sum(0), oracles.window(truth, 0, 1e4))


@pytest.fixture
def open_folder(fuse):
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o777)
        yield Path(folder)
        for point in mounts.points():
            if point.is_relative_to(folder):
                mounts.unmount(point, force=True)


@as_root
@pytest.mark.parametrize("allowed", [False, True])
def test_other_users_read_only_when_asked(open_folder, monkeypatch, allowed):
    monkeypatch.setenv("MSIFS_CACHE_DIR", str(open_folder / "cache"))
    point = open_folder / "a.zarr"
    run("mount", samples.processed(open_folder)[0], point, *["--allow-other"] * allowed)

    def nobody(*command):
        return subprocess.run(command, user=65534, group=65534, extra_groups=[], capture_output=True).returncode == 0

    assert nobody("cat", open_folder / "run.imzML")
    assert nobody("cat", point / CHUNK) == allowed
    cached = [file for file in (open_folder / "cache").rglob("*") if file.is_file()]
    assert cached and not any(nobody("cat", file) for file in [*cached, mounts.state_file(point, ".log")])


# In a mount namespace of its own, with a /dev/fuse that all may open, as distributions set it up. The user keeps only
# the right to read files, since Python may be installed in root's home.
AS_NOBODY = """
set -e
mkdir dev && mount -t tmpfs tmpfs dev && mknod -m 666 dev/fuse c 10 229 && mount --bind dev/fuse /dev/fuse
exec setpriv --reuid 65534 --regid 65534 --clear-groups --inh-caps +dac_read_search --ambient-caps +dac_read_search \
    sh -ec '$0 -m msifs mount run.d a.zarr; cat a.zarr/query/x2_y1.csv > csv || :; $0 -m msifs unmount a.zarr' "$0"
"""


@as_root
def test_a_user_who_is_not_root(open_folder):
    _, truth = samples.tsf(open_folder)
    mine = {name: str(open_folder / "home") for name in ("HOME", "MSIFS_CACHE_DIR", "NUMBA_CACHE_DIR")}
    command = ["unshare", "--mount", "sh", "-c", AS_NOBODY, sys.executable]
    result = subprocess.run(
        command, cwd=open_folder, env=os.environ | mine | {"TMPDIR": str(open_folder)}, capture_output=True
    )
    said = [line for line in result.stderr.decode().splitlines() if line != activity.COMPILING]
    assert result.returncode == 0 and all(line.startswith("Reading the spectra of run.d: ") for line in said), said
    assert (open_folder / "csv").stat().st_uid == 65534 and not (open_folder / "a.zarr").exists()
    np.testing.assert_allclose(np.loadtxt(open_folder / "csv", delimiter=",", skiprows=1).T, truth[2, 1], 1e-11)
