"""A mount that rclone makes of our own WebDAV server: through WinFsp on Windows, NFS on macOS, and FUSE on Linux."""

import os
import shutil
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import psutil

from msifs.base import system
from msifs.base.errors import MountError
from msifs.outlets.fuse import library, mounts
from msifs.outlets.hosting import Hosted

_INSTALL = {
    "win32": "run `winget install Rclone.Rclone` and `winget install WinFsp.WinFsp`",
    "darwin": "take it from https://rclone.org/downloads",
    "linux": "run `sudo apt-get install rclone`, or take it from conda-forge",
}
_FOREVER = "10000h"  # the tree never changes, and a first read may wait for a pass
_SETTINGS = ["--read-only", "--dir-cache-time", _FOREVER, "--timeout", _FOREVER, "--poll-interval", "0"]
_SETTINGS += ["--low-level-retries", "1", "--retries", "1", "--webdav-vendor", "other", "--log-level", "ERROR"]
_MOUNTED_WITHIN_S = 60


class ViaRclone:
    def __init__(self, allow_other: bool, why_not_fuse: str) -> None:
        if not (program := shutil.which("rclone")):
            needs = f"needs rclone, which was not found: {_INSTALL.get(system.NAME, _INSTALL['darwin'])}"
            if why_not_fuse and system.NAME != "win32":
                raise MountError(f"{why_not_fuse}. Mounting without FUSE {needs}")
            raise MountError(f"this mount {needs}; {library.WITHOUT}")
        self._command = [program, "nfsmount" if system.NAME == "darwin" else "mount", *_SETTINGS]
        self._command += ["--devname", library.NAME] * (system.NAME == "linux") + ["--allow-other"] * allow_other
        self._cleanup = ExitStack()
        self.state: dict[str, Any] = {"via": "rclone", "driver": program}

    def start(self, hosted: Hosted, point: Path, on_error: Callable[[], None], on_end: Callable[[], None]) -> None:
        from msifs.outlets.http.listening import serving

        address = self._cleanup.enter_context(serving(hosted, "store", as_files=True))
        # In the environment, where other users cannot read the token. The user's own settings must not apply.
        variables = {name: value for name, value in os.environ.items() if not name.startswith("RCLONE_")}
        variables |= {"RCLONE_WEBDAV_URL": address.store, "RCLONE_CONFIG": os.devnull}
        if system.NAME == "win32":  # WinFsp makes the folder itself
            point.rmdir()
        said = self._cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": said, "stderr": said}
        rclone = subprocess.Popen([*self._command, ":webdav:", str(point)], env=variables, **streams, **system.apart())
        self._cleanup.callback(_end, rclone, point)
        with suppress(psutil.Error):
            self.state["rclone"] = {"pid": rclone.pid, "started": psutil.Process(rclone.pid).create_time()}
        deadline = time.monotonic() + _MOUNTED_WITHIN_S
        while not (os.path.isdir(point) if system.NAME == "win32" else os.path.ismount(point)):
            if rclone.poll() is not None or time.monotonic() > deadline:
                said.seek(0)
                cause = " ".join(said.read().decode(errors="replace").replace(address.store, "").split())
                raise MountError(f"{point}: rclone cannot mount it: {library.explained(cause or 'it gave no reason')}")
            time.sleep(0.02)

        def watch() -> None:
            rclone.wait()
            on_end()

        threading.Thread(target=watch, daemon=True).start()

    def stop(self) -> None:
        self._cleanup.close()


def _end(rclone: subprocess.Popen[bytes], point: Path) -> None:
    if mounts.is_attached(point):
        mounts.detach(point, lazily=True)
    rclone.terminate()
    try:
        rclone.wait(3)
    except subprocess.TimeoutExpired:
        rclone.kill()
