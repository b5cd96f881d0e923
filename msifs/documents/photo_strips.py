"""Compressed TIFF strips that are too large for libtiff, which holds a whole strip in memory."""

import io
import struct
import zlib
from collections.abc import Iterator
from itertools import accumulate
from typing import IO, Any

import numpy as np
from PIL import Image
from PIL import TiffImagePlugin as tiff

from msifs.base.kernel import kernel

HUGE_PIXELS = 2**23
_BLOCK = 2**20
_LZW_CODES = 4864  # libtiff takes no more between two clear codes
_PIXEL_TAGS = (
    tiff.IMAGEWIDTH,
    tiff.BITSPERSAMPLE,
    tiff.PHOTOMETRIC_INTERPRETATION,
    tiff.SAMPLESPERPIXEL,
    tiff.PLANAR_CONFIGURATION,
    tiff.PREDICTOR,
    tiff.COLORMAP,
    tiff.EXTRASAMPLES,
    tiff.SAMPLEFORMAT,
)

Strip = tuple[int, int, int, int]  # top, bottom, offset, bytes


def stream_if_huge(image: Any, file: IO[bytes]) -> None:
    """Decode huge strips of the usual kinds into the picture. Anything else is left for its `load`."""
    tags, compression = image.tag_v2, image.info["compression"]
    rows = min(tags.get(tiff.ROWSPERSTRIP, image.height), image.height)
    if rows * image.width < HUGE_PIXELS or tiff.TILEWIDTH in tags or tags.get(tiff.FILLORDER, 1) != 1:
        return
    spans = [(top, min(image.height, top + rows)) for top in range(0, image.height, rows)]
    planes = tags.get(tiff.SAMPLESPERPIXEL, 1) if tags.get(tiff.PLANAR_CONFIGURATION) == 2 else 1
    offsets, sizes = tags.get(tiff.STRIPOFFSETS, ()), tags.get(tiff.STRIPBYTECOUNTS, ())
    if not len(offsets) == len(sizes) == len(spans) * planes or not all(sizes):
        return
    strips = [(*span, offset, size) for span, offset, size in zip(spans * planes, offsets, sizes, strict=True)]
    if max(offset + size for *_, offset, size in strips) > file.seek(0, io.SEEK_END):
        raise OSError("image file is truncated")
    if compression == "jpeg" and planes == 1:
        _as_jpeg(image, file, strips)
    elif tags.get(tiff.PHOTOMETRIC_INTERPRETATION) != 6:  # subsampled colours are not stored line by line
        file.seek(offsets[0])
        if compression in ("tiff_adobe_deflate", "tiff_deflate"):
            unpack = _inflate
        elif compression == "tiff_lzw" and file.read(1) == b"\x80":  # an obsolete kind has its bits reversed
            unpack = _lzw
        else:
            return
        for n, span in enumerate(spans):
            _paste(image, *span, [unpack(_blocks(file, *strip[2:])) for strip in strips[n :: len(spans)]])
        image.tile = []


def _as_jpeg(image: Any, file: IO[bytes], strips: list[Strip]) -> None:
    """Have `load` use Pillow's own JPEG decoder, which works line by line."""
    colours = {1: "L", 2: "RGB", 5: "CMYK", 6: "YCbCr"}.get(image.tag_v2.get(tiff.PHOTOMETRIC_INTERPRETATION))
    if colours is None or image.mode != colours.replace("YCbCr", "RGB"):
        return
    for top, bottom, offset, _ in strips:
        file.seek(offset)
        header = Image.open(io.BytesIO(file.read(_BLOCK)), formats=["JPEG"])
        if (header.mode, header.size) != (image.mode, (image.width, bottom - top)):  # the decoder does not check
            return
    image.tile = [
        image.tile[0]._make(("jpeg", (0, top, image.width, bottom), offset, (image.mode, colours)))
        for top, bottom, offset, _ in strips
    ]
    image.fp, image.use_load_libtiff, image.tile_prefix = file, False, image.tag_v2.get(tiff.JPEGTABLES, b"")


