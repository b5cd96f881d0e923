"""Whether files are still what they were.

Size and modification time show most changes, but a copy can keep both. The change time moves then, and also for a
hard link, `chmod` or an extended attribute, which backup tools make. So the content decides. Of a large file only
some pieces are compared, and a change time that nothing else explains counts as a rewrite.
"""

import os
import shutil
import stat
import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from msifs.base import cache, system
from msifs.base.errors import SourceError, reading
from msifs.base.text import folded

WHOLE_BYTES = 16 * 2**20
_PIECES, _PIECE_BYTES = 32, 16 * 2**10


class Stamp(NamedTuple):
    """What the cache is keyed by."""

    size: int
    modified: int
    checksum: int


class _Marks(NamedTuple):
    changed: int
    attributes: int  # a checksum of all else that moves the change time; 0 where not all of it can be seen

    def suggest_a_rewrite(self, earlier: "_Marks") -> bool:
        return self.changed != earlier.changed and self.attributes == earlier.attributes != 0


def statuses_around(path: Path) -> dict[Path, os.stat_result]:
    """Of the files that a dataset at this path may turn out to have."""
    found = {}
    with suppress(OSError):
        folder, stem = (path, "") if path.is_dir() else (path.parent, folded(path.stem))
        for file in [folder / name for name in os.listdir(folder) if folded(name).startswith(stem)]:
            with suppress(SourceError):
                found[file] = _status(file)
    return found


class Identity:
    def __init__(
        self, paths: Iterable[Path], before: Mapping[Path, os.stat_result] | None = None, briefly: bool = False
    ) -> None:
        """`before` is from before the files were first read. `briefly` is for a source of thousands of files."""
        self._whole_bytes, self._pieces = (2 * _PIECE_BYTES, 2) if briefly else (WHOLE_BYTES, _PIECES)
        self.stamps: dict[Path, Stamp] = {}
        self._seen: dict[Path, tuple[_Marks, int]] = {}
        for path in paths:
            now = _status(path)
            first = (before or {}).get(path, now)
            self.stamps[path] = Stamp(first.st_size, first.st_mtime_ns, self._checksum(path, now.st_size))
            self._seen[path] = _marks(path, now), now.st_ino

    def check(self) -> None:
        for path, stamp in self.stamps.items():
            try:
                now = _status(path)
            except SourceError as error:
                if isinstance(error.__cause__, FileNotFoundError):
                    raise SourceError(f"{path}: was removed after it was opened") from None
                raise
            if (now.st_size, now.st_mtime_ns) != stamp[:2] or not self._has_its_content(path, now):
                change = (
                    f"was cut from {stamp.size:,} to {now.st_size:,} bytes"
                    if now.st_size < stamp.size
                    else "has changed"
                )
                raise SourceError(f"{path}: {change} since it was opened; open or mount it again")

    def entry(self, source: Path, *identity: object) -> cache.Entry:
        """An entry of the cache that is emptied if the files may have been rewritten since it was last used."""
        entry = cache.Entry(source, self.stamps, *identity)
        if marks := [self._seen[path][0] for path, stamp in self.stamps.items() if stamp.size > self._whole_bytes]:
            kept = entry.load("marks")
            earlier = [] if kept is None else [_Marks(*row) for row in kept["marks"].tolist()]
            if any(map(_Marks.suggest_a_rewrite, marks, earlier)):
                shutil.rmtree(entry.path, ignore_errors=True)
            if marks != earlier:
                entry.save("marks", {"marks": np.array(marks)})
        return entry

    def _has_its_content(self, path: Path, now: os.stat_result) -> bool:
        earlier, inode = self._seen[path]
        if system.change_time(now) == earlier.changed:
            return True
        marks = _marks(path, now)
        if now.st_ino != inode or (now.st_size > self._whole_bytes and marks.suggest_a_rewrite(earlier)):
            return False
        if is_same := self._checksum(path, now.st_size) == self.stamps[path].checksum:
            self._seen[path] = marks, inode
        return is_same

    def _checksum(self, path: Path, size: int) -> int:
        with reading(path), open(path, "rb") as file:
            if size <= self._whole_bytes:
                return zlib.crc32(file.read(size))
            found = 0
            for piece in range(self._pieces):
                file.seek(piece * (size - _PIECE_BYTES) // (self._pieces - 1))
                found = zlib.crc32(file.read(_PIECE_BYTES), found)
            return found


def _status(path: Path) -> os.stat_result:
    with reading(path):
        status = os.stat(path)
    if not stat.S_ISREG(status.st_mode):
        raise SourceError(f"{path}: is not a regular file")
    return status


def _marks(path: Path, status: os.stat_result) -> _Marks:
    extended = system.extended_attributes(path)
    rest = status.st_mode, status.st_nlink, status.st_uid, status.st_gid, extended
    return _Marks(system.change_time(status), 0 if extended is None else 1 + zlib.crc32(ascii(rest).encode()))
