"""The index's files. Each segment stands alone, so any of them may be missing, and a kill loses only the last.

A file starts with where its strips are, in words, and with a checksum of that. The strips follow.
"""

import os
import re
import uuid
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from msifs.base import cache, system
from msifs.base.budget import Results, once
from msifs.base.ragged import offsets_of, partition, ranges, stretches
from msifs.base.windows import Range
from msifs.engine.index import packing
from msifs.engine.index.cells import Cells
from msifs.engine.index.packing import Pieces
from msifs.engine.reading.blocks import EVERYTHING, Block
from msifs.engine.reading.source import BLOCK_POINTS, Source

_SEGMENT_BLOCKS = 10  # about 30 MB. Events pack twice as tightly, and get twice as many.
_WIDEST_SHARE = 1 / 6  # of all points; more of them are read in a pass, a block at a time
_NAME = re.compile(r"segment-(\d+)\.bin")


class DamagedSegment(Exception):
    """It has been discarded."""


class Index:
    def __init__(self, source: Source) -> None:
        self._source = source
        self._size = _SEGMENT_BLOCKS * (1 + bool(len(source.form.empty.scan)))
        self._strips: dict[int, np.ndarray] = {}  # of each segment that is there: where they start
        self._damaged: set[int] = set()  # in case they cannot be removed
        self._whole = Results(min(source.budget.capacity // 2, 150 * 10**6))

    @once
    def segments(self) -> list[range]:
        """The blocks of each."""
        every = range(len(self._source.blocks))
        return [every[start : start + self._size] for start in every[:: self._size]]

    @property
    def count(self) -> int:
        """Of the segments that were there at the last look."""
        return len(self._strips)

    def segment_of(self, block: int) -> int:
        return block // self._size

    def refresh(self) -> None:
        """Other processes may have added segments."""
        if self._source.options.index != "never" and self.count < len(self.segments):
            with suppress(OSError):
                for match in filter(None, map(_NAME.fullmatch, os.listdir(self._source.cache.path))):
                    self.look_for(int(match[1]))

    def held(self) -> list[int]:
        """The segments that are there now."""
        self.refresh()
        return sorted(self._strips.copy())

    def holds(self, block: int) -> bool:
        """As of the last look."""
        return self.segment_of(block) in self._strips

    def look_for(self, segment: int) -> bool:
        if segment not in self._strips and segment not in self._damaged and segment < len(self.segments):
            with suppress(OSError), open(self._path(segment), "rb", buffering=0) as file:
                header = file.read(self._header_bytes)
                starts = np.frombuffer(header, "<u4", max(0, len(header) // 4 - 1))
                if header == self._header(segment, starts) and len(starts) == len(self._cells) + 1:
                    self._strips[segment] = starts
        return segment in self._strips

    def excerpts(self, segments: list[int], spans: list[Range]) -> list[tuple[range, Callable[[], Block]]] | None:
        """Block numbers, and a call that gives their points in some of the spans. None where a pass costs less."""
        form, cells = self._source.form, self._cells
        found: list[tuple[range, Callable[[], Block]]] = []
        groups = self._grouped(spans)
        if sum(len(wanted) for _, wanted in groups) > len(cells) / 2 and self._source.points > BLOCK_POINTS:
            return None
        for span, wanted in groups:
            read = partial(self._excerpt, span=span, keys=form.keys(span), cells=wanted)
            for run in stretches(segments):
                shares = np.array([self._share(segment, wanted) for segment in run])
                shares = np.maximum(shares, len(wanted) / len(cells))
                if shares.mean() > _WIDEST_SHARE and self._source.points * shares.mean() > BLOCK_POINTS:
                    return None
                weights = (shares * self._size * BLOCK_POINTS).astype(np.int64)
                size = min(BLOCK_POINTS, max(BLOCK_POINTS // 8, weights.sum() // self._source.budget.threads + 1))
                found += [(self._blocks(run[part]), partial(read, run[part])) for part in partition(weights, size)]
        return found

    def block(self, number: int) -> Block:
        """All of it. Its segment is kept for the next ones."""
        segment, form = self.segment_of(number), self._source.form
        load = partial(self._read, range(segment, segment + 1), range(len(self._cells)))
        words, pieces = self._whole.cached(segment, load, lambda found: found[0].nbytes)
        pieces = pieces[number - self.segments[segment].start :: len(self.segments[segment])].copy()
        rows = self._source.blocks[number]
        spectra = form.starts[rows.stop] - form.starts[rows.start]
        columns = packing.unpack(words, pieces, np.zeros_like(pieces), spectra, form.keys(EVERYTHING), form.empty)
        return form.to_block(rows, EVERYTHING, columns)

    def release_memory(self) -> None:
        self._whole.clear()

    def pack(self, block: Block) -> Pieces:
        return packing.pack(self._source.form.to_columns(block), self._cells)

    def write(self, segment: int, blocks: list[Pieces]) -> None:
        """Raises `OSError`."""
        words, starts = packing.join(blocks, self._seeds(range(segment, segment + 1), range(len(self._cells))))
        unfinished = self._source.cache.path / f"segment-{uuid.uuid4().hex}.partial"
        try:
            with open(unfinished, "xb", opener=partial(os.open, mode=0o600)) as file:
                file.write(self._header(segment, starts))
                file.write(words.data)
            system.replace(unfinished, self._path(segment), same=segment not in self._damaged)
        finally:
            unfinished.unlink(missing_ok=True)
        self._strips[segment] = starts.astype(np.uint32)
        self._damaged.discard(segment)

    @once
    def _cells(self) -> Cells:
        source = self._source

        def build() -> cache.Arrays:
            cells = Cells.fitted(source.form.sample_keys(source.sample()))
            return {
                "origin": np.array([cells.origin], np.uint64),
                "shift": np.array([cells.shift]),
                "starts": cells.starts,
            }

        found = source.cache.arrays("cells", build)
        return Cells(int(found["origin"][0]), int(found["shift"][0]), found["starts"])

    @once
    def _first_rows(self) -> np.ndarray:
        """Of each block, and the end."""
        return np.array([*(rows.start for rows in self._source.blocks), len(self._source.pixels)])

    @once
    def _seed(self) -> int:
        """Ties the checksums to all that gives the files their meaning."""
        cells, entry = self._cells, self._source.cache.path.name
        parts = cache.VERSION, entry, cells.origin, cells.shift, cells.starts, self._first_rows, self._size
        return int(cache.digest(*parts)[:15], 16)

    @property
    def _header_bytes(self) -> int:
        return 4 * (len(self._cells) + 2)

    def _header(self, segment: int, starts: np.ndarray) -> bytes:
        data = starts.astype("<u4").tobytes()
        return data + zlib.crc32(data, (self._seed + segment) % 2**32).to_bytes(4, "little")

    def _path(self, segment: int) -> Path:
        return self._source.cache.path / f"segment-{segment}.bin"

    def _blocks(self, segments: range) -> range:
        return range(self.segments[segments[0]].start, self.segments[segments[-1]].stop)

    def _seeds(self, segments: range, cells: range) -> np.ndarray:
        return (self._seed + np.add.outer(np.array(segments) << 16, cells)).ravel().view(np.uint64)

    def _share(self, segment: int, cells: range) -> float:
        starts = self._strips.get(segment)
        return 0.0 if starts is None else (starts.item(cells.stop) - starts.item(cells.start)) / starts.item(-1)

    def _grouped(self, spans: list[Range]) -> list[tuple[Range, range]]:
        """Spans that share a cell are read together."""
        groups: list[tuple[Range, range]] = []
        for low, high in sorted(spans):
            cells = self._cells.holding(*self._source.form.keys((low, high)))
            if groups and (cells.start < groups[-1][1].stop or low <= groups[-1][0][1]):
                low, high = groups[-1][0][0], max(high, groups.pop()[0][1])
                cells = self._cells.holding(*self._source.form.keys((low, high)))
            groups.append(((low, high), cells))
        return groups

    def _excerpt(self, segments: range, span: Range, keys: tuple[int, int], cells: range) -> Block:
        form, blocks = self._source.form, self._blocks(segments)
        words, pieces = self._read(segments, cells)
        rows = slice(int(self._first_rows[blocks.start]), int(self._first_rows[blocks.stop]))
        firsts = np.repeat(np.array(segments) * self._size, len(cells))
        of_pieces = ranges(firsts, np.minimum(self._size, blocks.stop - firsts))
        bases = form.starts[self._first_rows[of_pieces]] - form.starts[rows.start]
        spectra = form.starts[rows.stop] - form.starts[rows.start]
        return form.to_block(rows, span, packing.unpack(words, pieces, bases, spectra, keys, form.empty))

    def _read(self, segments: range, cells: range) -> tuple[np.ndarray, np.ndarray]:
        """The strips, checked, and where their pieces start."""
        try:
            strips = np.array([self._strips[each][cells.start : cells.stop + 1] for each in segments], np.int64)
        except KeyError as error:
            raise DamagedSegment(f"segment {error} was found damaged meanwhile") from None
        starts = offsets_of(np.diff(strips).ravel())
        words, bounds = np.empty(starts[-1] + 1, np.uint64), starts[:: len(cells)].tolist()
        folder, skip, room = str(self._source.cache.path), self._header_bytes, words.data
        for at, (segment, first) in enumerate(zip(segments, strips[:, 0].tolist(), strict=True)):
            try:
                with open(f"{folder}/segment-{segment}.bin", "rb", buffering=0) as file:
                    file.seek(skip + 8 * first)
                    if file.readinto(room[bounds[at] : bounds[at + 1]]) != 8 * (bounds[at + 1] - bounds[at]):
                        raise self._discard([segment], "is cut short")
            except OSError as error:
                raise self._discard([segment], f"cannot be read: {error.strerror}") from None
        if len(bad := packing.damaged(words, starts, self._seeds(segments, cells))):
            raise self._discard([segments[at] for at in bad // len(cells)], "has a wrong checksum")
        return words, packing.find_pieces(words, starts, self._size)

    def _discard(self, segments: list[int], cause: str) -> DamagedSegment:
        for segment in segments:
            self._damaged.add(segment)
            self._strips.pop(segment, None)
            with suppress(OSError):
                self._path(segment).unlink()
        return DamagedSegment(f"{self._path(segments[0])}: {cause}")
