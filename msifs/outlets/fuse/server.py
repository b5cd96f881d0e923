"""The process behind a mount. The main thread reports and waits for signals; a driver serves on other threads."""

import json
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

import psutil

from msifs.base import activity, cache, kernel, system
from msifs.base.budget import Budget
from msifs.base.errors import MountError, MsifsError
from msifs.base.options import Options
from msifs.outlets.fuse import library, mounts
from msifs.outlets.fuse.launch import Request
from msifs.outlets.fuse.via_libfuse import ViaLibfuse
from msifs.outlets.hosting import Hosted, store_name
from msifs.readers.detect import find_all

log = logging.getLogger("msifs")


class Driver(Protocol):
    """Shows a tree at a mount point."""

    state: dict[str, Any]  # for `mounts.status`

    def start(self, hosted: Hosted, point: Path, on_error: Callable[[], None], on_end: Callable[[], None]) -> None:
        """Returns once it is mounted."""

    def stop(self) -> None: ...


class Server:
    def __init__(self, request: Request, tell: Callable[[dict[str, Any]], None]) -> None:
        self._tell, self._driver = tell, _driver(request)
        self._lock, self._stop = threading.Lock(), threading.Event()
        self._reported: dict[str, Any] = {}
        options, found = Options.of(request.options), find_all(request.source)
        self._point = mounts.normal(request.mountpoint or store_name(request.source, found, request.format))
        self._check_point([each.path for each in found])
        self._log, self._created = mounts.state_file(self._point, ".log"), not self._point.exists()
        self._budget = budget = Budget(options.memory_bytes)
        self._hosted = Hosted.at(request.source, found, options, request.format, budget, request.span, request.offset)

    def run(self) -> None:
        """Returns once the mount is gone."""
        point, hosted = self._point, self._hosted
        try:
            point.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise MountError(f"{point}: cannot be created: {error.strerror}") from None
        for number in system.STOP_SIGNALS:  # libfuse leaves these to us if we are first
            signal.signal(number, lambda *_: self._stop.set())
        try:
            self._driver.start(hosted, point, self._report, self._stop.set)
            self._open_log()
            self._report()
            facts = {"mountpoint": str(point), "via": self._driver.state["via"], "is_first_use": kernel.has_compiled()}
            self._tell({"ready": hosted.summary | facts})
            threading.Thread(target=hosted.warm_up, args=(self._stop,), daemon=True).start()
            while not self._stop.wait(0.5):
                self._report()
        finally:
            self._driver.stop()
            log.info("unmounted %s", point)
            closer = threading.Thread(target=hosted.close, daemon=True)
            closer.start()
            closer.join(3)  # lets a half-built index remove itself
            if not mounts.is_attached(point):
                mounts.tidy(point, self._created, keep_log=bool(self._reported.get("errors")))

    def _check_point(self, sources: list[Path]) -> None:
        point = self._point
        if point in mounts.points():
            state = mounts.status(point)
            if state["state"] != "dead":
                other = state.get("source", "a dataset")
                raise MountError(f"{point}: is busy: {other} is mounted there; unmount it or name another folder")
            mounts.unmount(point)
        if any(point.is_relative_to(source.resolve()) for source in sources):
            raise MountError(f"{point}: is inside the source, where msifs never writes; name another mount point")
        try:
            if os.path.ismount(point):
                raise MountError(f"{point}: is busy: another filesystem is mounted there")
            if point.exists() and os.listdir(point):
                raise MountError(f"{point}: is not empty; name an empty or a new folder")
        except OSError as error:
            raise MountError(f"{point}: cannot be a mount point: {error.strerror}") from None

    def _open_log(self) -> None:
        with suppress(OSError):
            self._log.unlink(missing_ok=True)
            handler = logging.FileHandler(self._log, errors="backslashreplace")
            handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
            logging.raiseExceptions = False
            log.addHandler(handler)
        log.setLevel(logging.INFO)
        log.info("mounted %s at %s with %s", self._hosted.summary["source"], self._point, self._driver.state["driver"])

    def _report(self) -> None:
        with self._lock:
            state = {
                **{name: self._hosted.summary[name] for name in ("source", "options")},
                **self._driver.state,
                **self._hosted.status(),
                "mountpoint": str(self._point),
                "pid": os.getpid(),
                "started": psutil.Process().create_time(),
                "created": self._created,
                "log": str(self._log),
                "memory": {"used": self._budget.used, "capacity": self._budget.capacity},
            }
            if state != self._reported:
                mounts.report(self._point, state)
                self._reported = state


def _driver(request: Request) -> Driver:
    missing = ""
    if request.via != "rclone":
        try:
            return ViaLibfuse(library.load(), request.allow_other, request.format == "imzml")
        except library.Missing as error:
            if request.via:
                raise MountError(str(error)) from None
            missing = str(error)
    from msifs.outlets.fuse.via_rclone import ViaRclone

    return ViaRclone(request.allow_other, missing)


def main() -> None:
    """Started by `launch.start`, which reads lines of JSON from standard output until the mount is ready."""
    request, lock, done = Request(**json.loads(Path(sys.argv[1]).read_text())), threading.Lock(), threading.Event()

    def tell(message: dict[str, Any]) -> None:
        with lock:
            if done.is_set():
                return
            with suppress(OSError):
                os.write(1, json.dumps(message).encode() + b"\n")
            if "tasks" not in message:
                done.set()
                os.environ["MSIFS_CACHE_DIR"] = str(cache.folder())  # it may be relative
                os.chdir(os.path.abspath(os.sep))
                for stream in (1, 2):  # nobody reads them from here on, and standard input is the null device
                    os.dup2(0, stream)

    def tell_progress() -> None:
        while not done.wait(0.1):
            tell({"tasks": activity.snapshot()})

    threading.Thread(target=tell_progress, daemon=True).start()
    try:
        Server(request, tell).run()
    except MsifsError as error:
        tell({"error": type(error).__name__, "cause": str(error)})
    os._exit(0)  # threads may still be in a pass that nobody waits for


if __name__ == "__main__":
    main()
