"""Mass spectrometry imaging data as a SpatialData/Zarr store, without converting it."""

from typing import TYPE_CHECKING, Any

from msifs.base.errors import MountError, MsifsError, OptionError, OutputError, SourceError
from msifs.base.version import __version__

if TYPE_CHECKING:
    from msifs.dataset import Dataset, open

__all__ = ["Dataset", "MountError", "MsifsError", "OptionError", "OutputError", "SourceError", "__version__", "open"]


def __getattr__(name: str) -> Any:
    if name in ("Dataset", "open"):  # on first use, so that the command line starts at once
        from msifs import dataset

        return getattr(dataset, name)
    raise AttributeError(f"module 'msifs' has no attribute {name!r}")
