"""The two files, whose every size and offset is settled before the first read."""

import uuid
from functools import partial

import numpy as np

from msifs.base import cache
from msifs.base.ragged import offsets_of, partition
from msifs.ions.catalogue import Catalogue
from msifs.tree.imzml.contents import spectra_of
from msifs.tree.imzml.markup import Document
from msifs.tree.large import PART_BYTES, LargeFile
from msifs.tree.nodes import Folder

_MZ = np.dtype("<f8")


class Pair(Folder):
    def __init__(self, ions: Catalogue) -> None:
        """May take a pass."""
        engine = ions.engine
        self.spectra = spectra = spectra_of(ions)
        shared, counts = spectra.shared_mz, spectra.counts.astype(np.int64)
        state = cache.digest(ions.state, ions.offset, spectra.meaning, shared, counts, spectra.dtype.str)
        identity = uuid.UUID(bytes=uuid.uuid5(uuid.NAMESPACE_OID, state).bytes, version=4)  # as imzML demands
        self._head = identity.bytes + (b"" if shared is None else shared.astype(_MZ).tobytes())
        mz_bytes = counts * (_MZ.itemsize if shared is None else 0)
        sizes = mz_bytes + counts * spectra.dtype.itemsize
        starts = len(self._head) + offsets_of(sizes)
        # Within the source's blocks, as those are what the index and the memory hold.
        self._parts = [
            slice(block.start + part.start, block.start + part.stop)
            for block in engine.feed.blocks
            for part in partition(sizes[block], 2 * PART_BYTES)
        ]
        part_sizes = np.diff(starts[[0, *(part.stop for part in self._parts)]])
        self.binary = LargeFile(np.append(len(self._head), part_sizes), self._binary_part, engine.budget)
        mz_at = starts[:-1] if shared is None else np.full(len(counts), len(identity.bytes))
        self._budget = engine.budget
        self._document = partial(Document, engine, spectra, identity, mz_at, starts[:-1] + mz_bytes)
        self.xml = self.xml_with("")
        super().__init__({f"{engine.found.name}.imzML": self.xml, f"{engine.found.name}.ibd": self.binary})

    def xml_with(self, checksum: str) -> LargeFile:
        """The binary file's SHA-1 is known only to whoever has read all of it."""
        document = self._document(checksum)
        return LargeFile(document.sizes, document.part, self._budget)

    def _binary_part(self, number: int) -> bytes:
        if not number:
            return self._head
        arrays, dtype = [], self.spectra.dtype.newbyteorder("<")
        for mz, intensity in self.spectra.read(self._parts[number - 1]):
            if self.spectra.shared_mz is None:
                arrays.append(np.ascontiguousarray(mz, _MZ).data)
            arrays.append(np.ascontiguousarray(intensity, dtype).data)
        return b"".join(arrays)
