"""A server on a thread of its own, and the checks that every request passes."""

import asyncio
import hmac
import ipaddress
import re
import secrets
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from aiohttp import web

from msifs.base.errors import OptionError
from msifs.outlets.hosting import Hosted
from msifs.outlets.http.files import Files
from msifs.outlets.http.viewer import Viewer
from msifs.outlets.http.waiting import Waiting

LOOPBACK = "127.0.0.1"
_METHODS = "GET, HEAD, OPTIONS, PROPFIND"
_EVERY_ANSWER = {"X-Content-Type-Options": "nosniff", "Referrer-Policy": "no-referrer", "Cache-Control": "private"}
_CROSS_ORIGIN = {
    "Access-Control-Allow-Origin": "*",
    "Access-Control-Allow-Methods": _METHODS,
    "Access-Control-Allow-Headers": "*",
    "Access-Control-Expose-Headers": "*",
    "Access-Control-Allow-Private-Network": "true",
}


class Address(NamedTuple):
    page: str
    store: str
    is_open: bool  # to other computers


@contextmanager
def serving(
    hosted: Hosted, name: str, host: str = LOOPBACK, port: int = 0, as_files: bool = False
) -> Iterator[Address]:
    """`name` is the store's in its URL. `as_files` serves the very files of a mount, without consolidated metadata."""
    token, name = secrets.token_urlsafe(24), re.sub(r"[^\w.-]", "_", name, flags=re.A)
    with _listening(host, port) as listener, Waiting(hosted) as waiting:
        own, port = listener.getsockname()[:2]
        is_open = not ipaddress.ip_address(own).is_loopback
        shown = socket.gethostname() if ipaddress.ip_address(own).is_unspecified else host
        page = f"http://{f'[{shown}]' if ':' in shown else shown}:{port}/{token}/"
        names = {"localhost", host, *([socket.gethostname(), socket.getfqdn()] if is_open else [])}
        front = _Front(
            token, names, name, Files(hosted, waiting, f"/{token}/{name}", as_files), Viewer(hosted, waiting)
        )
        with _running(front, listener):
            yield Address(page, page + name, is_open)


class _Front:
    def __init__(self, token: str, hosts: set[str], store: str, files: Files, viewer: Viewer) -> None:
        self._token, self._hosts = token.encode(), {each.lower() for each in hosts}
        self._store, self._files, self._viewer = store, files, viewer

    async def answer(self, request: web.Request) -> web.StreamResponse:
        """A refusal is never 404, which Zarr would read as zeros."""
        _, token, *parts = (unquote(each, errors="surrogateescape") for each in request.rel_url.raw_path.split("/"))
        if not self._is_ours(request.headers.get("Host", "")):
            raise web.HTTPForbidden(text="This server does not go by that name; use the address that it printed.")
        if not hmac.compare_digest(token.encode(errors="replace"), self._token):
            raise web.HTTPForbidden(text="The token is wrong; use the address that `msifs serve` printed this time.")
        if request.method == "OPTIONS":
            return web.Response(headers={"Allow": _METHODS, "DAV": "1"})
        if request.method not in _METHODS.split(", "):
            raise web.HTTPMethodNotAllowed(request.method, _METHODS.split(", "), text="It is read-only.")
        if any(part in (".", "..") or "/" in part for part in parts):
            raise web.HTTPBadRequest(text="No path leaves the store.")
        if parts[:1] == [self._store]:
            return await self._files.answer(request, "/".join(filter(None, parts[1:])))
        if not parts:
            raise web.HTTPFound(f"/{token}/")
        return await self._viewer.answer(request, "/".join(parts))

    def _is_ours(self, host: str) -> bool:
        """A stranger's page can point a name of its own at this computer, but no number. A tunnel has any port."""
        with suppress(ValueError):
            name = urlsplit(f"//{host}").hostname or ""
            return name in self._hosts or bool(ipaddress.ip_address(name))
        return False


@contextmanager
def _listening(host: str, port: int) -> Iterator[socket.socket]:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=256)
    except (OSError, OverflowError, TypeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise OptionError(f"cannot listen on {host}, port {port}: {cause}; choose another --host or --port") from None
    with listener:
        yield listener


@contextmanager
def _running(front: _Front, listener: socket.socket) -> Iterator[None]:
    async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
        for name, value in (_EVERY_ANSWER | (_CROSS_ORIGIN if response.status != 403 else {})).items():
            response.headers.setdefault(name, value)

    async def start() -> web.AppRunner:
        app = web.Application()
        app.router.add_route("*", "/{path:(?s:.*)}", front.answer)
        app.on_response_prepare.append(add_headers)
        runner = web.AppRunner(app, handler_cancellation=True, access_log=None, shutdown_timeout=0.2)
        await runner.setup()
        await web.SockSite(runner, listener).start()
        return runner

    loop = asyncio.new_event_loop()
    (thread := threading.Thread(target=loop.run_forever, name="msifs-http", daemon=True)).start()
    try:
        runner = asyncio.run_coroutine_threadsafe(start(), loop).result()
        try:
            yield
        finally:
            asyncio.run_coroutine_threadsafe(runner.cleanup(), loop).result()
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
