"""A real napari, in a window on a virtual screen. MSIFS_SCREENSHOTS names a folder to keep pictures in."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def display(tmp_path_factory):
    if not shutil.which("Xvfb") and not os.environ.get("CI"):
        pytest.skip("Xvfb is not installed")
    # It lives as long as this process has the screen open, because Qt ends a process that loses its screen.
    command = ["Xvfb", "-displayfd", "1", "-screen", "0", "1600x1000x24", "-nolisten", "tcp", "-terminate"]
    detached = ["sh", "-c", '"$@" &', "sh", *command]
    with subprocess.Popen(detached, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as screen:
        os.environ.update(DISPLAY=f":{screen.stdout.readline().decode().strip()}", QT_QPA_PLATFORM="xcb")
    os.environ["NAPARI_CONFIG"] = str(tmp_path_factory.mktemp("napari") / "settings.yaml")
    from napari.qt import get_qapp

    return get_qapp()


@pytest.fixture
def viewer(display, request):
    import napari

    viewer = napari.Viewer()
    viewer.window.resize(1500, 940)
    yield viewer
    if folder := os.environ.get("MSIFS_SCREENSHOTS"):
        viewer.screenshot(str(Path(folder) / f"{request.node.name}.png"), canvas_only=False, flash=False)
    viewer.close()
