"""A tree as a read-only zarr Store."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable
from typing import Any, TypeVar

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store, SuffixByteRequest
from zarr.core.buffer import Buffer, BufferPrototype, default_buffer_prototype

from msifs.base.budget import Pool
from msifs.samples.handle import Handle
from msifs.tree.nodes import File, Folder

T = TypeVar("T")
# A request may wait for a pass, and zarr needs its own threads to decode.
_waiting = Pool(32, "msifs-store")


class TreeStore(Store):
    supports_writes = False
    supports_deletes = False
    supports_listing = True

    def __init__(self, owner: Handle) -> None:
        super().__init__(read_only=True)
        self._owner, self.recipe = owner, owner.recipe

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TreeStore) and other.recipe == self.recipe

    def __hash__(self) -> int:
        return hash(self.recipe)

    def __repr__(self) -> str:
        return f"<zarr store of {self._owner!r}>"

    def with_read_only(self, read_only: bool = False) -> "TreeStore":
        if not read_only:
            self._check_writable()
        return self

    async def get(
        self, key: str, prototype: BufferPrototype | None = None, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        data = await self._with(key, lambda node: node.read() if isinstance(node, File) else None)
        if data is None:
            return None
        if isinstance(byte_range, RangeByteRequest):
            data = data[byte_range.start : byte_range.end]
        elif isinstance(byte_range, OffsetByteRequest):
            data = data[byte_range.offset :]
        elif isinstance(byte_range, SuffixByteRequest):
            data = data[max(0, len(data) - byte_range.suffix) :]
        elif byte_range is not None:
            raise TypeError(f"Unexpected byte_range, got {byte_range}.")
        return (prototype or default_buffer_prototype()).buffer.from_bytes(data)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return list(await asyncio.gather(*(self.get(key, prototype, byte_range) for key, byte_range in key_ranges)))

    async def exists(self, key: str) -> bool:
        return await self._with(key, lambda node: isinstance(node, File))

    async def getsize(self, key: str) -> int:
        size = await self._with(key, lambda node: node.size() if isinstance(node, File) else None)
        if size is None:
            raise FileNotFoundError(key)
        return size

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await self._with(prefix, lambda node: [*node.names()] if isinstance(node, Folder) else []):
            yield name

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        folder, _, start = prefix.rpartition("/")
        async for name in self.list_dir(folder):
            key = f"{folder}/{name}".lstrip("/")
            if name.startswith(start) and await self.exists(key):
                yield key
            elif name.startswith(start):
                async for below in self.list_prefix(f"{key}/"):
                    yield below

    async def _with(self, key: str, use: Callable[[Any], T]) -> T:
        return await asyncio.wrap_future(_waiting.submit(lambda: use(self._owner.tree().find(key))))
