"""Points to pieces and back, bit for bit.

A piece starts with a word that has its length in words and its number of points. Bit streams follow, each after its
own few settings: the places, the values, and the columns that are left, at a fixed width. A place joins a point's
spectrum, its scan and the top of its key into one rising number, whose gaps get an exponential Golomb code.
Whole values get that code too. Unlike zstd, all this needs no call from Python for each piece.
"""

from typing import NamedTuple

import numpy as np

from msifs.base.kernel import Number, kernel, leading_zeros, trailing_zeros
from msifs.engine.index.cells import Cells

u64 = np.uint64
_ZERO, _ONE, _ALL = u64(0), u64(1), u64(2**64 - 1)
_KEY, _LANE, _VALUE, _EXTRA = range(4)  # a record's words; the lane is spectrum << 16 | scan
_KEY_TOP_BITS = 20


class Columns(NamedTuple):
    """Points as unsigned numbers, whatever they mean.

    For packing, keys must rise within each scan, and scans within each spectrum.
    """

    offsets: np.ndarray
    key: np.ndarray  # uint32 or uint64; it rises with m/z
    value: np.ndarray  # uint32 or float64
    scan: np.ndarray = np.empty(0, np.uint16)  # or none at all
    extra: np.ndarray = np.empty((0, 0), np.uint64)  # [column, point]


class Pieces(NamedTuple):
    words: np.ndarray
    starts: np.ndarray  # of each cell's piece, and the end


def pack(columns: Columns, cells: Cells) -> Pieces:
    offsets, key, value, scan, extra = columns
    if value.dtype.kind == "f":
        whole = np.empty(len(value), np.uint32)
        value = whole if _as_whole(value, whole) else value.view(u64)
    narrow = key.dtype == value.dtype == np.uint32 and not len(extra) and len(offsets) <= 2**16
    records = np.empty((len(key), _EXTRA + len(extra)), np.uint32 if narrow else u64)
    bounds = _sort(offsets, key, value, scan, extra, u64(cells.origin), u64(cells.shift), cells.of_slot, records)
    starts = np.empty(len(cells) + 1, np.int64)
    words = np.empty(len(key) * (5 + len(extra)) + len(cells) * (16 + 2 * len(extra)), u64)
    _encode(records, bounds, int(np.diff(bounds).max()), value.dtype == np.uint32, words, starts)
    return Pieces(words[: starts[-1]].copy(), starts)


def join(blocks: list[Pieces], seeds: np.ndarray) -> Pieces:
    """The strips of a segment. Each one's checksum starts from its seed."""
    sizes = np.array([np.diff(each.starts) for each in blocks])
    starts = np.append(0, np.cumsum(sizes.sum(axis=0) + 1))
    words, cursors = np.empty(starts[-1], u64), starts[:-1].copy()
    for each in blocks:
        _append(each.words, each.starts, words, cursors)
    words[cursors] = _checksums(words, starts, seeds)
    return Pieces(words, starts)


