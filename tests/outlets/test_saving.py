"""A file appears whole or not at all, harms no other, and leaves nothing behind."""

import errno
import os
import subprocess
import sys

import pytest

import msifs
from msifs.outlets import saving
from msifs.outlets.copy.destination import _place
from tests.writers import imzml, ions


@pytest.fixture
def ds(tmp_path):
    with msifs.open(imzml.write(tmp_path / "source/a.imzML", ions.centroids())) as opened:
        yield opened


@pytest.fixture
def out(tmp_path):
    (tmp_path / "out").mkdir()
    return tmp_path / "out"


@pytest.fixture(params=["links", "no links"])
def filesystem(request, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    if request.param == "no links":
        monkeypatch.setattr(os, "link", refuse)


def contents(folder):
    return {each.name: each.is_file() and each.read_bytes() for each in folder.iterdir()}


def python(code, *arguments):
    return subprocess.run([sys.executable, "-c", code, *map(str, arguments)], capture_output=True, text=True)


def test_a_tilde_is_the_home_folder(ds, out, monkeypatch):
    monkeypatch.setenv("HOME", str(out))
    ds.save_peaks("~/p.csv"), ds.save_obs("~/o.csv"), ds.save_image("~/i.tif", 758.57), ds.export("~/e.imzML")
    assert contents(out).keys() == {"p.csv", "o.csv", "i.tif", "e.imzML", "e.ibd"}
    with pytest.raises(msifs.OutputError, match="exists"):
        ds.save_peaks("~/p.csv")


def test_a_long_name_and_a_missing_folder(ds, out):
    ds.save_obs(out / ("ü" * 120 + ".csv"))
    with pytest.raises(msifs.OutputError, match="o.csv: cannot be written"):
        ds.save_obs(out / "missing/o.csv")
    assert len(contents(out)) == 1


@pytest.mark.parametrize("names", [["a.csv"], ["a.imzML", "a.ibd"]], ids=str)
@pytest.mark.parametrize("which", [0, -1])
def test_a_file_that_appears_meanwhile_is_kept(out, filesystem, monkeypatch, names, which):
    monkeypatch.setattr("msifs.outlets.copy.destination.check_file", lambda *_: None)  # it comes after every check
    paths = [out / name for name in names]
    with pytest.raises(msifs.OutputError, match="exists"), saving.new_files([], paths, False) as partials:
        for partial in partials:
            partial.write_bytes(b"ours")
        paths[which].write_bytes(b"theirs")
    assert contents(out) == {names[which]: b"theirs"}


def test_a_pair_is_replaced_whole_or_not_at_all(ds, out, filesystem, monkeypatch):
    for name in (old := {"a.imzML": b"xml", "a.ibd": b"binary"}):
        (out / name).write_bytes(old[name])
    with monkeypatch.context() as patch, pytest.raises(msifs.OutputError, match="Input/output"):

        def fail_on_the_xml(new, target):
            if target.suffix == ".imzML":
                raise OSError(errno.EIO, "Input/output error")
            _place(new, target)

        patch.setattr("msifs.outlets.copy.destination._place", fail_on_the_xml)
        ds.export(out / "a.imzML", overwrite=True)
    assert contents(out) == old
    assert msifs.open(ds.export(out / "a.imzML", overwrite=True)).measured.all() and len(contents(out)) == 2


KILLED = """
import os, sys
from pathlib import Path
from msifs.outlets.copy import destination
target, link = Path(sys.argv[1]), os.link
os.link = lambda new, to: (link(new, to), os._exit(9))
with destination.workspace(target) as folder:
    files = {target: folder / "0", target.with_suffix(".ibd"): folder / "1"}
    for each in files.values():
        each.write_text("new")
    destination.publish_files(files, True)
"""


def test_what_a_killed_export_leaves_is_put_right_by_the_next(out):
    for name in (old := {"a.imzML": b"xml", "a.ibd": b"binary"}):
        (out / name).write_bytes(old[name])
    assert python(KILLED, out / "a.imzML").returncode == 9 and "a.imzML" not in contents(out)
    with pytest.raises(KeyboardInterrupt), saving.new_file([], out / "a.imzML", True):
        raise KeyboardInterrupt
    assert contents(out) == old


def test_a_running_export_is_left_alone(ds, out):
    with saving.new_file([], out / "o.csv", True) as partial:
        partial.write_bytes(b"first")
        ds.save_obs(out / "o.csv")
    assert contents(out) == {"o.csv": b"first"}


FULL = """
import resource, sys, msifs
with msifs.open(sys.argv[1]) as ds:
    for name in sys.argv[2:]:
        for room in 100, 5000, 20000:
            resource.setrlimit(resource.RLIMIT_FSIZE, (room, -1))
            try:
                ds.export(name)
            except msifs.OutputError as error:
                print(error)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on a file's size")
def test_hdf5_without_room_fails_with_an_error(tmp_path, out):
    ions.tdf(tmp_path / "a.d", [(mz, 20, 50) for mz in ions.SPECIES[:2]])
    msifs.open(tmp_path / "a.d").to_anndata()  # kernels are compiled while there is room for them
    done = python(FULL, tmp_path / "a.d", out / "a.h5ad", out / "a.hdf")
    assert (done.returncode, done.stdout.count("cannot be written: File too large")) == (0, 6), done.stderr
    assert "Traceback" not in done.stderr and not contents(out)
