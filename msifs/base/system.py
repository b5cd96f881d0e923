"""All that differs between Linux, macOS and Windows. macOS was never run, and follows its manuals."""

import gc
import mmap
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import repeat
from pathlib import Path
from typing import Any

NAME = sys.platform
CAN_SCATTER = sys.platform == "linux" and sys.maxsize > 2**32  # see vectored.py
MOST_VECTORS = 1024  # in one system call
BINARY = getattr(os, "O_BINARY", 0)
STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
USER_SIGNAL = int(getattr(signal, "SIGUSR1", 0))
# The kernel turns any other fatal signal into SIGKILL.
_ENDING_SIGNALS = [
    getattr(signal, name) for name in ("SIGKILL", "SIGINT", "SIGTERM", "SIGQUIT") if hasattr(signal, name)
]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def owner() -> tuple[int, int]:
    """This process's user and group."""
    if sys.platform == "win32":
        return 0, 0
    else:
        return os.getuid(), os.getgid()


def is_private(status: os.stat_result) -> bool:
    """Of a folder in the temporary one. On Windows that is each user's own, and modes say nothing."""
    return NAME == "win32" or (status.st_uid == owner()[0] and not status.st_mode & 0o077)


def apart() -> dict[str, Any]:
    """Settings for `Popen`, so that the process outlives its terminal."""
    if sys.platform == "win32":
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW}
    else:
        return {"start_new_session": True}


def has_display() -> bool:
    return sys.platform != "linux" or bool({"DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"} & os.environ.keys())


def scratch_folder() -> str:
    """/tmp is often held in memory, and /var/tmp is not. A folder that the user chose is kept to."""
    folder = tempfile.gettempdir()
    is_default = folder == "/tmp" and not os.environ.get("TMPDIR")
    return "/var/tmp" if is_default and os.access("/var/tmp", os.W_OK) else folder


@contextmanager
def without_collecting() -> Iterator[None]:
    """For work that makes many objects and little garbage."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def shares_descriptors() -> bool:
    """Whether threads can read from the same one. On Windows each read moves its position."""
    return hasattr(os, "pread")


def read_at(descriptor: int, offsets: list[int], lengths: list[int]) -> bytes:
    """The ranges, one after another. Any may come out short."""
    descriptors = repeat(descriptor)
    if hasattr(os, "pread"):
        return b"".join(map(os.pread, descriptors, lengths, offsets))
    seeks = map(os.lseek, descriptors, offsets, repeat(os.SEEK_SET))
    return b"".join([os.read(descriptor, length) for length, _ in zip(lengths, seeks, strict=True)])


def mapped(descriptor: int, size: int) -> mmap.mmap:
    whole = mmap.mmap(descriptor, size, access=mmap.ACCESS_READ)
    if sys.platform != "win32":
        whole.madvise(mmap.MADV_RANDOM)
    return whole


def scratch_file() -> Any:
    """Without a name or a buffer, and in memory where the system has that."""
    if sys.platform == "linux" and hasattr(os, "memfd_create"):
        return open(os.memfd_create("msifs"), "r+b", buffering=0)
    return tempfile.TemporaryFile(buffering=0)


def is_in_memory(descriptor: int, offset: int) -> bool:
    """Whether the system's cache has this byte. Only Linux tells, and not for every filesystem."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            return os.preadv(descriptor, [bytearray(1)], offset, os.RWF_NOWAIT) == 1
    return False


def change_time(status: os.stat_result) -> int:
    """When anything about a file last changed. Windows has the creation time in that place."""
    return status.st_mtime_ns if NAME == "win32" else status.st_ctime_ns


def extended_attributes(path: Path) -> list[tuple[str, bytes]] | None:
    """None where Python cannot read them."""
    if sys.platform == "linux":
        with suppress(OSError):
            return [(name, os.getxattr(path, name)) for name in sorted(os.listxattr(path))]
        return []
    else:
        return None


def replace(new: Path, old: Path, same: bool = False) -> None:
    """Windows keeps a file that any program has open. That does no harm if both are the `same`."""
    try:
        os.replace(new, old)
    except PermissionError as error:
        if NAME != "win32" or not old.is_file():
            raise
        if not same:
            raise PermissionError(error.errno, "it is open in another program, or read-only") from None


def most_open_files() -> int:
    if sys.platform == "win32":
        return 512
    import resource

    return min(resource.getrlimit(resource.RLIMIT_NOFILE)[0] % 2**31, 1024)


def release_files() -> None:
    """Sources close with their last reference, and until then Windows lets nobody move or delete them."""
    if NAME == "win32":
        gc.collect()


def allocate(descriptor: int, size: int) -> bool:
    """Takes a file's space without writing it, where the system can."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            os.posix_fallocate(descriptor, 0, size)
            return True
    return False


def release_pages(mapped: mmap.mmap) -> None:
    """They stay in the file. Windows has no such call, and takes them back when it needs them."""
    if sys.platform != "win32":
        with suppress(OSError):
            mapped.madvise(mmap.MADV_DONTNEED)


def answers_as_ours(point: Path) -> bool:
    """For other users' mounts, statvfs answers without asking the server. Raises `OSError` for a dead mount."""
    if sys.platform == "win32":
        return False
    else:
        return bool(os.statvfs(point).f_bsize)


def is_being_ended(thread: int) -> bool:
    """Of a thread that got a signal while it waits for a mount.

    A timer or Ctrl-Z interrupts a request too, and most programs would take EINTR for a failure.
    """
    import psutil

    if not thread:  # it is in another container
        return False
    try:
        if NAME != "linux":
            return bool(psutil.Process(thread).status() == psutil.STATUS_ZOMBIE)
        lines = Path(f"/proc/{thread}/status").read_text(errors="replace").splitlines()
    except (OSError, psutil.Error):
        return not psutil.pid_exists(thread)
    pending = [int(line.split()[1], 16) for line in lines if line.startswith(("SigPnd:", "ShdPnd:"))]
    return any(mask >> (number - 1) & 1 for mask in pending for number in _ENDING_SIGNALS)
