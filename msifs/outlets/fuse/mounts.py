"""This user's mounts: which there are, what their servers report, and how to end one."""

import hashlib
import json
import os
import stat
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from msifs.base import system
from msifs.base.errors import MountError
from msifs.outlets.fuse import library


def points() -> list[Path]:
    """Only Linux names rclone's mounts as ours, so elsewhere their servers' reports do."""
    found = [Path(each.mountpoint) for each in psutil.disk_partitions(all=True) if library.is_ours(each.device)]
    for file in _state_folder().glob("*.json") if system.NAME != "linux" else ():
        with suppress(OSError, ValueError):
            if _process((state := json.loads(file.read_text())).get("rclone", {})):
                found.append(Path(state["mountpoint"]))
    return found


def is_attached(point: Path) -> bool:
    """Whether the system's table of mounts has it. That of Windows has no folders."""
    return any(Path(each.mountpoint) == point for each in psutil.disk_partitions(all=True))


def normal(path: str | os.PathLike[str]) -> Path:
    """As the table of mounts has it. This works on a dead mount too."""
    return Path(os.path.realpath(Path(path).expanduser()))


def state_file(point: Path, suffix: str) -> Path:
    folder = _state_folder()
    try:
        folder.mkdir(0o700, exist_ok=True)
        status = folder.lstat()
    except OSError as error:
        raise MountError(f"{folder}: cannot be created: {error.strerror}; set TMPDIR to another folder") from None
    if not stat.S_ISDIR(status.st_mode) or not system.is_private(status):
        raise MountError(f"{folder}: is not private to you; set TMPDIR to another folder")
    return folder / (hashlib.sha256(os.fsencode(point)).hexdigest()[:16] + suffix)


def report(point: Path, state: dict[str, Any]) -> None:
    with suppress(OSError, MountError):  # a full disk must not end the mount
        partial = state_file(point, ".partial")
        partial.write_text(json.dumps(state))
        os.replace(partial, state_file(point, ".json"))


def status(point: Path) -> dict[str, Any]:
    """What the server last reported, and its "state": mounted, dead, or another user's."""
    state: dict[str, Any] = {"mountpoint": str(point)}
    with suppress(OSError, ValueError):
        state |= json.loads(state_file(point, ".json").read_text())
    if _process(state):  # asking a stopped server would hang
        return state | {"state": "mounted"}
    if _process(state.get("rclone", {})):  # it outlives a server that was killed
        return state | {"state": "dead"}
    try:
        return state | {"state": "mounted" if system.answers_as_ours(point) else "another user's"}
    except PermissionError:
        return state | {"state": "another user's"}
    except OSError:
        return state | {"state": "dead"}


def unmount(path: str | os.PathLike[str], force: bool = False) -> None:
    point = normal(path)
    if point not in points():
        raise MountError(f"{point}: is not an msifs mount")
    state = status(point)
    problem = detach(point, lazily=force or state["state"] == "dead") if is_attached(point) else None
    for _ in range(5):  # a file that was just closed may not be released yet
        if problem and "busy" in problem:
            time.sleep(0.1)
            problem = detach(point, lazily=False)
    if problem and "busy" in problem:
        raise MountError(f"{point}: is busy: a program has a file or folder in it open; close it, or use --force")
    if problem:
        raise MountError(f"{point}: cannot be unmounted: {problem}")
    if rclone := _process(state.get("rclone", {})):
        with suppress(psutil.Error):
            rclone.terminate()
    if server := _process(state):
        with suppress(psutil.Error):
            if force:
                server.terminate()
            deadline = time.monotonic() + 30
            while _process(state) and time.monotonic() < deadline:
                time.sleep(0.01)
    tidy(point, bool(state.get("created")), keep_log=bool(state.get("errors")) or state["state"] == "dead")


def detach(point: Path, lazily: bool) -> str | None:
    """Returns what went wrong, if anything."""
    command = library.unmount_command(point, lazily)
    result = subprocess.run(command, capture_output=True, text=True, errors="replace", env=os.environ | {"LC_ALL": "C"})
    return (result.stderr.strip() or f"{command[0]} failed") if result.returncode and is_attached(point) else None


def tidy(point: Path, created: bool, keep_log: bool) -> None:
    for suffix in [".json"] if keep_log else [".json", ".log"]:
        with suppress(OSError, MountError):
            state_file(point, suffix).unlink()
    if created:
        with suppress(OSError):
            point.rmdir()


def _state_folder() -> Path:
    """Not in the cache folder, which may be read-only or cleared."""
    return Path(tempfile.gettempdir()) / f"msifs-{system.owner()[0]}"


def _process(state: dict[str, Any]) -> psutil.Process | None:
    with suppress(psutil.Error, KeyError):
        process = psutil.Process(state["pid"])
        # Process ids are used again.
        if abs(process.create_time() - state["started"]) < 2 and process.status() != psutil.STATUS_ZOMBIE:
            return process
    return None
