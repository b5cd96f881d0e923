"""A call that waits for a pass shows a bar with the time left."""

import os
import pty
import subprocess
import sys

from msifs.base import activity, progress
from tests.writers import samples

# The pass goes on only as fast as it is drawn.
WAITING = """
import threading, msifs
from msifs.base import progress
from msifs.engine.reading import source
source.BLOCK_POINTS = 1
drawn, describe, read = threading.Semaphore(0), progress.describe, source.Source.read
progress.describe = lambda *arguments: drawn.release() or describe(*arguments)
dataset = msifs.open({path!r}, bins=9, mz_range=(200, 1300))
dataset.metadata  # reads the sample, which shows no bar
source.Source.read = lambda *arguments: drawn.acquire() and read(*arguments)
total = dataset.mean_spectrum().sum()
"""


def test_the_time_left_follows_the_recent_rate(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(activity.time, "monotonic", lambda: now[0])
    with activity.Task("work", 1000) as task:
        assert progress.describe(activity.snapshot()["work"]) == "please wait"
        for step in [1] * 20 + [4] * 20:
            now[0] += 1
            task.advance(step)
        assert activity.snapshot()["work"] == (0.1, 225)
        assert progress.describe(activity.snapshot()["work"]) == "10%, 4 min left"
    assert "work" not in activity.snapshot()


def test_in_a_terminal(tmp_path):
    ours, theirs = pty.openpty()
    code = WAITING.format(path=str(samples.tsf(tmp_path)[0]))
    with subprocess.Popen(
        [sys.executable, "-c", code], stderr=theirs, env=os.environ | {"TERM": "xterm", "COLUMNS": "120"}
    ) as process:
        os.close(theirs)
        shown = b""
        try:
            while part := os.read(ours, 4096):
                shown += part
        except OSError:  # the other end has closed
            os.close(ours)
    assert process.returncode == 0 and b"Reading the spectra of run.d" in shown and b" s left" in shown


def test_in_a_notebook(tmp_path):
    from jupyter_client.manager import start_new_kernel

    manager, client = start_new_kernel()
    messages = []
    try:
        code = WAITING.format(path=str(samples.tsf(tmp_path)[0]))
        assert client.execute_interactive(code, output_hook=messages.append)["content"]["status"] == "ok"
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
    pages = [each["content"]["data"]["text/html"] for each in messages if each["msg_type"] == "update_display_data"]
    assert any("<progress" in page and " s left" in page for page in pages) and pages[-1] == ""
