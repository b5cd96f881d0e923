"""The process behind a mount. The main thread reports and waits for signals; libfuse's loop runs on another."""

import json
import logging
import os
import signal
import sys
import tempfile
import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from msifs.analyses.essentials import essentials
from msifs.base import activity, cache, kernel, system
from msifs.base.budget import Budget
from msifs.base.errors import MountError, MsifsError
from msifs.base.options import Options
from msifs.ions.catalogue import Catalogue
from msifs.outlets.fuse import library, mounts
from msifs.outlets.fuse.launch import Request
from msifs.outlets.fuse.operations import Operations
from msifs.readers.detect import find_all
from msifs.readers.protocol import Batch
from msifs.spectra.clean import clean
from msifs.tree.imzml.pair import Pair
from msifs.tree.layout import Layout
from msifs.tree.nodes import File, Folder
from msifs.tree.study_folder import StudyFolder

_KEPT_ERRORS = 10
_IDLE_S = 0.2
_SLOW_METADATA = ["zarr.json", "images/ions/zarr.json", "images/peaks/zarr.json"]
_SLOW_METADATA += [f"tables/spectra/{frame}/_index/c/0" for frame in ("obs", "var")]

log = logging.getLogger("msifs")


class Server:
    def __init__(self, request: Request, tell: Callable[[dict[str, Any]], None]) -> None:
        self._request, self._tell = request, tell
        self._library = library.load()
        self._errors: OrderedDict[str, str] = OrderedDict()
        self._lock, self._ready, self._stop = threading.Lock(), threading.Event(), threading.Event()
        self._reported: dict[str, Any] = {}
        self._created = False

        options, datasets = Options.of(request.options), find_all(request.source)
        as_imzml = request.format == "imzml"
        name = datasets[0].name if len(datasets) == 1 else Path(request.source).name
        self._point = mounts.normal(request.mountpoint or (f"{name}-imzml" if as_imzml else f"{name}.zarr"))
        self._check_point([found.path for found in datasets])
        self._budget = Budget(options.memory_bytes)
        self._summary: dict[str, Any] = {
            "mountpoint": str(self._point),
            "source": request.source,
            "options": options.given(),
            "as": request.format,
        }
        self._root: Folder
        if len(datasets) > 1:
            self._root = study = StudyFolder(datasets, options, self._budget, as_imzml)
            self._opened: Callable[[], list[Catalogue]] = study.opened
            self._summary["datasets"] = list(study.names())
        else:
            ions = Catalogue(datasets[0], options, self._budget, request.span, request.offset)
            if as_imzml:
                self._root = pair = Pair(ions)
                self._summary |= {"files": list(pair.names()), "spectra": pair.spectra.meaning}
            else:
                layout = Layout(ions)
                self._root, self._summary["table"] = layout.live, layout.table_mode
            self._opened = lambda: [ions]
            self._summary |= {"source": str(ions.engine.description.path), "metadata": essentials(ions), **ions.notes()}

    def run(self) -> None:
        """Returns once the mount is gone."""
        point = self._point
        try:
            self._created |= not point.exists()
            point.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise MountError(f"{point}: cannot be created: {error.strerror}") from None
        for number in system.STOP_SIGNALS:  # libfuse leaves these to us if we are first
            signal.signal(number, lambda *_: self._stop.set())
        loop = threading.Thread(target=self._loop, name="msifs-fuse", daemon=True)
        try:
            self._start(loop)
            while self._library.is_fuse_t and loop.is_alive() and point not in mounts.points():
                time.sleep(0.05)  # its NFS client mounts a moment later
            self._report()
            self._tell({"ready": self._summary | {"is_first_use": kernel.has_compiled()}})
            threading.Thread(target=self._warm_up, daemon=True).start()
            while not self._stop.wait(0.5):
                self._report()
        finally:
            if loop.is_alive() and self._ready.is_set():
                mounts.detach(point, lazily=True)
            log.info("unmounted %s", point)
            closer = threading.Thread(target=self._close, daemon=True)
            closer.start()
            closer.join(3)  # lets a half-built index remove itself
            if point not in mounts.points():
                mounts.tidy(point, self._created, keep_log=bool(self._errors))

    def _close(self) -> None:
        for ions in self._opened():
            ions.engine.close()

    def _warm_up(self) -> None:
        """While the user starts a client: load the kernels, and then make what `read_zarr` will ask for."""
        clean(Batch.of([], np.empty(0), np.empty(0)))
        for path in _SLOW_METADATA:
            while not self._stop.wait(_IDLE_S) and activity.snapshot():
                pass
            with suppress(Exception):  # whoever asks for it will hear of it
                if isinstance(file := self._root.find(path), File):
                    file.read()
        for ions in self._opened():
            with suppress(Exception):
                ions.engine.rehearse()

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

    def _start(self, loop: threading.Thread) -> None:
        """libfuse prints why it failed, and returns only a number."""
        with tempfile.TemporaryFile() as said:
            saved = os.dup(2)
            os.dup2(said.fileno(), 2)
            try:
                loop.start()
                while not self._ready.wait(0.005) and loop.is_alive():
                    pass
            finally:
                os.dup2(saved, 2)
                os.close(saved)
            if not self._ready.is_set():
                said.seek(0)
                cause = library.explained(" ".join(said.read().decode(errors="replace").split()))
                raise MountError(f"{self._point}: cannot be mounted: {cause}")
        self._log = mounts.state_file(self._point, ".log")
        with suppress(OSError):
            self._log.unlink(missing_ok=True)
            handler = logging.FileHandler(self._log, errors="backslashreplace")
            handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
            logging.raiseExceptions = False
            log.addHandler(handler)
        log.setLevel(logging.INFO)
        log.info("mounted %s at %s with libfuse %s", self._request.source, self._point, self._library.version)

    def _loop(self) -> None:
        fuse = self._library
        with suppress(RuntimeError):
            operations = Operations(self._root, fuse, self._ready.set, self._failed)
            fuse.module.FUSE(operations, str(self._point), **fuse.settings(self._request.allow_other))
        self._stop.set()

    def _failed(self, path: str, error: Exception) -> None:
        expected = isinstance(error, MsifsError)
        cause = str(error) if expected else f"{path}: internal error: {error!r}"
        with self._lock:
            if cause not in self._errors:
                log.error("%s: %s", path, cause, exc_info=None if expected else error)
            self._errors.pop(cause, None)
            self._errors[cause] = time.strftime("%Y-%m-%d %H:%M:%S")
            while len(self._errors) > _KEPT_ERRORS:
                self._errors.popitem(last=False)
        self._report()

    def _report(self) -> None:
        with self._lock:
            tasks = activity.snapshot()
            state = {
                "source": self._summary["source"],
                "options": self._summary["options"],
                "pid": os.getpid(),
                "started": psutil.Process().create_time(),
                "created": self._created,
                "log": str(self._log),
                "tasks": {label: progress.fraction for label, progress in tasks.items()},
                "seconds_left": {label: progress.seconds_left for label, progress in tasks.items()},
                "memory": {"used": self._budget.used, "capacity": self._budget.capacity},
                "datasets": [_status(ions) for ions in self._opened()],
                "errors": [{"time": when, "cause": cause} for cause, when in self._errors.items()],
            }
            if state != self._reported:
                mounts.report(self._point, state)
                self._reported = state


def _status(ions: Catalogue) -> dict[str, Any]:
    """Its warnings include those about files in query/, which have no other way to the user."""
    engine, _ = ions.engine, ions.notes()
    return {"source": str(engine.description.path), **engine.status(), "warnings": engine.notes.with_alerts()}


def main() -> None:
    """Started by `launch.start`, which reads lines of JSON from standard output until the mount is ready."""
    request, lock, done = Request(**json.loads(sys.argv[1])), threading.Lock(), threading.Event()

    def tell(message: dict[str, Any]) -> None:
        with lock:
            if done.is_set():
                return
            with suppress(OSError):
                os.write(1, json.dumps(message).encode() + b"\n")
            if "tasks" not in message:
                done.set()
                os.environ["MSIFS_CACHE_DIR"] = str(cache.folder())  # it may be relative
                os.chdir("/")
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
