"""Decompression that never gives more or fewer bytes than were declared. Failures are `Damage`."""

import lzma
import threading

import zstandard
from isal import isal_zlib as zlib  # twice as fast

_local = threading.local()


class Damage(Exception):
    """A block is not what it should be. The reader adds which file and spectrum."""


def zstd(data: bytes | memoryview, size: int) -> bytes:
    if not hasattr(_local, "zstd"):
        _local.zstd = zstandard.ZstdDecompressor().decompress
    try:
        stated = zstandard.frame_content_size(data)
        if stated not in (-1, size):
            raise Damage(f"it inflates to {stated:,} bytes, not the declared {size:,}")
        return _sized(_local.zstd(data, size + 1), size)
    except zstandard.ZstdError as error:
        raise Damage(f"it cannot be decompressed ({error})") from None


def deflate(data: bytes | memoryview, size: int, or_less: bool = False) -> bytes:
    stream = zlib.decompressobj()
    try:
        result = stream.decompress(data, size + 1)
        _sized(result, min(size, len(result)) if or_less else size)
    except zlib.error as error:  # type: ignore[misc]
        raise Damage(f"it cannot be decompressed ({error})") from None
    if len(data) and not stream.eof:
        raise Damage("its zlib stream is cut off")
    return result


def xz(data: bytes | memoryview, size: int) -> bytes:
    stream = lzma.LZMADecompressor(memlimit=1 << 28)
    try:
        result = _sized(stream.decompress(data, size + 1), size)
    except lzma.LZMAError as error:
        raise Damage(f"it cannot be decompressed ({error})") from None
    if not stream.eof:
        raise Damage("its xz stream is cut off")
    return result


def _sized(data: bytes, size: int) -> bytes:
    if len(data) != size:
        found = "more than" if len(data) > size else f"{len(data):,} bytes, not"
        raise Damage(f"it inflates to {found} the declared {size:,} bytes")
    return data
