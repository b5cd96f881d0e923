"""Commands as forks of one process that has imported everything, which saves each of them a second or two.

A fork runs `python -m msifs` with the test's environment and folder, and ends as any process does. A mount's server is
a fork too, and serves a real mount. What only a new interpreter shows needs the fixture `fresh`.
"""

import atexit
import functools
import gc
import json
import os
import runpy
import signal
import subprocess
import sys
import tempfile
import threading
import traceback
import warnings
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

_IMPORTED = "msifs.app.cli msifs.dataset msifs.study msifs.outlets.fuse.server scipy.sparse anndata matplotlib.figure"
_READ_AT_START = "PYTHON", "NUMBA", "LANG", "LC_", "LD_", "HOME", "TMPDIR"
_lock = threading.Lock()
usual = {}  # the environment in which the tests start
enabled = sys.platform == "linux"  # elsewhere, system libraries do not survive a fork


def can_serve(settings):
    """`settings` are those for `subprocess.run`."""
    changed = {name for name, _ in set(os.environ.items()) ^ set(usual.items())}
    return enabled and settings.keys() <= {"cwd"} and not any(name.startswith(_READ_AT_START) for name in changed)


def run(arguments, cwd="."):
    with _lock, tempfile.TemporaryDirectory() as folder:
        parent, streams = _parent(), [Path(folder, name) for name in ("out", "err")]
        try:
            request = [arguments, os.path.abspath(cwd), dict(os.environ), list(map(str, streams))]
            print(json.dumps(request), file=parent.stdin, flush=True)
            code = int(parent.stdout.readline())
        except BaseException:  # after a timeout, the late answer must not go to the next test
            _parent.cache_clear()
            with suppress(ProcessLookupError):
                os.killpg(parent.pid, signal.SIGKILL)
            raise
        return subprocess.CompletedProcess(arguments, code, *(each.read_text() for each in streams))


@functools.cache
def _parent():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    parent = subprocess.Popen([sys.executable, "-P", __file__], start_new_session=True, **pipes)
    atexit.register(parent.communicate)
    return parent


def _fork():
    with warnings.catch_warnings(action="ignore"):  # of the thread of pyarrow's allocator, which is ready for forks
        return os.fork()


def _wait(pid):
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


def _redirect(*files):
    for number, file in enumerate(files):
        os.dup2(file.fileno(), number)


def _fork_server(command, stdin, stdout, stderr, start_new_session):
    """In place of `Popen`, for `launch.start`."""
    assert command[1:4] == ["-P", "-m", "msifs.outlets.fuse.server"] and start_new_session
    ours, theirs = map(open, os.pipe(), ["rb", "wb"])
    if pid := _fork():
        theirs.close()
        return SimpleNamespace(stdout=ours, wait=lambda: _wait(pid), terminate=lambda: os.kill(pid, signal.SIGTERM))
    try:
        os.setsid()
        with ours, theirs, open(os.devnull, "r+b") as nothing:
            _redirect(nothing, theirs, stderr)
        sys.argv = command[3:]
        import_module(command[3]).main()
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(1)


def _prepare():
    from msifs.base import kernel
    from msifs.outlets.fuse import launch

    for name in _IMPORTED.split():
        import_module(name)
    target = kernel.load_numba().core.registry.cpu_target
    target.typing_context.refresh()
    target.target_context.refresh()
    launch.subprocess = SimpleNamespace(**vars(subprocess) | {"Popen": _fork_server})
    gc.freeze()  # or each fork would copy all pages to collect in them


def _serve():
    for arguments, cwd, environment, (out, err) in map(json.loads, sys.stdin):
        if pid := _fork():
            print(_wait(pid), flush=True)
            continue
        with open(os.devnull) as nothing, open(out, "w") as output, open(err, "w") as errors:
            _redirect(nothing, output, errors)
        os.chdir(cwd)
        os.environ.clear()
        os.environ.update(environment)
        sys.argv[1:] = arguments
        return runpy.run_module("msifs", run_name="__main__")


if __name__ == "__main__":
    _prepare()
    _serve()
