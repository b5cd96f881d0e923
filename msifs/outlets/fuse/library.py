"""The kinds of FUSE, all through mfusepy: libfuse 3 and 2, macFUSE and FUSE-T."""

import ctypes
import importlib
import math
import os
import re
import shutil
import signal
from ctypes.util import find_library
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from msifs.base import system
from msifs.base.errors import MountError

NAME = "msifs"  # the device in the system's table of mounts
THREADS = 256
_FOREVER_S = 10**7  # the tree never changes, so the kernel may keep all of it
_MACFUSE_TIMEOUT_S = 600  # the most that it takes. It ejects a mount whose answer is later.
_DEVICE = "/dev/fuse"
WITHOUT = "msifs.open(...).to_spatialdata() gives the same data without a mount, and the other commands need none"
_INSTALL = {
    "linux": "install it with `sudo apt-get install fuse3` or `sudo dnf install fuse3`",
    "darwin": "install macFUSE with `brew install --cask macfuse`, or FUSE-T",
}


class Missing(MountError):
    """This system has no FUSE library."""


@dataclass(frozen=True)
class Library:
    module: Any
    version: int  # 314 for 3.14
    is_fuse_t: bool = False

    @property
    def patience_s(self) -> float:
        """After so long a read fails, which is better than losing the mount."""
        return _MACFUSE_TIMEOUT_S - 20 if system.NAME == "darwin" and not self.is_fuse_t else math.inf

    def settings(self, allow_other: bool, opens_for_writing: bool = False) -> dict[str, Any]:
        found: dict[str, Any] = {"foreground": True, "raw_fi": True} | ({} if opens_for_writing else {"ro": True})
        if self._needs_intr:
            found |= {"intr": True, "intr_signal": system.USER_SIGNAL}
        if self.is_fuse_t:  # it is an NFS server, with caches and permissions of its own
            return found | {"volname": NAME}
        found |= dict.fromkeys(("entry_timeout", "attr_timeout", "negative_timeout"), _FOREVER_S)
        found |= {"kernel_cache": True, "fsname": NAME} | ({"allow_other": True} if allow_other else {})
        if system.NAME == "darwin":
            found |= {"daemon_timeout": _MACFUSE_TIMEOUT_S, "volname": NAME, "noappledouble": True}
        # Else ten waiting readers would hold up every listing.
        return found | ({"max_threads": THREADS} if self.version >= 312 else {})

    def prepare_interrupts(self) -> None:
        """With `intr`, libfuse sends a signal to the thread of an interrupted request."""
        if self._needs_intr:
            signal.signal(system.USER_SIGNAL, lambda *_: None)

    @property
    def _needs_intr(self) -> bool:
        """From 3.17 on it tells the kernel otherwise to send no interrupts, and a reader survives even SIGKILL."""
        return self.version >= 317

    def client_is_leaving(self) -> bool:
        """Of the process behind this thread's request."""
        is_interrupted = self.module._libfuse.fuse_interrupted()
        return bool(is_interrupted) and system.is_being_ended(self.module.fuse_get_context()[2])


def load() -> Library:
    """MSIFS_LIBFUSE=2 or 3 chooses the version."""
    if system.NAME not in _INSTALL:
        raise Missing(f"mounting needs FUSE, which this system lacks; {WITHOUT}")
    wanted, is_linux = os.environ.get("MSIFS_LIBFUSE"), system.NAME == "linux"
    missing = Missing(f"FUSE is missing: {_INSTALL[system.NAME]}; {WITHOUT}")
    version_3 = _libfuse_3() if wanted != "2" and is_linux else None
    older = None if version_3 or wanted == "3" else find_library("fuse") or find_library("fuse-t")
    if not (path := (chosen := os.environ.get("FUSE_LIBRARY_PATH")) or version_3 or older):
        raise missing
    try:
        os.environ["FUSE_LIBRARY_PATH"] = path
        module = importlib.import_module("mfusepy")
    except OSError:
        raise missing from None
    finally:
        if not chosen:  # a child process chooses for itself
            del os.environ["FUSE_LIBRARY_PATH"]
    if is_linux:
        if system.owner()[0] != 0 and not _helper():
            raise missing
        _check_device()
    return Library(module, module._libfuse.fuse_version(), "fuse-t" in path)


def is_ours(device: str) -> bool:
    return device in (NAME, f"fuse-t:/{NAME}")


def explained(said: str) -> str:
    """What libfuse printed when it could not mount, with the cause in plain words where that is known."""
    if "user_allow_other" in said:
        return "--allow-other needs the line user_allow_other in /etc/fuse.conf, which an administrator can add"
    if "write access to mountpoint" in said:
        return "you may mount only on a folder that you can write to; name another"
    if re.search("not permitted|permission denied|failed to exec", said, re.I):
        causes = "a container needs `--cap-add SYS_ADMIN`, and elsewhere an administrator must allow FUSE"
        return f"you are not allowed to mount here ({said}): {causes}; {WITHOUT}"
    return f"{said or 'libfuse gave no reason'}; {WITHOUT}"


def unmount_command(point: Path, lazily: bool) -> list[str]:
    if helper := _helper():
        return [helper, "-uz" if lazily else "-u", str(point)]
    return ["umount", *(["-l" if system.NAME == "linux" else "-f"] if lazily else []), str(point)]


def _check_device() -> None:
    if not os.path.exists(_DEVICE):
        cause = "a container needs `--device /dev/fuse`, and elsewhere `sudo modprobe fuse` makes it"
        raise MountError(f"{_DEVICE} is missing: {cause}; {WITHOUT}")
    try:
        os.close(os.open(_DEVICE, os.O_RDWR))
    except OSError as error:
        cause = f"{_DEVICE} cannot be opened ({error.strerror}), which an administrator can change"
        raise MountError(f"you are not allowed to mount here: {cause}; {WITHOUT}") from None


def _helper() -> str | None:
    """The program that lets a user who is not root mount and unmount."""
    return shutil.which("fusermount3") or shutil.which("fusermount")


def _libfuse_3() -> str | None:
    for name in ("libfuse3.so.4", "libfuse3.so.3"):  # find_library starts a process
        try:
            ctypes.CDLL(name)
        except OSError:
            continue
        return name
    return find_library("fuse3")
