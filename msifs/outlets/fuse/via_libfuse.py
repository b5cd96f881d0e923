"""A mount that this process answers itself."""

import os
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from msifs.base.errors import MountError
from msifs.outlets.fuse import library, mounts
from msifs.outlets.fuse.operations import Operations
from msifs.outlets.hosting import Hosted


class ViaLibfuse:
    def __init__(self, fuse: library.Library, allow_other: bool, opens_for_writing: bool) -> None:
        self._fuse, self._settings = fuse, fuse.settings(allow_other, opens_for_writing)
        self._ready, self._ended = threading.Event(), threading.Event()
        self.state = {"via": "fuse", "driver": f"libfuse {fuse.version}"}

    def start(self, hosted: Hosted, point: Path, on_error: Callable[[], None], on_end: Callable[[], None]) -> None:
        """libfuse prints why it failed, and returns only a number."""

        def failed(path: str, error: Exception) -> None:
            hosted.failed(path, error)
            on_error()

        def loop() -> None:
            with suppress(RuntimeError):
                operations = Operations(hosted.find, self._fuse, self._ready.set, failed)
                self._fuse.module.FUSE(operations, str(point), **self._settings)
            self._ended.set()
            on_end()

        self._point = point
        self._fuse.prepare_interrupts()
        with tempfile.TemporaryFile() as said:
            saved = os.dup(2)
            os.dup2(said.fileno(), 2)
            try:
                threading.Thread(target=loop, name="msifs-fuse", daemon=True).start()
                while not (self._ready.wait(0.005) or self._ended.is_set()):
                    pass
            finally:
                os.dup2(saved, 2)
                os.close(saved)
            if not self._ready.is_set():
                said.seek(0)
                cause = library.explained(" ".join(said.read().decode(errors="replace").split()))
                raise MountError(f"{point}: cannot be mounted: {cause}")
        while self._fuse.is_fuse_t and not self._ended.is_set() and not mounts.is_attached(point):
            time.sleep(0.05)  # its NFS client mounts a moment later

    def stop(self) -> None:
        if self._ready.is_set() and not self._ended.is_set():
            mounts.detach(self._point, lazily=True)
