"""Where a copy or a file may go, and how it gets there without harm to what was there."""

import os
import re
import shutil
import socket
import time
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from msifs.base import system
from msifs.base.errors import OutputError, writing
from msifs.outlets.fuse import mounts

_ABANDONED_AFTER_S = 24 * 3600  # for the work of another computer
_OWNED = r"[0-9a-f]{8}(?:-(?P<host>[0-9a-f]{8})-(?P<pid>[0-9]{1,9})-(?P<started>[0-9]+))?"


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
        raise _exists(target)


def check_file(target: Path, overwrite: bool) -> None:
    if os.path.isdir(target):
        raise OutputError(f"{target}: is a folder")
    if os.path.lexists(target) and not overwrite:
        raise _exists(target)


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
    prefix = f".{os.fsencode(target.name)[:100].decode(errors='ignore')}.msifs-"
    with writing(target):
        with suppress(PermissionError):  # one may write to a folder that one may not list
            for other in target.parent.iterdir():
                if (name := re.fullmatch(re.escape(prefix) + _OWNED, other.name)) and _is_abandoned(other, name):
                    _remove(other, target)
        # The name says whose it is, so there is no moment at which a killed process leaves a folder without an owner.
        owner = f"{_host()}-{os.getpid()}-{psutil.Process().create_time():.0f}"
        folder = target.parent / f"{prefix}{uuid.uuid4().hex[:8]}-{owner}"
        try:
            folder.mkdir()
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


def publish_files(files: dict[Path, Path], overwrite: bool) -> None:
    """Gives files in a workspace their targets' names: all, or none.

    The first target is the workspace's. Any others differ from it in their suffix, and it never stands without them.
    """
    (main, new), *companions = files.items()
    for target in files:
        check_file(target, overwrite)
    if overwrite and not companions:
        return system.replace(new, main)
    if overwrite:
        for target in filter(os.path.lexists, files):
            os.rename(target, new.with_name("replaced" if target == main else f"replaced{target.suffix}"))
    placed = []
    try:
        for target, written in reversed(files.items()):
            _place(written, target)
            placed.append(target)
    except BaseException:
        for target in placed:
            target.unlink()
        raise


def _place(new: Path, target: Path) -> None:
    """Never over a file that is there, as a rename would."""
    try:
        try:
            return os.link(new, target)
        except OSError:  # FAT and many shares have no links; there an empty file claims the name
            target.touch(exist_ok=False)
    except FileExistsError:
        raise _exists(target) from None
    try:
        os.replace(new, target)
    except OSError:
        target.unlink()
        raise


def _exists(target: Path) -> OutputError:
    return OutputError(f"{target}: exists; --overwrite (in Python, overwrite=True) replaces it")


def _host() -> str:
    return f"{zlib.crc32(os.fsencode(socket.gethostname())):08x}"


def _is_abandoned(folder: Path, owner: re.Match[str]) -> bool:
    """It takes no lock, since many shared filesystems have none."""
    with suppress(psutil.AccessDenied):
        if owner["host"] == _host():
            try:
                process = psutil.Process(int(owner["pid"]))  # ids are used again, so the time of its start counts too
                is_another = abs(process.create_time() - int(owner["started"])) > 2
                return bool(is_another or process.status() == psutil.STATUS_ZOMBIE)
            except psutil.NoSuchProcess:
                return True
    with suppress(OSError):
        return all(path.stat().st_mtime < time.time() - _ABANDONED_AFTER_S for path in [folder, *folder.rglob("*")])
    return False


def _remove(folder: Path, target: Path) -> None:
    if not os.path.lexists(target):  # it may have stopped between the renames
        with suppress(FileNotFoundError):
            for old in sorted(folder.glob("replaced*"), reverse=True):
                os.replace(old, target.with_suffix(old.suffix) if old.suffix else target)
    shutil.rmtree(folder, ignore_errors=True)
