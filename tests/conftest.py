import compileall
import os
import shutil
import subprocess
import sys
from ctypes.util import find_library
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import msifs
from msifs.outlets.fuse import library, mounts
from tests import forks

settings.register_profile(
    "msifs", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("msifs")
ROOT = Path(__file__).parents[1]
PACKAGE = Path(msifs.__file__).parent


def python_path(folder):
    """PYTHONPATH with one more folder. Without the others, a subprocess might import another copy of msifs."""
    return os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))


if PACKAGE.parent == ROOT:  # subprocesses must test this checkout too, whichever is installed
    os.environ["PYTHONPATH"] = python_path(ROOT)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin, at the other worker's cost


def pytest_configure(config):
    forks.usual.update(os.environ)
    if not hasattr(config, "workerinput"):
        compileall.compile_dir(PACKAGE, quiet=2)  # with PYTHONDONTWRITEBYTECODE, each subprocess would do it anew


def pytest_collection_modifyitems(items):
    """The longest go first, so that no worker ends alone."""
    items.sort(key=lambda item: item.path.name != "test_docs.py")


def run(*arguments, code=0, **settings):
    """The real command. Returns what it printed: the error stream where it should fail."""
    arguments = list(map(str, arguments))
    if forks.can_serve(settings):
        result = forks.run(arguments, **settings)
    else:
        result = subprocess.run([sys.executable, "-m", "msifs", *arguments], capture_output=True, text=True, **settings)
    assert result.returncode == code, result.stdout + result.stderr
    assert "Traceback" not in result.stderr
    return result.stderr if code else result.stdout


@pytest.fixture
def fresh(monkeypatch):
    """Each command and server is a new interpreter, with its own imports and hash seed, and not a fork."""
    monkeypatch.setattr(forks, "enabled", False)


@pytest.fixture(autouse=True)
def cache(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("cache")
    monkeypatch.setenv("MSIFS_CACHE_DIR", str(folder))
    return folder


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("MSIFS_REAL_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public test files are not here; set MSIFS_REAL_DATA (see docs/architecture.md)")
    return folder


@pytest.fixture(scope="session")
def fuse():
    try:
        library.load()
    except msifs.MountError as error:
        if os.environ.get("CI"):
            raise
        pytest.skip(str(error))


@pytest.fixture(params=["2", "3"])
def libfuse(request, monkeypatch):
    if not os.environ.get("CI") and not find_library({"2": "fuse", "3": "fuse3"}[request.param]):
        pytest.skip(f"libfuse {request.param} is not installed")
    monkeypatch.setenv("MSIFS_LIBFUSE", request.param)
    return request.param


@pytest.fixture
def mount(fuse, tmp_path_factory):
    """Mounts with the real command, and unmounts whatever the test leaves."""
    folder = tmp_path_factory.mktemp("mounts")

    def start(source, *options, **settings):
        point = folder / f"{len(os.listdir(folder))}.zarr"
        start.printed = run("mount", source, point, *options, **settings)
        return point

    start.folder = folder
    yield start
    for point in mounts.points():
        if point.is_relative_to(folder):
            mounts.unmount(point, force=True)


def program(name):
    if not (found := shutil.which(name)) and not os.environ.get("CI"):
        pytest.skip(f"{name} is not installed")
    return found


@pytest.fixture(scope="session")
def tissue(tmp_path_factory):
    from msifs.app import tissue

    path = tmp_path_factory.mktemp("tissue") / "tissue.imzML"
    tissue.write(path)
    return path
