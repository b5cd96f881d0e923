"""A tree in which each group's metadata holds that of its members, for clients that cannot list a folder."""

import json
import weakref
from collections.abc import Callable, Iterator
from functools import partial

from msifs.tree.elements import PlainImage
from msifs.tree.nodes import File, Folder, Group, Node
from msifs.tree.query import Query

_OPENED_BY_NAME = "query", "anndata"  # the first has no list, and the second's takes a pass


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
            if not isinstance(group, Folder) or _is_array(group) or isinstance(group, PlainImage | Query):
                return node
            self._made[node] = File.of(partial(self._with_members, path, above))
        return self._made[node]

    def _with_members(self, path: str, above: str) -> bytes:
        """Joined as text, since a cube's labels take seconds to parse. It holds no node, so a study can drop them."""
        own, group = self._find(path), self._find(above)
        assert isinstance(own, File) and isinstance(group, Folder)
        members = b",".join(json.dumps(name).encode() + b":" + text for name, text in _members(group, ""))
        return _closed(own.read(), members)


def _members(group: Folder, prefix: str) -> Iterator[tuple[str, bytes]]:
    for name in group.names():
        node = None if prefix + name in _OPENED_BY_NAME else group.child(name)
        if isinstance(node, Folder) and isinstance(file := node.child("zarr.json"), File):
            yield prefix + name, _closed(file.read(), b"") if isinstance(node, Group) else file.read()
            if isinstance(node, Group):
                yield from _members(node, f"{prefix}{name}/")


def _is_array(folder: Folder) -> bool:
    return folder.child("c") is not None


def _closed(metadata: bytes, members: bytes) -> bytes:
    inline = b'{"kind":"inline","must_understand":false,"metadata":{%b}}' % members
    return metadata[:-1] + b',"consolidated_metadata":' + inline + b"}"