def _paste(image: Any, start: int, stop: int, planes: list[Iterator[bytes]]) -> None:
    bits = image.tag_v2.get(tiff.BITSPERSAMPLE, (1,))[0] * image.tag_v2.get(tiff.SAMPLESPERPIXEL, 1) // len(planes)
    line = (image.width * bits + 7) // 8
    step, buffers = max(1, _BLOCK // line), [bytearray() for _ in planes]
    for top in range(start, stop, step):
        lines, strips = min(step, stop - top), []
        for plane, buffer in zip(planes, buffers, strict=True):
            while len(buffer) < lines * line:
                if (more := next(plane, None)) is None:
                    raise OSError("a strip is damaged or ends early")
                buffer += more
            strips.append(zlib.compress(buffer[: lines * line], 0))
            del buffer[: lines * line]
        image.im.paste(_small_tiff(image.tag_v2, lines, strips).im, (0, top, image.width, top + lines))
    for plane in planes:
        next(plane, None)  # reaches the checksum


def _small_tiff(like: Any, lines: int, strips: list[bytes]) -> Image.Image:
    """Deflated strips as a file of their own, so that libtiff still undoes the predictor and orders the bytes."""
    tags = tiff.ImageFileDirectory_v2(prefix=like.prefix)
    tags.update({tag: like[tag] for tag in _PIXEL_TAGS if tag in like})
    tags[tiff.IMAGELENGTH] = tags[tiff.ROWSPERSTRIP] = lines
    tags[tiff.COMPRESSION] = tiff.COMPRESSION_INFO_REV["tiff_adobe_deflate"]
    tags[tiff.STRIPBYTECOUNTS] = sizes = tuple(map(len, strips))
    tags[tiff.STRIPOFFSETS] = (0, *accumulate(sizes[:-1]))  # counted from the end of the tags
    header = like.prefix + struct.pack("<HI" if like.prefix == tiff.II else ">HI", 42, 8)
    image = Image.open(io.BytesIO(b"".join([header, tags.tobytes(8), *strips])), formats=["TIFF"])
    image.load()
    return image


def _blocks(file: IO[bytes], offset: int, size: int) -> Iterator[bytes]:
    for done in range(0, size, _BLOCK):
        file.seek(offset + done)
        yield file.read(min(_BLOCK, size - done))


def _inflate(blocks: Iterator[bytes]) -> Iterator[bytes]:
    stream = zlib.decompressobj()
    for block in blocks:
        while not stream.eof and (out := stream.decompress(block, _BLOCK)):
            yield out
            block = stream.unconsumed_tail


def _lzw(blocks: Iterator[bytes]) -> Iterator[bytes]:
    out, data, bit = np.empty(_LZW_CODES * (_LZW_CODES + 1) // 2, np.uint8), b"", 0
    while bit >= 0:
        while len(data) - bit // 8 < 2 * _LZW_CODES and (block := next(blocks, b"")):
            data, bit = data[bit // 8 :] + block, bit % 8
        bit, size = _lzw_run(np.frombuffer(data, np.uint8), bit, out)
        yield out[:size].tobytes()


@kernel
def _lzw_run(data: np.ndarray, bit: int, out: np.ndarray) -> tuple[int, int]:
    """Decode up to a clear code. Returns the bit after it, or -1 at the end or at damage, and the bytes written."""
    starts, size = np.empty(_LZW_CODES, np.int64), 0
    for n in range(_LZW_CODES):
        width = 9 if n < 254 else 10 if n < 766 else 11 if n < 1790 else 12
        if bit + width > 8 * len(data):
            break
        window = 0
        for at in range(bit // 8, bit // 8 + 3):
            window = window << 8 | (data[at] if at < len(data) else 0)
        code = window >> (24 - width - bit % 8) & ((1 << width) - 1)
        bit, starts[n] = bit + width, size
        if code < 256:
            out[size] = code
            size += 1
        elif code == 256:
            return bit, size
        elif 258 <= code < 258 + n:  # what an earlier code gave, and the byte after it
            for at in range(starts[code - 258], starts[code - 257] + 1):
                out[size] = out[at]
                size += 1
        else:
            break
    return -1, size
