"""The workbench in a real napari: how soon an image is on the screen, and how long the window is deaf.

python fresh_window.py SOURCE OUT.npz
"""

import sys
import time
from pathlib import Path

import napari
import numpy as np
from qtpy.QtCore import QEventLoop, Qt, QTimer
from qtpy.QtTest import QTest

from msifs.app.napari import pauses
from msifs.app.napari.opening import open_session
from msifs.app.napari.widget import show

_KEYS, _PAUSE_S = 40, 0.25


def wait(condition):
    """In Qt's own loop, which leaves the GIL to the other threads."""
    loop = QEventLoop()
    (poll := QTimer(interval=5, timeout=lambda: condition() and loop.quit())).start()
    loop.exec()
    poll.stop()


def main(path, out):
    viewer = napari.Viewer()
    viewer.window.resize(1400, 900)
    _, browser = show(session := open_session(Path(path), {}), viewer)
    pauses.keep_short(viewer, session)  # as `msifs view` does
    source, router = session.live.engine._source, session.live.engine._router
    wait(lambda: browser.mean_plot.traces and not browser.busy and (router.is_indexed or source.fits_in_memory))
    layer, table, frames, beats = viewer.layers[-1], browser.peaks.table, [], []
    viewer.window._qt_viewer.canvas.native.frameSwapped.connect(
        lambda: frames.append((time.perf_counter(), layer.data))
    )

    def timed(widget, key):
        before, start = layer.data, time.perf_counter()
        QTest.keyClick(widget, key)
        wait(lambda: frames and frames[-1][1] is not before and frames[-1][0] > start)
        seconds = next(when for when, data in frames if when > start and data is not before) - start
        frames.clear()
        wait(lambda: time.perf_counter() > start + seconds + _PAUSE_S)
        return seconds

    def typed(mz):
        browser.controls.mz.setText(str(mz))
        return timed(browser.controls.mz, Qt.Key.Key_Return)

    table.selectRow(0)
    timed(table, Qt.Key.Key_Down)
    (heart := QTimer(interval=2, timeout=lambda: beats.append(time.perf_counter()))).start()
    steps = [timed(table, Qt.Key.Key_Down) for _ in range(_KEYS)]
    masses = np.random.default_rng(0).permutation(table.columns["m/z"])[:_KEYS].round(3)
    entered = [typed(mz) for mz in masses.tolist()]
    heart.stop()
    window = browser.subject.ion.window
    image = np.nan_to_num(layer.data)
    np.savez(
        out,
        steps=steps,
        typed=entered,
        deaf=np.diff(beats).max(),
        image=image,
        window=[(window.low + window.high) / 2, (window.high - window.low) / 2],
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
