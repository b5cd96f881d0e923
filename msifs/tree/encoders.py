"""An ion image or a spectrum as a file that other programs open. A picture's size does not depend on its values."""

import io
import uuid
from typing import Any

import numpy as np

from msifs.engine import Engine


def tiff(engine: Engine, values: np.ndarray, name: str) -> bytes:
    """OME-TIFF with the very values, and the pixel size where it is known."""
    import tifffile

    pixels, size, out = engine.pixels, engine.description.pixel_size, io.BytesIO()
    metadata = {
        "axes": "".join(pixels.dimensions).upper(),
        "Channel": {"Name": name},
        "UUID": uuid.uuid5(uuid.NAMESPACE_OID, engine.state + name).urn,  # a new one would change the bytes
    }
    sizes = dict(zip("XY", size or (), strict=False))
    if len(pixels.shape) == 3 and engine.description.z_spacing:
        sizes["Z"] = engine.description.z_spacing
    for axis, length in sizes.items():
        metadata |= {f"PhysicalSize{axis}": length, f"PhysicalSize{axis}Unit": "µm"}  # type: ignore[dict-item]
    tifffile.imwrite(out, pixels.image(values), ome=True, metadata=metadata, **tiff_tags(size))
    return out.getvalue()


def tiff_tags(size: tuple[float, float] | None) -> dict[str, Any]:
    resolution = {"resolution": (1e4 / size[0], 1e4 / size[1]), "resolutionunit": "CENTIMETER"} if size else {}
    return {"photometric": "minisblack", **resolution}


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
