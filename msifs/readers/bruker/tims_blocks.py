"""The header of a timsTOF frame's block, and the spectra in that of a TSF file. Anything unexpected is `Damage`."""

import struct

import numpy as np

from msifs.base.kernel import kernel
from msifs.readers.inflate import Damage, zstd

HEADER = struct.Struct("<II")  # the block's length, and the line spectrum's length (TSF) or the scan count (TDF)


def line_spectrum(block: memoryview, peaks: int, has_widths: bool) -> tuple[np.ndarray, np.ndarray]:
    """Fractional indices and intensities."""
    length, line = HEADER.unpack_from(block)
    if 8 + line > length or (line == 0 and peaks):
        raise Damage("its header does not fit its peak count")
    data = zstd(block[8 : 8 + line], peaks * (16 if has_widths else 12)) if line else b""
    return np.frombuffer(data, "<f8", peaks), np.frombuffer(data, "<f4", peaks, 8 * peaks)


def profile_spectrum(block: memoryview, samples: int) -> np.ndarray:
    length, line = HEADER.unpack_from(block)
    if 8 + line >= length:
        raise Damage("it has no profile spectrum")
    return words(zstd(block[8 + line : length], 4 * samples))


def words(shuffled: bytes) -> np.ndarray:
    out = np.empty(len(shuffled) // 4, np.uint32)
    _unshuffle(np.frombuffer(shuffled, np.uint8), out)
    return out


@kernel
def _unshuffle(data: np.ndarray, out: np.ndarray) -> None:
    n = len(out)
    a, b, c, d = data[:n], data[n : 2 * n], data[2 * n : 3 * n], data[3 * n :]
    for i in range(n):
        out[i] = np.uint32(a[i]) | np.uint32(b[i]) << 8 | np.uint32(c[i]) << 16 | np.uint32(d[i]) << 24
