"""What napari calls for File > Open."""

from collections.abc import Callable
from pathlib import Path

from msifs.app.napari.layers import Layer, layers, place_beside
from msifs.app.napari.opening import open_session, stores_at
from msifs.base.errors import MsifsError
from msifs.readers.detect import find_all


def get_reader(path: str | list[str]) -> Callable[[str], list[Layer]] | None:
    try:
        return _read if isinstance(path, str) and (stores_at(Path(path)) or find_all(path)) else None
    except MsifsError:
        return None


def _read(path: str) -> list[Layer]:
    import napari

    session, viewer = open_session(Path(path), {}), napari.current_viewer()
    if viewer is not None:
        from qtpy.QtCore import QTimer

        from msifs.app.napari.widget import browser_of

        place_beside(session, viewer)
        QTimer.singleShot(0, lambda: browser_of(viewer))
    return layers(session, with_widget=viewer is not None)
