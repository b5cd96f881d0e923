"""Mass spectrometry imaging data as a SpatialData/Zarr store, without converting it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from msifs.base.errors import MountError, MsifsError, MsifsWarning, OptionError, OutputError, SourceError
from msifs.base.version import __version__

if TYPE_CHECKING:
    from msifs.dataset import Dataset, open
    from msifs.ions.ion import Ion
    from msifs.ions.nearest_channel import nearest_channel
    from msifs.registration import Registration
    from msifs.study import Study, open_study

__all__ = ["Dataset", "Ion", "Registration", "Study", "__version__", "nearest_channel", "open", "open_study"]
__all__ += ["MountError", "MsifsError", "MsifsWarning", "OptionError", "OutputError", "SourceError"]

# Imported on first use, so that the command line starts at once.
_HOMES = {"Dataset": "dataset", "open": "dataset", "Study": "study", "open_study": "study"}
_HOMES |= {"Ion": "ions.ion", "nearest_channel": "ions.nearest_channel", "Registration": "registration"}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"msifs.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'msifs' has no attribute {name!r}")
