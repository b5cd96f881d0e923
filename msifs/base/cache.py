"""The cache folder: one entry per source identity, holding what is slow to work out again.

Nothing here is needed for a right answer. What is missing, damaged or of another version is rebuilt, and a folder
that cannot be written is done without.
"""

import hashlib
import logging
import math
import os
import re
import shutil
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

from msifs.base.options import parse_size

VERSION = 5  # raise it when a cached array's meaning changes
FREE_BYTES = 2 * 10**9  # left free on the cache's disk
_RECENT_S, _TRUSTED_S = 3600, 60
_SLACK = 200 * 10**6  # is freed beyond what is needed, in a cache of many times that size

Arrays = dict[str, np.ndarray]
log = logging.getLogger("msifs")


def folder() -> Path:
    return Path(os.environ.get("MSIFS_CACHE_DIR") or platformdirs.user_cache_dir("msifs", False)).absolute()


def limit() -> int:
    return parse_size(os.environ.get("MSIFS_CACHE_LIMIT") or "50GB", "MSIFS_CACHE_LIMIT")


def digest(*parts: Any) -> str:
    hashed = hashlib.sha256()
    for part in parts:
        hashed.update(part.tobytes() if isinstance(part, np.ndarray) else ascii(part).encode())
    return hashed.hexdigest()[:32]


@dataclass(frozen=True)
class Usage:
    path: Path
    source: str
    size: int
    last_used: float


def usage() -> list[Usage]:
    """The entries, oldest first. Files that msifs did not put in the folder are not among them."""
    found = []
    with suppress(OSError):
        for path in (folder() / "entries").iterdir():
            with suppress(OSError):  # another process may be evicting it
                if re.fullmatch("[0-9a-f]{32}", path.name):
                    size = sum(map(_size, os.scandir(path)))
                    label = path / "source.txt"
                    source = label.read_text("utf-8", "replace") if label.exists() else "?"
                    found.append(Usage(path, source, size, path.stat().st_mtime))
    return sorted(found, key=lambda entry: entry.last_used)


def _size(file: os.DirEntry[str]) -> int:
    try:
        return file.stat().st_size
    except FileNotFoundError:  # it was just renamed
        return 0


def _most_bytes(entries: list[Usage]) -> int:
    return min(limit(), sum(entry.size for entry in entries) + shutil.disk_usage(folder()).free - FREE_BYTES)


@dataclass
class _Estimate:
    """What the latest listing showed. A study's many small saves go by it, as a listing takes long."""

    of: tuple[Path, int] | None = None  # the folder and its limit
    until: float = 0
    most: int = 0
    free: int = 0

    def set(self, most: int, used: int) -> None:
        self.of, self.until, self.most, self.free = (
            (folder(), limit()),
            time.monotonic() + _TRUSTED_S,
            most,
            most - used,
        )

    def has_room(self, size: int) -> bool:
        """With a wide margin, as other processes save too."""
        return self.of == (folder(), limit()) and time.monotonic() < self.until and self.free > 8 * size + _SLACK // 2


_estimate = _Estimate()


def clear() -> int:
    """Remove every entry, and return the bytes freed."""
    entries = usage()
    for entry in entries:
        shutil.rmtree(entry.path, ignore_errors=True)
    return sum(entry.size for entry in entries) - sum(entry.size for entry in usage())


class Entry:
    """What is cached for one state of one source. `identity` holds everything that the contents depend on."""

    def __init__(self, source: Path, *identity: Any) -> None:
        self.source = source
        self.path = folder() / "entries" / digest(str(source), *identity)

    def arrays(self, name: str, build: Callable[[], Arrays]) -> Arrays:
        found = self.load(name)
        if found is None:
            found = build()
            self.save(name, found)
        return found

    def load(self, name: str) -> Arrays | None:
        try:
            with open(self.path / f"{name}.npz", "rb") as file, np.load(file) as archive:
                if archive.zip.testzip() is not None:
                    return None
                found = dict(archive)
            if found.pop("_stamp").tolist() != self._stamp(name, found):
                return None
        except Exception:  # a damaged archive fails in many ways, and all mean the same
            return None
        with suppress(OSError):
            os.utime(self.path)
        return found

    def save(self, name: str, arrays: Arrays) -> bool:
        partial = None
        try:
            if not self.reserve(sum(array.nbytes for array in arrays.values())):
                return False
            handle, partial = tempfile.mkstemp(".partial", dir=self.path)
            stamped: dict[str, Any] = {"_stamp": self._stamp(name, arrays), **arrays}
            with open(handle, "wb") as file:
                np.savez(file, **stamped)
            os.replace(partial, self.path / f"{name}.npz")
            return True
        except OSError as error:
            log.info("not cached in %s: %s", self.path, error)
            return False
        finally:
            if partial:
                with suppress(OSError):
                    os.unlink(partial)

    def room(self) -> int:
        """How large the entry could grow, with all others evicted."""
        try:
            self.path.parent.mkdir(0o700, parents=True, exist_ok=True)
            return _estimate.most if _estimate.has_room(0) else _most_bytes(usage())
        except OSError:
            return 0

    def reserve(self, size: int, spare_recent: bool = False) -> bool:
        """Create the entry and evict older ones until `size` more bytes fit. False if they cannot.

        What will never fit whole should `spare_recent` ones, or a study's datasets would evict each other in turn.
        """
        self.path.parent.mkdir(0o700, parents=True, exist_ok=True)
        mark = self.path / f"version-{VERSION}"
        if (self.path / "source.txt").exists() and not mark.exists():  # another version's files only take up room
            shutil.rmtree(self.path, ignore_errors=True)
        if not _estimate.has_room(size) and not self._evict_for(size, spare_recent):
            return False
        _estimate.free -= size
        self.path.mkdir(0o700, exist_ok=True)
        mark.touch()
        (self.path / "source.txt").write_text(str(self.source), "utf-8", "replace")
        return True

    def _evict_for(self, size: int, spare_recent: bool) -> bool:
        entries = usage()
        until = time.time() - _RECENT_S if spare_recent else math.inf
        others = [entry for entry in entries if entry.path != self.path and entry.last_used < until]
        most, used = _most_bytes(entries), sum(entry.size for entry in entries)
        if size + used - most > sum(entry.size for entry in others):
            return False
        wanted = most - size - _SLACK * (most > 20 * _SLACK)
        for entry in others:
            if used > wanted:
                shutil.rmtree(entry.path, ignore_errors=True)
                used -= entry.size
        _estimate.set(most, used)
        return True

    def _stamp(self, name: str, arrays: Arrays) -> str:
        return f"{VERSION} {self.path.name} {name} {sorted(arrays)}"
