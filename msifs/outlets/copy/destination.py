"""Where a copy may go, and how it gets there without harm to what was there."""

import json
import os
import re
import shutil
import socket
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from msifs.base.errors import OutputError, writing
from msifs.outlets.fuse import mounts

_ABANDONED_AFTER_S = 24 * 3600  # for the work of another computer


def check(target: Path, source: Path, overwrite: bool) -> None:
    check_outside(target, source)
    real = target.resolve()
    if source.resolve().is_relative_to(real):
        raise OutputError(f"{target}: holds the source")
    if any(point.is_relative_to(real) for point in mounts.points()):
        raise OutputError(f"{target}: holds a mount")
    if not os.path.lexists(target):
        return
    if not any((target / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray")):
        raise OutputError(f"{target}: exists and is no Zarr store, so it is never overwritten")
    if not overwrite:
        raise OutputError(f"{target}: exists; --overwrite (in Python, overwrite=True) replaces it")


def check_outside(target: Path, source: Path) -> None:
    """For anything that msifs writes."""
    real = target.resolve()
    if any(real.is_relative_to(point) for point in mounts.points()):
        raise OutputError(f"{target}: is inside a mount, which is read-only")
    if real.is_relative_to(source.resolve()):
        raise OutputError(f"{target}: is inside the source, where msifs never writes")


@contextmanager
def workspace(target: Path) -> Iterator[Path]:
    """A hidden folder beside the target, so that a rename can finish the work. It is removed afterwards."""
    prefix = f".{target.name[:100]}.msifs-"
    with writing(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        for other in target.parent.iterdir():
            if re.fullmatch(re.escape(prefix) + "[0-9a-f]{8}", other.name) and _is_abandoned(other):
                _remove(other, target)
        folder = target.parent / (prefix + uuid.uuid4().hex[:8])
        folder.mkdir()
        try:
            (folder / "owner").write_text(
                json.dumps([socket.gethostname(), os.getpid(), psutil.Process().create_time()])
            )
            yield folder
        finally:
            _remove(folder, target)


def publish(folder: Path, target: Path) -> None:
    if target.exists():
        for path in filter(Path.is_file, (folder / "store").rglob("*")):  # or a power cut could lose both stores
            with path.open("r+b") as file:
                os.fsync(file.fileno())
        os.rename(target, folder / "replaced")
    os.rename(folder / "store", target)


def _is_abandoned(folder: Path) -> bool:
    """It takes no lock, since many shared filesystems have none."""
    with suppress(OSError, ValueError, TypeError, psutil.AccessDenied):
        host, pid, started = json.loads((folder / "owner").read_text())
        if host == socket.gethostname():
            try:
                process = psutil.Process(pid)  # ids are used again, so the time of its start counts too
                return bool(abs(process.create_time() - started) > 2 or process.status() == psutil.STATUS_ZOMBIE)
            except psutil.NoSuchProcess:
                return True
    with suppress(OSError):
        return all(path.stat().st_mtime < time.time() - _ABANDONED_AFTER_S for path in [folder, *folder.rglob("*")])
    return False


def _remove(folder: Path, target: Path) -> None:
    if (folder / "replaced").exists() and not target.exists():  # stopped between the two renames
        os.rename(folder / "replaced", target)
    shutil.rmtree(folder, ignore_errors=True)
