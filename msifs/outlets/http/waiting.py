"""Threads for what may wait for a pass, so that the server itself never does."""

import asyncio
import threading
from collections.abc import Callable
from typing import Self, TypeVar

from aiohttp import web

from msifs.base import activity
from msifs.base.budget import Pool
from msifs.base.text import printable
from msifs.outlets.hosting import Hosted

T = TypeVar("T")
THREADS = 64


class Waiting:
    def __init__(self, hosted: Hosted) -> None:
        self._hosted, self._pool = hosted, Pool(THREADS, "msifs-request")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)

    async def result(self, path: str, work: Callable[[], T]) -> T:
        """Any failure is a 500, as Zarr reads a 404 as zeros. A client that goes away calls the work off."""
        gone = threading.Event()

        def run() -> T:
            with activity.until(gone):
                return work()

        try:
            return await asyncio.wrap_future(self._pool.submit(run))
        except web.HTTPException:
            raise
        except Exception as error:
            raise web.HTTPInternalServerError(text=printable(self._hosted.failed(path, error))) from None
        finally:
            gone.set()
