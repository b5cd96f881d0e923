"""Calls on a dask cluster whose workers see the same files."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from msifs.base import activity
from msifs.base.errors import MsifsError, OptionError, OutputError

Run = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]  # a function on each item, results in order
_WORKERS_WITHIN_S = 20


@contextmanager
def cluster(address: str) -> Iterator[Run]:
    try:
        import distributed
    except ImportError:
        raise OptionError("--scheduler needs dask.distributed: install msifs with its extra 'cluster'") from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OptionError(f"--scheduler {address}: no dask scheduler answers there: {error}") from None

    def await_workers() -> None:
        deadline = time.monotonic() + _WORKERS_WITHIN_S
        with activity.Task("Waiting for the cluster's workers", 0):
            while not client.nthreads():
                if time.monotonic() > deadline:
                    raise OutputError(
                        f"--scheduler {address}: has had no workers for {_WORKERS_WITHIN_S} s; start some, or leave "
                        "--scheduler out to use this computer"
                    )
                time.sleep(0.2)

    def result_of(future: Any) -> Any:
        while not future.done():
            with suppress(TimeoutError):
                future.exception(timeout=1)  # `distributed.wait` would need a default client
            if not future.done():
                await_workers()
        return future.result()

    def run(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        await_workers()
        pending: deque[Any] = deque()
        window = 8 * max(1, sum(client.nthreads().values()))
        try:
            for item in items:
                pending.append(client.submit(function, item, pure=False))
                if len(pending) > window:
                    yield result_of(pending.popleft())
            while pending:
                yield result_of(pending.popleft())
        except MsifsError:
            raise
        except Exception as error:
            raise OutputError(f"--scheduler {address}: the cluster failed: {error!r}") from error
        finally:
            client.cancel(list(pending))

    with client:
        yield run