def damaged(words: np.ndarray, starts: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """The strips whose checksum is wrong. No other function may see these."""
    return np.flatnonzero(_checksums(words, starts, seeds) != words[starts[1:] - 1])


def unpack(
    words: np.ndarray, pieces: np.ndarray, bases: np.ndarray, spectra: int, keys: tuple[int, int], like: Columns
) -> Columns:
    """The points with these keys, by spectrum and then in the order of pieces. `words` ends with a word to spare.

    `bases` has the first spectrum of each piece's block, and `like` the types and columns that were packed.
    """
    records = np.empty((int((words[pieces] >> u64(32)).sum()), _EXTRA + len(like.extra)), u64)
    offsets = np.zeros(spectra + 2, np.int64)
    floats = like.value.dtype.kind == "f"
    count = _decode(words, pieces, bases, floats, u64(keys[0]), u64(keys[1]), records, offsets)
    key, value = np.empty(count, like.key.dtype), np.empty(count, u64 if floats else np.uint32)
    scan, extra = np.empty(count if len(like.scan) else 0, np.uint16), np.empty((len(like.extra), count), u64)
    _group(records, u64(keys[0]), u64(keys[1]), offsets, key, value, scan, extra)
    return Columns(offsets[:-1], key, value.view(like.value.dtype), scan, extra)


@kernel
def _as_whole(values: np.ndarray, out: np.ndarray) -> bool:
    bits, exact = values.view(np.int64), True
    for i in range(len(values)):
        out[i] = np.int32(values[i] if 0 <= values[i] < 2**31 else 0)
        exact &= (out[i] == values[i]) & (bits[i] >= 0)
    return exact


@kernel
def _sort(
    offsets: np.ndarray,
    key: np.ndarray,
    value: np.ndarray,
    scan: np.ndarray,
    extra: np.ndarray,
    origin: Number,
    shift: Number,
    of_slot: np.ndarray,
    records: np.ndarray,
) -> np.ndarray:
    """A stable counting sort by cell. Returns where the cells start."""
    cell, top = np.empty(len(key), np.uint16), u64(len(of_slot) - 1)
    bounds = np.zeros(of_slot[-1] + 3, u64)
    for i in range(len(key)):
        slot = min(min((u64(key[i]) - origin) >> shift, top) + _ONE, top) if key[i] >= origin else _ZERO
        cell[i] = of_slot[slot]
        bounds[u64(cell[i] + 2)] += _ONE
    for i in range(1, len(bounds)):
        bounds[i] += bounds[i - 1]
    cursors = bounds[1:]
    for spectrum in range(len(offsets) - 1):
        for i in range(u64(offsets[spectrum]), u64(offsets[spectrum + 1])):
            at = cursors[cell[i]]
            cursors[cell[i]] = at + _ONE
            records[at, _KEY], records[at, _VALUE] = key[i], value[i]
            records[at, _LANE] = spectrum << 16 | (scan[i] if len(scan) else 0)
            for column in range(len(extra)):
                records[at, _EXTRA + column] = extra[column, i]
    return bounds[:-1]


@kernel
def _bits(value: Number) -> Number:
    return u64(64) - leading_zeros(u64(value))


@kernel
def _mask(bits: Number) -> Number:
    return _ALL >> (u64(64) - bits) if bits else _ZERO


@kernel
def _put(words: np.ndarray, at: Number, value: Number, bits: Number) -> Number:
    """Write at a bit position, and return the next. All bits above it are 0, before and after."""
    word, used = at >> u64(6), at & u64(63)
    words[word] |= u64(value) << used
    words[word + _ONE] = u64(value) >> _ONE >> (u64(63) - used)
    return at + u64(bits)


@kernel
def _peek(words: np.ndarray, at: Number) -> Number:
    word, used = at >> u64(6), at & u64(63)
    return words[word] >> used | words[word + _ONE] << _ONE << (u64(63) - used)


@kernel
def _take(words: np.ndarray, at: Number, bits: Number) -> tuple[Number, Number]:
    return _peek(words, at) & _mask(u64(bits)), at + u64(bits)


@kernel
def _put_number(words: np.ndarray, at: Number, value: Number) -> Number:
    return _put(words, _put(words, at, _bits(value), 7), value, _bits(value))


@kernel
def _take_number(words: np.ndarray, at: Number) -> tuple[Number, Number]:
    bits, at = _take(words, at, 7)
    return _take(words, at, bits)


@kernel
def _put_golomb(words: np.ndarray, at: Number, values: np.ndarray) -> Number:
    """Values below 2 ** 62: first all lengths in unary, then all digits, so that neither waits for the other."""
    total, some = _ZERO, values[:: 1 + len(values) // 32]
    for value in some:
        total += _bits(value)
    least = u64(max(0.0, total / len(some) - 0.4))
    at = _put(words, at, least, 6)
    # The word in the making stays in a register, which is twice as fast as `_put`.
    word, used, bits = at >> u64(6), at & u64(63), words[at >> u64(6)]
    for i in range(len(values)):
        used += u64(63) - leading_zeros((values[i] >> least) + _ONE)
        if used >= u64(64):
            words[word], word, used, bits = bits, word + _ONE, used - u64(64), _ZERO
        bits |= _ONE << used
        used += _ONE
    if used == u64(64):
        words[word], word, used, bits = bits, word + _ONE, _ZERO, _ZERO
    for i in range(len(values)):
        raised = values[i] + (_ONE << least)
        digits = u64(63) - leading_zeros(raised)
        raised ^= _ONE << digits
        words[word] = bits = bits | raised << used
        used += digits
        bits = raised >> (digits - (used & u64(63))) if used >= u64(64) else bits
        word, used = word + (used >> u64(6)), used & u64(63)
    words[word] = bits
    return word << u64(6) | used


@kernel
def _take_golomb(words: np.ndarray, at: Number, values: np.ndarray) -> Number:
    least, at = _take(words, at, 6)
    start, ones = at, _peek(words, at)
    for i in range(len(values)):
        while not ones:
            start += u64(64)
            ones = _peek(words, start)
        found = start + trailing_zeros(ones)
        ones &= ones - _ONE
        values[i], at = found - at + least, found + _ONE
    for i in range(len(values)):
        top = _ONE << values[i]
        values[i], at = (_peek(words, at) & (top - _ONE)) + top - (_ONE << least), at + values[i]
    return at


@kernel
def _frame(values: np.ndarray) -> tuple[Number, Number, Number]:
    """The least value, the low bits in which all agree, and the bits of a difference above those."""
    least, most, differing = values[0], values[0], _ZERO
    for i in range(len(values)):
        least, most, differing = min(least, values[i]), max(most, values[i]), differing | values[i] ^ values[0]
    shift = trailing_zeros(differing) & u64(63)
    return u64(least), shift, _bits((u64(most) - least) >> shift)


@kernel
def _put_frame(words: np.ndarray, at: Number, least: Number, shift: Number, bits: Number) -> Number:
    return _put(words, _put(words, _put_number(words, at, least), shift, 6), bits, 7)


@kernel
def _take_frame(words: np.ndarray, at: Number) -> tuple[Number, Number, Number, Number]:
    least, at = _take_number(words, at)
    shift, at = _take(words, at, 6)
    bits, at = _take(words, at, 7)
    return least, shift, bits, at


@kernel
def _encode(
    records: np.ndarray, bounds: np.ndarray, most: int, whole: bool, words: np.ndarray, starts: np.ndarray
) -> None:
    """`most` is the size of the fullest cell."""
    columns, scratch, starts[0] = np.empty((records.shape[1], most), records.dtype), np.empty(most, u64), 0
    for cell in range(len(starts) - 1):
        points, start = records[bounds[cell] : bounds[cell + 1]], starts[cell]
        at, count, words[start + 1] = u64(64 * (start + 1)), len(points), 0
        if count:
            for i in range(count):  # loops over plain arrays are vectorized
                columns[_KEY, i], columns[_LANE, i] = points[i, _KEY], points[i, _LANE]
                columns[_VALUE, i] = points[i, _VALUE]
            for column in range(_EXTRA, points.shape[1]):
                for i in range(count):
                    columns[column, i] = points[i, column]
            numbers = scratch[:count]
            at = _put(words, _put_places(words, at, columns[_KEY][:count], columns[_LANE][:count], numbers), whole, 1)
            for column in range(_VALUE, points.shape[1]):
                values = columns[column][:count]
                least, shift, bits = _frame(values)
                at = _put_frame(words, at, least, shift, bits)
                for i in range(count):
                    numbers[i] = (values[i] - least) >> shift
                if whole and column == _VALUE:
                    at = _put_golomb(words, at, numbers)
                    continue
                for i in range(count):
                    at = _put(words, at, numbers[i], bits)
        starts[cell + 1] = (at + u64(63)) >> u64(6)
        words[start] = count << 32 | starts[cell + 1] - start


@kernel
def _put_places(words: np.ndarray, at: Number, key: np.ndarray, lane: np.ndarray, gaps: np.ndarray) -> Number:
    least, shift, bits = _frame(key)
    low_bits, first_scan, last_scan = bits - min(bits, u64(_KEY_TOP_BITS)), np.uint16(0xFFFF), np.uint16(0)
    for i in range(len(key)):
        first_scan, last_scan = min(first_scan, np.uint16(lane[i])), max(last_scan, np.uint16(lane[i]))
    scan_bits, previous = _bits(last_scan - first_scan), _ZERO
    for i in range(len(key)):
        joined = (u64(lane[i]) >> u64(16) << scan_bits) + u64(np.uint16(lane[i])) - u64(first_scan)
        place = joined << (bits - low_bits) | (key[i] - least) >> (shift + low_bits)
        gaps[i], previous = place - previous, place
    at = _put(words, _put_number(words, _put_frame(words, at, least, shift, bits), first_scan), scan_bits, 5)
    at = _put_golomb(words, at, gaps)
    for i in range(len(key) if low_bits else 0):
        at = _put(words, at, (key[i] - least) >> shift & _mask(low_bits), low_bits)
    return at


@kernel
def _take_places(words: np.ndarray, at: Number, base: Number, points: np.ndarray, gaps: np.ndarray) -> Number:
    least, shift, bits, at = _take_frame(words, at)
    first_scan, at = _take_number(words, at)
    scan_bits, at = _take(words, at, 5)
    at = _take_golomb(words, at, gaps)
    top_bits, place = min(bits, u64(_KEY_TOP_BITS)), _ZERO
    low_bits, top_mask, scan_mask = bits - top_bits, _mask(top_bits), _mask(scan_bits)
    for i in range(len(points)):
        place += gaps[i]
        lane = place >> top_bits
        points[i, _KEY] = least + ((place & top_mask) << low_bits << shift)
        points[i, _LANE] = ((lane >> scan_bits) + base) << u64(16) | (lane & scan_mask) + first_scan
    for i in range(len(points) if low_bits else 0):
        low, at = _take(words, at, low_bits)
        points[i, _KEY] += low << shift
    return at


@kernel
def _decode(
    words: np.ndarray,
    pieces: np.ndarray,
    bases: np.ndarray,
    floats: bool,
    lowest: Number,
    highest: Number,
    records: np.ndarray,
    counts: np.ndarray,
) -> Number:
    """Fill `records`, and count the wanted ones of spectrum i in `counts[i + 2]`. Returns their number."""
    scratch, done, wanted = np.empty(len(records), u64), 0, 0
    for piece in range(len(pieces)):
        count: Number = np.int64(words[pieces[piece]] >> u64(32))
        if not count:
            continue
        points, numbers = records[done : done + count], scratch[:count]
        done += count
        at = _take_places(words, u64(64 * (pieces[piece] + 1)), u64(bases[piece]), points, numbers)
        whole, at = _take(words, at, 1)
        for column in range(_VALUE, points.shape[1]):
            least, shift, bits, at = _take_frame(words, at)
            if whole and column == _VALUE:
                at = _take_golomb(words, at, numbers)
            else:
                for i in range(count):
                    numbers[i], at = _take(words, at, bits)
            for i in range(count):
                points[i, column] = least + (numbers[i] << shift)
        for i in range(count if whole and floats else 0):
            points[i, _VALUE] = np.float64(np.int64(points[i, _VALUE])).view(u64)
        for i in range(count):
            inside = points[i, _KEY] - lowest <= highest - lowest
            counts[(points[i, _LANE] >> u64(16)) + u64(2)] += inside
            wanted += inside
    return wanted


@kernel
def _group(
    records: np.ndarray,
    lowest: Number,
    highest: Number,
    counts: np.ndarray,
    key: np.ndarray,
    value: np.ndarray,
    scan: np.ndarray,
    extra: np.ndarray,
) -> None:
    """A stable counting sort by spectrum, which turns the counts into offsets."""
    for spectrum in range(2, len(counts)):
        counts[spectrum] += counts[spectrum - 1]
    for i in range(len(records)):
        if records[i, _KEY] - lowest <= highest - lowest:
            cursor = (records[i, _LANE] >> u64(16)) + _ONE
            at = u64(counts[cursor])
            counts[cursor] += 1
            key[at], value[at] = records[i, _KEY], records[i, _VALUE]
            if len(scan):
                scan[at] = records[i, _LANE] & u64(0xFFFF)
            for column in range(len(extra)):
                extra[column, at] = records[i, _EXTRA + column]


@kernel
def _append(words: np.ndarray, starts: np.ndarray, out: np.ndarray, cursors: np.ndarray) -> None:
    for cell in range(len(cursors)):
        piece, room = words[starts[cell] : starts[cell + 1]], out[cursors[cell] :]
        for i in range(len(piece)):
            room[i] = piece[i]
        cursors[cell] += len(piece)


@kernel
def _checksums(words: np.ndarray, starts: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """Of each strip without its last word. Every step can be undone, so a change in one word always shows."""
    sums = np.empty(len(starts) - 1, u64)
    for strip in range(len(sums)):
        total = seeds[strip]
        for word in words[starts[strip] : starts[strip + 1] - 1]:
            total = (total ^ word) * u64(0x9E3779B97F4A7C15)
            total ^= total >> u64(29)
        sums[strip] = total
    return sums


@kernel
def find_pieces(words: np.ndarray, starts: np.ndarray, most_blocks: int) -> np.ndarray:
    """Where the pieces of some strips start."""
    pieces, count = np.empty((len(starts) - 1) * most_blocks, np.int64), 0
    for strip in range(len(starts) - 1):
        at = starts[strip]
        while at < starts[strip + 1] - 1:
            pieces[count], count = at, count + 1
            at += np.int64(words[at] & u64(0xFFFFFFFF))
    return pieces[:count]
