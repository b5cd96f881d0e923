"""One frame's block of a timsTOF binary file, decoded. Anything unexpected is `Damage`."""

import struct

import numpy as np

from msifs.base import limits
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
    return _words(zstd(block[8 + line : length], 4 * samples))


def events(block: memoryview, peaks: int, compression: int) -> np.ndarray:
    """Rows of scan, index and stored intensity."""
    length, scans = HEADER.unpack_from(block)
    result = np.empty((3, peaks), np.int64)
    if length == 8 and peaks == 0:
        return result
    if not 0 < scans <= limits.MOBILITY_SCANS:
        raise Damage(f"it states {scans:,} scans")
    if compression == 2:
        words = _words(zstd(block[8:length], 4 * (scans + 2 * peaks)))
        intact = words[0] == scans and _unpack_deltas(words, scans, result)
    elif 12 + 4 * scans > length:
        intact = False
    else:
        bounds = np.frombuffer(block, "<u4", scans + 1, 8).astype(np.int64)
        scratch = np.empty(8 * peaks + 4096, np.uint8)
        intact = _unpack_lzf(np.frombuffer(block, np.uint8, length).copy(), bounds, scratch, result)
    if not intact:
        raise Damage(f"its scans do not hold the declared {peaks:,} points")
    return result


def _words(shuffled: bytes) -> np.ndarray:
    return _unshuffle(np.frombuffer(shuffled, np.uint8))


@kernel
def _unshuffle(data: np.ndarray) -> np.ndarray:
    n = len(data) // 4
    words = np.empty(n, np.uint32)
    a, b, c, d = data[:n], data[n : 2 * n], data[2 * n : 3 * n], data[3 * n :]
    for i in range(n):
        words[i] = np.uint32(a[i]) | np.uint32(b[i]) << 8 | np.uint32(c[i]) << 16 | np.uint32(d[i]) << 24
    return words


@kernel
def _unpack_deltas(words: np.ndarray, scans: int, out: np.ndarray) -> bool:
    point, peaks = 0, out.shape[1]
    for scan in range(scans):
        stop = point + np.int64(words[scan + 1]) // 2 if scan + 1 < scans else peaks
        if stop > peaks:
            return False
        index = np.int64(-1)
        while point < stop:
            index += np.int64(words[scans + 2 * point])
            out[0, point], out[1, point], out[2, point] = scan, index, words[scans + 2 * point + 1]
            point += 1
    return True


@kernel
def _unpack_lzf(block: np.ndarray, bounds: np.ndarray, scratch: np.ndarray, out: np.ndarray) -> bool:
    point = 0
    for scan in range(len(bounds) - 1):
        if not bounds[scan] <= bounds[scan + 1] <= len(block):
            return False
        size = _inflate_lzf(block[bounds[scan] : bounds[scan + 1]], scratch)
        if size < 0 or size % 4:
            return False
        cursor = np.int64(0)
        for value in scratch[:size].view(np.int32):
            if value > 0:
                if point == out.shape[1]:
                    return False
                out[0, point], out[1, point], out[2, point] = scan, cursor, value
                point += 1
            cursor += 1 if value >= 0 else -np.int64(value)
    return point == out.shape[1]


@kernel
def _inflate_lzf(data: np.ndarray, out: np.ndarray) -> int:
    """The bytes written, or -1."""
    at = size = 0
    while at < len(data):
        control = np.int64(data[at])
        at += 1
        if control < 32:
            if at + control >= len(data) or size + control >= len(out):
                return -1
            for _ in range(control + 1):
                out[size] = data[at]
                at, size = at + 1, size + 1
            continue
        count = control >> 5
        if count == 7 and at < len(data):
            count, at = count + np.int64(data[at]), at + 1
        if at >= len(data):
            return -1
        distance, at = ((control & 31) << 8) + np.int64(data[at]) + 1, at + 1
        if distance > size or size + count + 2 > len(out):
            return -1
        for _ in range(count + 2):
            out[size] = out[size - distance]
            size += 1
    return size


@kernel
def sum_scans(index: np.ndarray, intensity: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct indices, ascending, and their sums. `totals` has a zero for every index, and is left so."""
    seen = np.zeros(len(totals) // 8 + 1, np.uint8)
    for i in range(len(index)):
        totals[index[i]] += intensity[i]
        seen[index[i] >> 3] |= 1 << (index[i] & 7)
    distinct, sums, count = np.empty(len(index)), np.empty(len(index)), 0
    for byte in range(len(seen)):
        for bit in range(8 if seen[byte] else 0):
            if seen[byte] >> bit & 1:
                distinct[count], sums[count] = 8 * byte + bit, totals[8 * byte + bit]
                totals[8 * byte + bit] = 0
                count += 1
    return distinct[:count], sums[:count]
