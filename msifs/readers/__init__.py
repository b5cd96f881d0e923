"""Bytes to spectra. A reader knows one format and nothing of Zarr; docs/architecture.md shows how to add one."""

from msifs.readers.description import Description
from msifs.readers.protocol import Batch, Format, Reader

__all__ = ["Batch", "Description", "Format", "Reader"]
