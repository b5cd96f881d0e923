"""The tree's files and folders as answers: bytes, ranges, listings and WebDAV."""

import html
import mimetypes
from email.utils import formatdate
from urllib.parse import quote

from aiohttp import web

from msifs.base.text import printable
from msifs.outlets.hosting import Hosted
from msifs.outlets.http.waiting import Waiting
from msifs.tree.consolidated import Consolidated
from msifs.tree.large import LargeFile
from msifs.tree.nodes import File, Folder, Node

_PIECE_BYTES = 1 << 22


class Files:
    def __init__(self, hosted: Hosted, waiting: Waiting, prefix: str, as_files: bool) -> None:
        self._find = hosted.find if as_files else Consolidated(hosted.find).find
        self._waiting, self._prefix, self._since = waiting, prefix, formatdate(usegmt=True)

    async def answer(self, request: web.Request, path: str) -> web.StreamResponse:
        found = await self._waiting.result(path, lambda: self._looked_up(request, path))
        return found if isinstance(found, web.Response) else await self._streamed(request, path, *found)

    def _looked_up(self, request: web.Request, path: str) -> web.Response | tuple[LargeFile, web.StreamResponse, range]:
        if (node := self._find(path)) is None:
            raise web.HTTPNotFound()
        if request.method == "PROPFIND":
            return self._properties(path, node, request.headers.get("Depth", "infinity"))
        if isinstance(node, Folder):
            return self._listing(path, node)
        size = node.size()
        wanted, headers = _range_of(request, size), {"Accept-Ranges": "bytes", "Last-Modified": self._since}
        headers["Content-Type"] = _type_of(path)
        if wanted is not None:
            headers["Content-Range"] = f"bytes {wanted.start}-{wanted.stop - 1}/{size}"
        status, wanted = (200, range(size)) if wanted is None else (206, wanted)
        headers["Content-Length"] = str(len(wanted))
        if request.method == "HEAD":
            return web.Response(status=status, headers=headers)
        if isinstance(node, LargeFile):
            return node, web.StreamResponse(status=status, headers=headers), wanted
        if len(data := node.read()) != size:
            raise RuntimeError(f"made {len(data):,} bytes in place of {size:,}")
        return web.Response(status=status, headers=headers, body=data[wanted.start : wanted.stop])

    async def _streamed(
        self, request: web.Request, path: str, file: LargeFile, response: web.StreamResponse, wanted: range
    ) -> web.StreamResponse:
        async def piece(start: int) -> bytes:
            size = min(_PIECE_BYTES, wanted.stop - start)
            return await self._waiting.result(path, lambda: file.read_at(start, size) or b"")

        for start in wanted[::_PIECE_BYTES]:
            try:
                data = await piece(start)
                await response.prepare(request)
                await response.write(data)
            except (web.HTTPException, ConnectionError):
                if not response.prepared:
                    raise
                if request.transport:  # the status is out, so only a body that ends early can tell the client
                    request.transport.abort()
                break
        return response

    def _children(self, path: str, folder: Folder) -> list[tuple[str, Node]]:
        found = [(below := f"{path}/{name}".lstrip("/"), self._child(below, folder, name)) for name in folder.names()]
        return [(below, node) for below, node in found if node is not None]

    def _child(self, path: str, folder: Folder, name: str) -> Node | None:
        return self._find(path) if name == "zarr.json" else folder.child(name)

    def _link(self, path: str, node: Node) -> str:
        link = f"{self._prefix}/{quote(path, errors='surrogateescape')}".rstrip("/")
        return link + "/" * isinstance(node, Folder)

    def _listing(self, path: str, folder: Folder) -> web.Response:
        """fsspec follows its links."""
        rows = [
            f'<a href="{self._link(below, node)}">{html.escape(printable(below.rpartition("/")[2]))}</a><br>'
            for below, node in self._children(path, folder)
        ]
        return web.Response(text="\n".join(["<!doctype html>", *rows]), content_type="text/html")

    def _properties(self, path: str, node: Node, depth: str) -> web.Response:
        if isinstance(node, Folder) and depth not in ("0", "1"):
            raise web.HTTPForbidden(text="Ask for one level at a time, with the header Depth: 1.")
        entries = [(path, node), *(self._children(path, node) if isinstance(node, Folder) and depth == "1" else [])]
        rows = [
            f"<D:response><D:href>{self._link(*entry)}</D:href><D:propstat><D:prop>{_kind(entry[1])}"
            f"<D:getlastmodified>{self._since}</D:getlastmodified></D:prop>"
            "<D:status>HTTP/1.1 200 OK</D:status></D:propstat></D:response>"
            for entry in entries
        ]
        text = f'<?xml version="1.0" encoding="utf-8"?><D:multistatus xmlns:D="DAV:">{"".join(rows)}</D:multistatus>'
        return web.Response(status=207, text=text, content_type="application/xml")


def _kind(node: Node) -> str:
    if isinstance(node, File | LargeFile):
        return f"<D:resourcetype/><D:getcontentlength>{node.size()}</D:getcontentlength>"
    return "<D:resourcetype><D:collection/></D:resourcetype>"


def _type_of(path: str) -> str:
    is_shown = path.lower().endswith((".png", ".json", ".txt"))
    return (is_shown and mimetypes.guess_type(path)[0]) or "application/octet-stream"


def _range_of(request: web.Request, size: int) -> range | None:
    """None for the whole file, which is also the answer to several ranges, or to a header that makes no sense."""
    try:
        wanted = request.http_range
    except ValueError:
        return None
    if wanted.start is None:
        return None
    if not (found := range(size)[wanted]) or request.headers["Range"] == "bytes=-0":
        raise web.HTTPRequestRangeNotSatisfiable(headers={"Content-Range": f"bytes */{size}"})
    return found
