"""A tree in which each group's metadata holds that of its members, for clients that cannot list a folder."""

import json
import weakref
from collections.abc import Callable, Iterator

from msifs.tree.arrays import Array
from msifs.tree.elements import PlainImage
from msifs.tree.nodes import File, Folder, Group, LazyFolder, Node
from msifs.tree.query import Query


class Consolidated:
    def __init__(self, find: Callable[[str], Node | None]) -> None:
        self._find = find
        self._made: weakref.WeakKeyDictionary[File, File] = weakref.WeakKeyDictionary()

    def find(self, path: str) -> Node | None:
        node, (above, _, name) = self._find(path), path.rpartition("/")
        if name != "zarr.json" or not isinstance(node, File):
            return node
        if node not in self._made:
            group = self._find(above)
            # Strict readers may refuse more than OME-Zarr's own keys.
            if isinstance(group, Array | PlainImage) or not isinstance(group, Folder) or not _is_known(group):
                return node
            self._made[node] = File.of(lambda: self._with_members(path, above))
        return self._made[node]

    def _with_members(self, path: str, above: str) -> bytes:
        """Joined as text, since a cube's labels take seconds to parse. It holds no node, so a study can drop them."""
        own, group = self._find(path), self._find(above)
        assert isinstance(own, File) and isinstance(group, Folder)
        members = b",".join(json.dumps(name).encode() + b":" + text for name, text in _members(group, ""))
        return _closed(own.read(), members)


def _members(group: Folder, prefix: str) -> Iterator[tuple[str, bytes]]:
    for name in group.names():
        node = group.child(name)
        if isinstance(node, Array | Group) and isinstance(file := node.child("zarr.json"), File):
            is_listed = isinstance(node, Group) and _is_known(node)
            yield prefix + name, _closed(file.read(), b"") if is_listed else file.read()
            if is_listed:
                yield from _members(node, f"{prefix}{name}/")


def _is_known(group: Folder) -> bool:
    """Queries have no list, and a sparse table's arrays take a pass. Clients ask for those by name."""
    return not isinstance(group, Query) and not any(isinstance(group.child(each), LazyFolder) for each in group.names())


def _closed(metadata: bytes, members: bytes) -> bytes:
    return (
        metadata[:-1] + b',"consolidated_metadata":{"kind":"inline","must_understand":false,"metadata":{%b}}}' % members
    )
