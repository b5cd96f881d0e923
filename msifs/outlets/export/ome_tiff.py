"""The peaks' images as one OME-TIFF, with a named channel for each."""

import math
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from msifs.base import activity
from msifs.base.text import printable
from msifs.engine import Engine
from msifs.ions.catalogue import Catalogue
from msifs.ions.columns import window_labels
from msifs.tree.encoders import tiff_tags

_CLASSIC_BYTES = 2**32 - 2**26


def write(ions: Catalogue, path: Path) -> None:
    import tifffile

    engine, windows = ions.engine, ions.required()
    pixels, size, dtype = engine.pixels, engine.description.pixel_size, engine.dtype
    shape = len(windows) * math.prod(pixels.shape[:-2]), *pixels.shape[-2:]

    def planes() -> Iterator[np.ndarray]:
        for slab in engine.sums.slabs(windows):
            for values in slab:
                yield from pixels.image(values).reshape(-1, *shape[1:])
                task.advance()

    tags = tiff_tags(size) | {"description": _ome_xml(engine, window_labels(windows)), "metadata": None}
    is_big = math.prod(shape) * dtype.itemsize > _CLASSIC_BYTES
    with activity.Task("Writing the images", len(windows)) as task:
        tifffile.imwrite(path, planes(), shape=shape, dtype=dtype, bigtiff=is_big, **tags)


def _ome_xml(engine: Engine, names: list[str]) -> bytes:
    """tifffile's own would not escape a quotation mark in a name."""
    depth, height, width = (1, *engine.pixels.shape)[-3:]
    settings = {
        "ID": "Pixels:0",
        "DimensionOrder": "XYZCT",
        "Type": "float" if engine.dtype == np.float32 else "double",
    }
    counts = zip("XYZCT", (width, height, depth, len(names), 1), strict=True)
    settings |= {f"Size{axis}": str(count) for axis, count in counts}
    lengths = *(engine.description.pixel_size or (None, None)), depth > 1 and engine.description.z_spacing
    for axis, length in zip("XYZ", lengths, strict=True):
        if length:
            settings |= {f"PhysicalSize{axis}": str(length), f"PhysicalSize{axis}Unit": "µm"}
    root = ElementTree.Element("OME", xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06", Creator="msifs")
    image = ElementTree.SubElement(root, "Image", ID="Image:0", Name=printable(engine.found.name))
    pixels = ElementTree.SubElement(image, "Pixels", settings)
    for number, name in enumerate(names):
        ElementTree.SubElement(pixels, "Channel", ID=f"Channel:0:{number}", Name=printable(name), SamplesPerPixel="1")
    ElementTree.SubElement(pixels, "TiffData", IFD="0", PlaneCount=str(depth * len(names)))
    return b'<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root)
