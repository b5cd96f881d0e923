"""Whether a source gets an index, how far that is, and the subscriber that writes what is missing."""

import errno
import logging
import time
from contextlib import suppress
from enum import StrEnum

from msifs.base import cache, kernel
from msifs.base.budget import once
from msifs.engine.index.packing import Pieces
from msifs.engine.index.segments import DamagedSegment, Index
from msifs.engine.reading.blocks import Block
from msifs.engine.reading.passes import Subscriber
from msifs.engine.reading.source import Source

_WORTH_S = 0.5  # a source that fits in memory gets an index if it takes longer to read
_ABANDONED_AFTER_S = 60

log = logging.getLogger("msifs")


class IndexState(StrEnum):
    OFF = "off"
    NOT_NEEDED = "not needed yet"
    BUILDING = "being built"
    READY = "ready"
    NO_ROOM = "no room in the cache folder"
    FAILED = "not built"


class IndexBuilder:
    def __init__(self, source: Source, index: Index) -> None:
        self._source, self._index = source, index
        self._state, self._cause = IndexState.NOT_NEEDED, ""
        self._missing: set[int] = set()
        self._stuck = False  # the cache folder takes no more
        self._pieces: list[Pieces] = []

    @property
    def status(self) -> str:
        """For `msifs status`."""
        if self._source.options.index == "never":
            return IndexState.OFF
        count, whole = self._index.count, len(self._index.segments)
        if count == whole and self._state is not IndexState.BUILDING:
            return IndexState.READY
        text = f"{self._state}: {self._cause}" if self._cause else self._state
        return f"{text}; it covers {count / whole:.0%} of the spectra" if count and self._stuck else text

    @property
    def has_work(self) -> bool:
        return self._wanted and not self._stuck and len(self._index.held()) < len(self._index.segments)

    @once
    def will_be_whole(self) -> bool:
        """By a guess at its size."""
        complete = len(self._index.held()) == len(self._index.segments)
        return self._wanted and (complete or self._source.size <= self._source.cache.room())

    def begin(self) -> tuple[Subscriber, list[int]]:
        """The subscriber, and the blocks that it needs."""
        self._missing = set(range(len(self._index.segments))) - set(self._index.held())
        self._state, self._cause, self._pieces = IndexState.BUILDING, "", []
        with suppress(OSError):
            for left in self._source.cache.path.glob("segment-*.partial"):
                if left.stat().st_mtime < time.time() - _ABANDONED_AFTER_S:
                    left.unlink()
        blocks = [block for segment in sorted(self._missing) for block in self._index.segments[segment]]
        return Subscriber(self._visit, self._collect, self._end, has_enough=lambda: self._stuck), blocks

    def _visit(self, number: int, block: Block) -> Pieces | None:
        return self._index.pack(block) if self._index.segment_of(number) in self._missing else None

    def _collect(self, number: int, pieces: Pieces | None) -> None:
        segment = self._index.segment_of(number)
        if pieces is None or segment not in self._missing:
            return
        self._pieces.append(pieces)
        if number < self._index.segments[segment][-1]:
            return
        blocks, self._pieces = self._pieces, []
        try:
            if not self._index.look_for(segment):  # another process may have been quicker
                self._reserve(sum(each.words.nbytes for each in blocks))
                self._index.write(segment, blocks)
                if segment == 0 and kernel.has_compiled():  # or the next image would wait for the compiler
                    with suppress(DamagedSegment):
                        self._index.block(0)
        except OSError as error:  # the answers need no index
            self._missing, self._stuck = set(), True
            self._state = IndexState.NO_ROOM if error.errno in (errno.ENOSPC, errno.EDQUOT) else IndexState.FAILED
            self._cause = "" if self._state is IndexState.NO_ROOM else error.strerror or str(error)

    def _end(self, error: BaseException | None) -> None:
        self._pieces = []
        if self._state is IndexState.BUILDING:
            self._state = IndexState.FAILED if error else IndexState.NOT_NEEDED
            self._cause = str(error or "")
        log.info("index of %s: %s", self._source.description.path, self.status)

    @once
    def _wanted(self) -> bool:
        source = self._source
        if source.options.index != "auto":
            return source.options.index == "always"
        return not source.fits_in_memory or source.speed().seconds(source.size) > _WORTH_S

    def _reserve(self, size: int) -> None:
        """The other findings of the pass are worth more than a segment, so room is left for them."""
        others = 100 * len(self._source.pixels) + min(cache.limit() // 8, 100 * 10**6)
        if not self._source.cache.reserve(size + others, spare_recent=not self.will_be_whole):
            raise OSError(errno.ENOSPC, "no room")
