"""Start a mount's server, and wait until it is ready. Imports nothing heavy, as the server does the work.

The server is a process of its own: one that read its own mount while holding the GIL would hang for good.
"""

import json
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from msifs.base import errors, progress, system
from msifs.base.activity import Progress
from msifs.base.options import check_format
from msifs.outlets.fuse import mounts

if TYPE_CHECKING:
    from msifs.ions.catalogue import Catalogue


@dataclass(frozen=True)
class Request:
    source: str  # absolute
    mountpoint: str | None
    options: dict[str, Any]
    allow_other: bool
    span: tuple[float, float] | None = None  # of a dataset that is already open
    format: str = "zarr"
    offset: float = 0  # in ppm, of such a dataset
    via: str | None = None  # "fuse" or "rclone"; by default the first, where there is a library for it

    def __post_init__(self) -> None:
        check_format(self.format)


@contextmanager
def mounted(ions: "Catalogue", mountpoint: str | None, allow_other: bool, format: str) -> Iterator[Path]:
    """A dataset that is open, with the same axis."""
    (engine := ions.engine).check()
    request = Request(
        str(engine.found.path), mountpoint, engine.options.given(), allow_other, engine.span, format, ions.offset
    )
    point = Path(start(request)["mountpoint"])
    try:
        yield point
    finally:
        if point in mounts.points():
            mounts.unmount(point, force=True)


def start(request: Request, in_logs: bool = False) -> dict[str, Any]:
    """Returns a summary of what was mounted. `in_logs` is for `progress.shown`."""
    with tempfile.TemporaryFile() as said, tempfile.TemporaryDirectory() as folder:
        Path(folder, "request").write_text(json.dumps(asdict(request)))  # a mask is too long for a command line
        command = [sys.executable, "-P", "-m", "msifs.outlets.fuse.server", str(Path(folder, "request"))]
        server = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=said, **system.apart()
        )
        threading.Thread(target=server.wait, daemon=True).start()  # leaves no zombie
        assert server.stdout is not None
        try:
            with server.stdout, progress.shown(in_logs) as tasks:
                for message in map(json.loads, server.stdout):
                    if "ready" in message:
                        return message["ready"]
                    if "error" in message:
                        raise getattr(errors, message["error"])(message["cause"])
                    tasks.clear()
                    tasks.update({label: Progress(*each) for label, each in message["tasks"].items()})
        except BaseException:
            server.terminate()
            raise
        said.seek(0)
        last_words = said.read().decode(errors="replace").strip().rpartition("\n")[2]
    raise errors.MountError(f"{request.source}: the server ended before it was ready: {last_words or server.wait()}")
