"""Where one kind of array lies in the .ibd and how it is encoded, checked for every spectrum at open."""

from pathlib import Path

import numpy as np

from msifs.base import limits
from msifs.base.errors import SourceError
from msifs.base.positional import PositionalFile
from msifs.base.ragged import joined, offsets_of
from msifs.readers import inflate
from msifs.readers.imzml.document import Document
from msifs.readers.imzml.terms import DTYPES, Packing

_WIDTHS = np.array([np.dtype(dtype).itemsize for dtype in DTYPES])
_LABELS = {"mz": "m/z", "intensity": "intensity", "mobility": "mobility"}


class Arrays:
    def __init__(self, document: Document, kind: str, path: Path, binary: PositionalFile) -> None:
        self.label, self._path, self._binary = _LABELS[kind], path, binary
        self.damaged: dict[int, str] = {}
        self.warnings: list[str] = []
        offset, length, size, types, compression = (
            document.column(f"{kind}_{field}") for field in ("offset", "length", "bytes", "types", "compression")
        )
        if (compression == Packing.REFUSED).any():
            names = ", ".join(document.noted("compression"))
            raise SourceError(
                f"{path}: the {self.label} arrays use {names}, which msifs cannot read; export the data again with "
                "zlib or without compression"
            )
        self._packing = np.nan_to_num(compression).astype(np.int8)
        self.packed = self._packing != Packing.PLAIN
        others = "".join(f", but a {name}" for name in document.noted("array")[:1])
        self._damage(np.isnan(types), f"it has no {self.label} array{others}")
        self._damage(~_whole(length) | (length < 0), f"its {self.label} array has no usable length")
        self._damage(
            length > limits.POINTS_PER_SPECTRUM, f"it has more than the limit of {limits.POINTS_PER_SPECTRUM:,} points"
        )
        filled = length > 0
        self._damage(
            filled & ~_whole(offset), f"its {self.label} array has no usable offset (missing, NA or not whole)"
        )
        no_size = ~_whole(size) | (size <= 0)
        self._damage(filled & self.packed & no_size, f"its compressed {self.label} array has no encoded length")
        filled[list(self.damaged)] = False

        self.length = np.where(filled, length, 0).astype(np.int64)
        self.offset = self._unwrapped(np.where(filled, offset, 0).astype(np.int64), filled)
        size = np.where(filled & ~no_size, size, 0).astype(np.int64)
        self.dtype = self._settle_types(np.where(filled, types, 0).astype(np.int64), size, filled)
        self.size = np.where(self.packed, size, self.length * _WIDTHS[self.dtype])
        self._damage(filled & (self.offset < 16), f"its {self.label} array starts before the .ibd's data")
        end = self.offset + self.size
        self._damage(
            end > binary.size,
            f"{binary.path.name} is cut short: it has {binary.size:,} bytes, and the arrays reach byte {end.max():,}",
        )

    @property
    def shared(self) -> bool:
        columns = (self.offset, self.length, self.dtype, self._packing)
        return not self.damaged and all((column == column[0]).all() for column in columns)

    def ranges(self, spectra: np.ndarray, start: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The byte ranges that hold `count` values from `start`. Compressed arrays are always whole."""
        width = _WIDTHS[self.dtype[spectra]]
        return self.offset[spectra] + start * width, np.where(self.packed[spectra], self.size[spectra], count * width)

    def decode(self, spectra: np.ndarray, data: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The values in `data`, which holds this many bytes of each spectrum."""
        types = self.dtype[spectra][sizes > 0]
        if len(types) and (types == types[0]).all() and not self.packed[spectra].any():
            return data.view(DTYPES[types[0]])
        parts, bounds = [], offsets_of(sizes).tolist()
        for spectrum, start, stop in zip(spectra.tolist(), bounds, bounds[1:], strict=False):
            dtype = np.dtype(DTYPES[self.dtype[spectrum]])
            part: bytes | memoryview = data.data[start:stop]
            if self.packed[spectrum]:
                try:
                    part = _unpacked(part, self._packing[spectrum], int(self.length[spectrum]), dtype.itemsize)
                except inflate.Damage as damage:
                    where = f"{self._binary.path}: the {self.label} array of spectrum {spectrum + 1}"
                    raise SourceError(f"{where} is damaged: {damage}") from None
            parts.append(np.frombuffer(part, dtype))
        return joined(parts)

    def _damage(self, bad: np.ndarray, cause: str) -> None:
        for spectrum in np.flatnonzero(bad).tolist():
            self.damaged.setdefault(spectrum, f"spectrum {spectrum + 1}: {cause}")

    def _unwrapped(self, offset: np.ndarray, filled: np.ndarray) -> np.ndarray:
        """Undo a writer's signed 32-bit overflow: each fall by more than 2 GiB to below 0 is another 4 GiB."""
        wraps = (np.diff(offset[filled], prepend=0) < -(2**31)) & (offset[filled] < 0)
        if wraps.any():
            offset[filled] += np.cumsum(wraps) << 32
            self.warnings.append(
                f"the {self.label} offsets overflow 32 bits, as some converters write them, and were repaired"
            )
        return offset

    def _settle_types(self, types: np.ndarray, size: np.ndarray, filled: np.ndarray) -> np.ndarray:
        """The one type that each array's terms and bytes per value leave."""
        width = np.where(self.packed | (size == 0), 0, size / np.maximum(self.length, 1))
        result = np.zeros(len(types), np.int8)
        for stated in np.unique(types[filled]).tolist():
            rows = filled & (types == stated)
            named = [index for index in range(len(DTYPES)) if stated >> index & 1]
            # With no term, 4 or 8 bytes could be floats or integers. Only m/z and 1/K0 are known to be floats.
            options = named or [i for i, dtype in enumerate(DTYPES) if "f" in dtype or self.label == "intensity"]
            fitting = np.array([rows & ((width == 0) | (width == _WIDTHS[index])) for index in options])
            result[rows] = np.array(options)[fitting.argmax(axis=0)][rows]
            names = " and ".join(np.dtype(DTYPES[index]).name for index in named) or "no number type"
            if len(named) == 1:
                self._damage(rows & ~fitting[0], f"its {self.label} array's encoded length does not fit {names}")
            elif (fitting.sum(axis=0) != 1)[rows].any():
                raise SourceError(
                    f"{self._path}: the {self.label} arrays state {names}, and their bytes per value do not settle it"
                )
            else:
                self.warnings.append(
                    f"the {self.label} arrays state {names}, which contradict each other; their size settled it"
                )
        return result


def _unpacked(data: bytes | memoryview, packing: Packing, count: int, width: int) -> bytes:
    if not count and packing != Packing.ZLIB:
        return b""
    unpack = inflate.deflate if packing == Packing.ZLIB else inflate.xz if packing == Packing.XZ else inflate.zstd
    plain = unpack(data, count * width)
    return np.frombuffer(plain, np.uint8).reshape(width, -1).T.tobytes() if packing == Packing.SHUFFLED_ZSTD else plain


def _whole(values: np.ndarray) -> np.ndarray:
    return (values == np.floor(values)) & (np.abs(values) < 2**53)
