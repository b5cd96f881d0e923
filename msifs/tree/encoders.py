"""An ion image or a spectrum as a file that other programs open. A picture's size does not depend on its values."""

import io
from typing import Any
from xml.etree import ElementTree

import numpy as np

from msifs.base.text import printable
from msifs.engine import Engine


def tiff(engine: Engine, values: np.ndarray, name: str) -> bytes:
    """OME-TIFF with the very values, and the pixel size where it is known."""
    import tifffile

    tifffile.imwrite(out := io.BytesIO(), engine.pixels.image(values), **tiff_tags(engine, [name]))
    return out.getvalue()


def tiff_tags(engine: Engine, channels: list[str], with_warnings: bool = False) -> dict[str, Any]:
    """Warnings grow as spectra are read, so a mount's file has none."""
    size = engine.description.pixel_size
    resolution = {"resolution": (1e4 / size[0], 1e4 / size[1]), "resolutionunit": "CENTIMETER"} if size else {}
    return {
        "photometric": "minisblack",
        "description": _ome_xml(engine, channels, with_warnings),
        "metadata": None,
        **resolution,
    }


def _ome_xml(engine: Engine, names: list[str], with_warnings: bool) -> bytes:
    """In UTF-8, since Bio-Formats destroys `&#`. tifffile's own would not escape a quotation mark in a name."""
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
    ElementTree.SubElement(image, "Description").text = (
        ("msifs {version}: {source} {options}" + "\n{warnings}" * with_warnings).format(**engine.provenance()).strip()
    )
    pixels = ElementTree.SubElement(image, "Pixels", settings)
    for number, name in enumerate(names):
        ElementTree.SubElement(pixels, "Channel", ID=f"Channel:0:{number}", Name=printable(name), SamplesPerPixel="1")
    ElementTree.SubElement(pixels, "TiffData", IFD="0", PlaneCount=str(depth * len(names)))
    return ('<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "unicode")).encode()


def png(engine: Engine, values: np.ndarray, name: str) -> bytes:
    """Viridis up to `display_limit`, transparent where nothing was measured. Planes lie one below the other."""
    import matplotlib
    from PIL import Image

    colours = matplotlib.colormaps["viridis"](np.clip(values / display_limit(values), 0, 1), bytes=True)
    image = np.moveaxis(engine.pixels.image(colours.T), 0, -1)
    out = io.BytesIO()
    Image.fromarray(image.reshape(-1, *image.shape[-2:])).save(out, "PNG", compress_level=0)
    return out.getvalue()


def display_limit(values: np.ndarray, percentile: float = 99) -> float:
    """A percentile of the signal, so that a few hot spots do not darken all else."""
    signal = values[(values > 0) & (values < np.inf)]
    return float(np.percentile(signal, percentile, method="lower")) if len(signal) else 1.0


def spectrum_csv(mz: np.ndarray, intensity: np.ndarray) -> bytes:
    lines = (f"{a!r},{b!r}\n" for a, b in zip(mz.tolist(), intensity.tolist(), strict=True))
    return ("mz,intensity\n" + "".join(lines)).encode()


ENCODERS = {"tif": tiff, "tiff": tiff, "ome.tif": tiff, "ome.tiff": tiff, "png": png}
