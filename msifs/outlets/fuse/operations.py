"""A tree behind the FUSE calls. It knows nothing of spectra.

libfuse calls from its own threads. What may take long runs on another thread while the caller's one watches the
reading process, so that this can always be ended. A file is made when it is opened, and a large one as it is read.
"""

import errno
import itertools
import os
import stat
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

from msifs.base import limits, system
from msifs.base.errors import MountError
from msifs.outlets.fuse.library import THREADS, Library
from msifs.tree.large import LargeFile
from msifs.tree.nodes import File, Folder, Node

T = TypeVar("T")
_PATIENCE_S = 0.25


class Operations:
    use_ns = True

    def __init__(
        self,
        find: Callable[[str], Node | None],
        fuse: Library,
        on_ready: Callable[[], None],
        on_error: Callable[[str, Exception], None],
    ) -> None:
        self._find, self._fuse = find, fuse
        self._on_ready, self._on_error = on_ready, on_error
        self._pool = ThreadPoolExecutor(2 * THREADS, "msifs-request")
        self._handles: dict[int, bytes | LargeFile] = {}
        self._numbers = itertools.count(1)
        times = dict.fromkeys(("st_atime", "st_mtime", "st_ctime"), time.time_ns())
        # One link tells `find` that it cannot count subfolders by links.
        self._common = dict(zip(("st_uid", "st_gid"), system.owner(), strict=True), st_nlink=1, **times)

    def init(self, path: str) -> None:
        self._on_ready()

    def getattr(self, path: str, info: Any = None) -> dict[str, int]:
        def describe(node: Node) -> dict[str, int]:
            if isinstance(node, Folder):
                return self._common | {"st_mode": stat.S_IFDIR | 0o555}
            size = node.size()
            # With fewer blocks than bytes, cp and tar would take the file for holes.
            blocks = {"st_blocks": -(-size // 512), "st_blksize": 1 << 20}
            return self._common | blocks | {"st_mode": stat.S_IFREG | 0o444, "st_size": size}

        return self._with(path, describe)

    def readdir(self, path: str, handle: int) -> list[str]:
        return self._with(path, lambda node: [".", "..", *node.names()])

    def open(self, path: str, info: Any) -> int:
        """Cardinal opens the .ibd for writing too, and never writes. For a Zarr mount the kernel refuses that."""

        def content(file: File | LargeFile) -> bytes | LargeFile:
            if isinstance(file, LargeFile):
                return file
            data = file.read()
            if len(data) != file.size():  # the kernel would pad it with zeros
                raise RuntimeError(f"made {len(data):,} bytes in place of {file.size():,}")
            return data

        if info.flags & (os.O_WRONLY | os.O_TRUNC):
            self.write()
        if info.flags & os.O_RDWR:  # or a shared map of it could change what all others read from the kernel's cache
            info.direct_io = True
        info.fh = next(self._numbers)
        self._handles[info.fh] = self._with(path, content)
        return 0

    def write(self, *_: Any) -> int:
        raise OSError(errno.EROFS, "read-only")

    chmod = chown = create = fallocate = link = mkdir = mknod = removexattr = rename = rmdir = write
    setxattr = symlink = truncate = unlink = utimens = write

    def read(self, path: str, size: int, offset: int, info: Any) -> bytes:
        if isinstance(file := self._handles[info.fh], bytes):
            return file[offset : offset + size]
        ready = file.read_at(offset, size, wait=False)
        return self._with(path, lambda _: file.read_at(offset, size)) or b"" if ready is None else ready

    def release(self, path: str, info: Any) -> int:
        self._handles.pop(info.fh, None)
        return 0

    def statfs(self, path: str) -> dict[str, int]:
        return {"f_bsize": 1 << 20, "f_frsize": 1 << 20, "f_namemax": 255}

    def _with(self, path: str, use: Callable[[Any], T]) -> T:
        def work() -> T | int:
            try:
                node = self._find(path)
                if node is not None:
                    return use(node)
                too_long = len(path.rpartition("/")[2]) > limits.QUERY_NAME_LENGTH
                return errno.ENAMETOOLONG if too_long else errno.ENOENT
            except Exception as error:  # never ENOENT: Zarr reads a missing chunk as zeros
                self._on_error(path, error)
                return errno.EIO

        future, deadline = self._pool.submit(work), time.monotonic() + self._fuse.patience_s
        while not wait([future], _PATIENCE_S).done:
            if self._fuse.client_is_leaving():
                raise OSError(errno.EINTR, "interrupted")
            if time.monotonic() > deadline:
                self._on_error(
                    path, MountError("a read took longer than macFUSE allows; the work goes on, so try again")
                )
                raise OSError(errno.EIO, "too late")
        result = future.result()
        if isinstance(result, int):
            raise OSError(result, os.strerror(result))
        return result
