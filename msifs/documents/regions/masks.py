"""Masks and label images. Black and transparent are outside, and each other value or colour is a part."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from msifs.base.errors import SourceError
from msifs.documents.regions.place import Place

_FEW_BLENDS = 8


def read(path: Path) -> Place:
    warnings: list[str] = []
    try:
        is_array = path.suffix.lower() == ".npy"
        values, is_colour = (np.load(path), False) if is_array else _from_tiff(path) or _from_pillow(path, warnings)
        values = _of_colours(path, values, warnings) if is_colour else np.nan_to_num(values)
        if values.dtype == np.uint8 and not is_array and np.isin(_solid(values), 255).all() and (values == 255).any():
            values = _without_blends(path, values.astype(np.int32), warnings)
        if values.ndim not in (2, 3) or not values.size:
            raise ValueError(f"it has the shape {values.shape}")
        found = Place.of_labels(str(path), values, is_file=True)
    except Exception as error:  # a damaged image fails in many ways
        raise SourceError(f"{path}: is neither GeoJSON nor a mask image that can be read: {error}") from None
    if len(found.names) == 1 and not is_array and _edge(values).all() and not values.all():
        warnings.append(
            f"{path.name} is light all around its edge, and the light part is taken as the region; "
            "if the black part was meant, invert the image"
        )
    if values.min() < 0:
        warnings.append(f"{path.name} has values below 0, which count as regions; only 0 is outside")
    names = [f"#{int(each) & 0xFFFFFF:06x}" for each in found.names] if is_colour else found.names
    return replace(found, names=[path.stem] if len(names) == 1 else names, warnings=warnings)


def _from_tiff(path: Path) -> tuple[np.ndarray, bool] | None:
    """None for what is left to Pillow: other formats, and codecs that tifffile lacks."""
    import tifffile

    with path.open("rb") as file:
        if file.read(2) not in (b"II", b"MM"):
            return None
    with tifffile.TiffFile(path) as file:
        page, series = file.pages.first, file.series[0]
        if "JPEG" in page.compression.name:
            raise ValueError("JPEG blurs its edges; save it as PNG")
        # ImageJ's inverting table only changes the look, and tifffile stores True as black.
        is_meant = file.is_imagej or (page.bitspersample == 1 and page.software.startswith("tifffile"))
        is_inverted = page.photometric == tifffile.PHOTOMETRIC.MINISWHITE
        try:
            values, axes = series.asarray(), series.axes
        except (ValueError, ImportError, NotImplementedError):
            if len(series.pages) > 1:
                raise
            (values, is_colour), is_inverted = _from_pillow(path, []), is_inverted and is_meant
            return ~values if is_inverted else values, is_colour
    if "S" not in axes:
        return ~values if is_inverted and not is_meant and values.dtype.kind in "bu" else values, False
    values = np.moveaxis(values, axes.index("S"), -1)
    values = values if values.dtype == np.uint8 else np.ceil(values / (values.max() or 1) * 255).astype(np.uint8)
    return values[..., [0, 0, 0, 1]] if values.shape[-1] == 2 else values, True


def _from_pillow(path: Path, warnings: list[str]) -> tuple[np.ndarray, bool]:
    from PIL import Image

    with Image.open(path) as image:
        if image.format == "JPEG":
            raise ValueError("JPEG blurs its edges; save it as PNG")
        if len(image.getbands()) == 1 and image.mode != "P":
            return np.asarray(image), False
        if image.mode == "P":
            numbers, table = np.asarray(image), np.reshape(image.getpalette() or [], (-1, 3))
            is_inverting = len(table) == 256 and (np.arange(256)[::-1] == table.T).all()
            is_plain = "transparency" not in image.info
            if image.format == "TIFF" or is_inverting or (is_plain and not table[0].any()):
                return numbers, False
            if is_plain and not _edge(numbers).any():
                if not table[np.unique(numbers)].any(axis=1).all():
                    warnings.append(
                        f"the colour around the edge of {path.name} is taken as outside, and black as inside"
                    )
                return numbers, False
        return np.asarray(image.convert("RGBA")), True


def _of_colours(path: Path, colours: np.ndarray, warnings: list[str]) -> np.ndarray:
    """A number above 0 for each colour inside."""
    packed, is_opaque = colours[..., :3] @ np.array([65536, 256, 1], np.int32) + 2**24, colours[..., 3:].all(axis=-1)
    is_coloured = is_opaque & (packed > 2**24)
    inside = is_coloured if is_coloured.any() or is_opaque.all() else is_opaque  # black on transparent
    packed = _without_blends(path, np.where(inside, packed, 0), warnings)
    if inside.all() and np.ptp(packed):
        found, counts = np.unique(_edge(packed), return_counts=True)
        outside = int(found[counts.argmax()])
        warnings.append(
            f"{path.name} has no black, so the colour that its edge mostly has, #{outside & 0xFFFFFF:06x}, is taken "
            "as outside"
        )
        packed[packed == outside] = 0
    return packed


def _solid(values: np.ndarray) -> np.ndarray:
    """Those above 0 that fill an area."""
    corner = values[..., 1:, 1:]
    is_flat = (corner == values[..., :-1, 1:]) & (corner == values[..., 1:, :-1]) & (corner == values[..., :-1, :-1])
    return np.unique(corner[is_flat & (corner > 0)])


def _without_blends(path: Path, packed: np.ndarray, warnings: list[str]) -> np.ndarray:
    """Smoothed edges have many colours that fill no area. Each becomes the nearest that does."""
    (every, which), solid = np.unique(packed, return_inverse=True), _solid(packed)
    if not 0 < len(solid) <= 256 or len(every) - len(solid) <= _FEW_BLENDS:
        return packed
    warnings.append(f"{path.name} has smoothed edges, whose shades count to the region that is most like them")
    own, others = ((each[:, None] >> [16, 8, 0] & 255).astype(np.float32) for each in (every, solid))
    nearest = solid[((others**2).sum(axis=1) - 2 * own @ others.T).argmin(axis=1)]
    return np.where(every > 0, nearest, 0)[which].reshape(packed.shape)


def _edge(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values[..., [0, -1], :].ravel(), values[..., [0, -1]].ravel()])
