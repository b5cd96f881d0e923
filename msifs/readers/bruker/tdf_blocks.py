"""The detector events in one frame's block of a TDF file. Anything unexpected is `Damage`."""

import numpy as np
from numpy import uint64 as u64

from msifs.base import limits
from msifs.base.kernel import Number, kernel
from msifs.readers.bruker.tims_blocks import HEADER, words
from msifs.readers.inflate import Damage, zstd

Arrays = list[np.ndarray]  # scans, digitizer steps and counts


def unpack(block: memoryview, peaks: int, compression: int, samples: int, steps: range, out: Arrays) -> tuple[int, int]:
    """Write the events with these steps to the start of `out`. Returns their number, and the total of all events."""
    length, scans = HEADER.unpack_from(block)
    if length == 8 and peaks == 0:
        return 0, 0
    if not 0 < scans <= limits.MOBILITY_SCANS:
        raise Damage(f"it states {scans:,} scans")
    kept = -1
    if compression == 2:
        data = words(zstd(block[8:length], 4 * (scans + 2 * peaks)))
        if data[0] == scans:
            kept, total, highest = _unpack_deltas(data, scans, steps.start, len(steps), *out)
    elif 12 + 4 * scans <= length:
        bounds = np.frombuffer(block, "<u4", scans + 1, 8).astype(np.int64)
        data = np.frombuffer(block, np.uint8, length).copy()
        kept, total, highest = _unpack_lzf(data, bounds, peaks, steps.start, len(steps), *out)
    if kept < 0:
        raise Damage(f"its scans do not hold the declared {peaks:,} points")
    if highest > samples:
        raise Damage("a point lies outside the digitizer's range")
    return kept, total


@kernel
def _unpack_deltas(
    data: np.ndarray, scans: int, first: int, width: int, scan: np.ndarray, step: np.ndarray, count: np.ndarray
) -> tuple[Number, Number, Number]:
    """The events kept, or -1; the total; and the highest step, in which one below 0 counts as vast."""
    pairs, at, kept, total, highest = data[scans:], u64(0), u64(0), u64(0), u64(0)
    for number in range(scans):
        stop = at + u64(data[number + 1] & 0xFFFFFFFE) if number + 1 < scans else u64(len(pairs))
        if stop > len(pairs):
            return -1, 0, u64(0)
        if at == stop:
            continue
        highest = max(highest, u64(pairs[at]) - u64(1))
        beyond = u64(-1 - first)
        while at < stop:
            beyond += pairs[at]
            total += pairs[at + u64(1)]
            if beyond < u64(width):
                scan[kept], step[kept], count[kept] = number, beyond + u64(first), pairs[at + u64(1)]
                kept += u64(1)
            at += u64(2)
        highest = max(highest, beyond + u64(first))
    return np.int64(kept), np.int64(total), highest


@kernel
def _unpack_lzf(
    block: np.ndarray,
    bounds: np.ndarray,
    peaks: int,
    first: int,
    width: int,
    scan: np.ndarray,
    step: np.ndarray,
    count: np.ndarray,
) -> tuple[Number, Number, Number]:
    scratch = np.empty(8 * peaks + 4096, np.uint8)
    seen = kept = total = highest = 0
    for number in range(len(bounds) - 1):
        if not bounds[number] <= bounds[number + 1] <= len(block):
            return -1, 0, 0
        size = _inflate_lzf(block[bounds[number] : bounds[number + 1]], scratch)
        if size < 0 or size % 4:
            return -1, 0, 0
        cursor = 0
        for value in scratch[:size].view(np.int32):
            if value > 0:
                if seen == peaks:
                    return -1, 0, 0
                seen, total, highest = seen + 1, total + value, max(highest, cursor)
                if first <= cursor < first + width:
                    scan[kept], step[kept], count[kept] = number, cursor, value
                    kept += 1
            cursor += 1 if value >= 0 else -int(np.int64(value))
    return kept if seen == peaks else -1, total, highest


@kernel
def _inflate_lzf(data: np.ndarray, out: np.ndarray) -> Number:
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
