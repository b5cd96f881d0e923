"""A slide scanner's TIFF, OME-TIFF or SVS: its pixel size, and its stored levels a tile at a time."""

import re
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from msifs.base.errors import SourceError
from msifs.base.positional import PositionalFile

_LARGE_PIXELS, _LARGE_TILE, _MOST_FOR_PILLOW = 2**26, 2**24, 2**28
_MICROMETRES = {"nm": 1e-3, "µm": 1, "μm": 1, "um": 1, "micron": 1, "\\u00b5m": 1, "mm": 1e3, "cm": 1e4, "inch": 25400}
_COARSEST_UM = 60  # resolutions such as 72 or 300 dpi are a program's default, and no measurement


class _Plane(NamedTuple):
    """One page of a level. It holds all colours, or one."""

    page: Any
    offsets: tuple[int, ...]
    sizes: tuple[int, ...]


class Tiles:
    def __init__(self, path: Path, levels: list[list[_Plane]]) -> None:
        self._path, self._levels, first = path, levels, levels[0][0].page
        self.shapes = [(planes[0].page.imagelength, planes[0].page.imagewidth) for planes in levels]
        self.dtype, self.count = np.dtype(first.dtype), 3 if len(levels[0]) * first.samplesperpixel >= 3 else 1

    @classmethod
    def of(cls, path: Path) -> "Tiles | None":
        """None for what Pillow reads as well: a picture that is neither a pyramid nor large, nor a stack of colours."""
        import tifffile

        try:
            with tifffile.TiffFile(path) as file:
                series = file.series[0]
                colours = series.shape[0] if series.axes == "CYX" else 1
                levels = [
                    [_Plane(each.keyframe, each.dataoffsets, each.databytecounts) for each in level.pages[:colours]]
                    for level in series.levels
                ]
                page, decoders = levels[0][0].page, [plane.page.decode for planes in levels for plane in planes]
                is_plain = page.photometric in (1, 2, 6) and page.tags.valueof(274, 1) == 1 and all(decoders)
        except Exception:  # Pillow will name what is wrong
            return None
        pixels = page.imagelength * page.imagewidth
        is_wanted = len(levels) > 1 or len(levels[0]) > 1 or (page.is_tiled and pixels > _LARGE_PIXELS)
        if not is_plain or page.dtype not in (np.uint8, np.uint16) or np.prod(page.chunks[:2]) > _LARGE_TILE:
            return None
        if page.compression in tifffile.TIFF.DECOMPRESSORS:
            return cls(path, levels) if is_wanted else None
        if pixels <= _MOST_FOR_PILLOW and page.compression in (5, 6, 7, 32773):  # LZW, JPEG and PackBits
            return None
        raise SourceError(
            f"{path}: is compressed with {getattr(page.compression, 'name', page.compression)}, which needs the "
            "package imagecodecs: install msifs with its extra 'slides', or pip install imagecodecs"
        )

    def read(self, level: int, lines: slice, columns: slice) -> np.ndarray:
        """`[y, x, channel]`. A tile that the scanner left out is white."""
        size, file = (lines.stop - lines.start, columns.stop - columns.start), PositionalFile(self._path)
        parts = []
        for page, offsets, sizes in self._levels[level][: self.count]:
            high, wide = (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, page.imagewidth)
            down, across, apart = -(-page.imagelength // high), -(-page.imagewidth // wide), page.shaped[0]
            out = np.full((*size, apart, page.shaped[-1]), np.iinfo(self.dtype).max * (self.count == 3), self.dtype)
            rows, tiles = (
                range(at.start // step, -(-at.stop // step)) for at, step in ((lines, high), (columns, wide))
            )
            for colour, row, column in product(range(apart), rows, tiles):
                number = (colour * down + row) * across + column
                try:
                    data = file.read(offsets[number], sizes[number]) if sizes[number] else None
                    tile = page.decode(data, number, jpegtables=page.jpegtables)[0]
                except SourceError:
                    raise
                except Exception as error:  # each codec has errors of its own
                    raise SourceError(f"{self._path}: tile {number} of level {level} is damaged: {error}") from None
                if tile is not None:
                    top, left = row * high - lines.start, column * wide - columns.start
                    part = tile[0, max(-top, 0) : size[0] - top, max(-left, 0) : size[1] - left]
                    out[max(top, 0) :, max(left, 0) :, colour][: part.shape[0], : part.shape[1]] = part
            parts.append(out.reshape(*size, -1))
        return (np.dstack(parts) if len(parts) > 1 else parts[0])[..., : self.count]


def stated_pixel_size(path: Path) -> float | None:
    """In µm."""
    import tifffile
    from PIL import Image

    size = 0.0
    with suppress(Exception), tifffile.TiffFile(path) as file:
        page, (count, per) = file.pages.first, file.pages.first.tags.valueof(282, (0, 1))
        unit = (file.imagej_metadata or {}).get("unit") or {2: "inch", 3: "cm"}.get(page.resolutionunit, "")
        size = _MICROMETRES.get(unit.lower(), 0) * per / count if count else 0.0
        if found := re.search(r'(?:PhysicalSizeX="|\bMPP = )([\d.eE+-]+)', page.description):
            stated = re.search(r'PhysicalSizeXUnit="([^"]*)"', page.description)
            return float(found[1]) * _MICROMETRES.get(stated[1] if stated else "um", 1) or None
        if file.is_imagej and size and unit != "inch":
            return size
    with suppress(Exception), Image.open(path, formats=["JPEG", "PNG", "BMP"]) as image:
        size = 25400 / image.info["dpi"][0]
    return size if 0 < size < _COARSEST_UM else None
