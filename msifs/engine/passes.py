"""One pass over a source, shared by all who need one.

The pass goes round the blocks. A request joins wherever it is, and is done when it has seen every block. Each step is
one task on the budget's pool, so other work gets its turn in between.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial

from msifs.base import activity
from msifs.base.errors import MsifsError
from msifs.engine.source import Source
from msifs.readers.protocol import Batch
from msifs.resample.clean import Cleaned, clean

# Gets a block's rows, its spectra as stored, and the same cleaned. Called from several threads, in any order.
Visitor = Callable[[slice, Batch, Cleaned], None]


@dataclass(eq=False)
class _Request:
    visitors: list[Visitor]
    task: activity.Task
    to_start: int
    running: int = 0
    error: BaseException | None = None
    done: Future[None] = field(default_factory=Future)


class SharedPass:
    def __init__(self, source: Source) -> None:
        self._source = source
        self._lock = threading.Lock()
        self._requests: list[_Request] = []
        self._position = self._workers = 0

    def run(self, *visitors: Visitor) -> None:
        source = self._source
        with activity.task(f"Reading the spectra of {source.description.path.name}", len(source.blocks)) as task:
            request = _Request(list(visitors), task, len(source.blocks))
            with self._lock:
                self._requests.append(request)
                missing, self._workers = source.budget.threads - self._workers, source.budget.threads
            for _ in range(missing):
                self._submit()
            try:
                request.done.result()
            finally:  # on Ctrl-C, the pass must not go on for nobody
                with self._lock:
                    request.to_start = 0
                    self._requests.remove(request)

    def _submit(self) -> None:
        try:
            self._source.budget.pool.submit(self._step)
        except MsifsError as error:
            self._step(error)

    def _step(self, failure: BaseException | None = None) -> None:
        with self._lock:
            requests = [request for request in self._requests if request.to_start]
            if not requests:
                self._workers -= 1
                return
            rows = self._source.blocks[self._position]
            self._position = (self._position + 1) % len(self._source.blocks)
            for request in requests:
                request.to_start -= 1
                request.running += 1
        try:
            if failure:
                raise failure
            stored = self._source.stored(rows)
            cleaned = clean(stored)
        except BaseException as error:
            failure = error
        for request in requests:
            self._finish(
                request, failure or _failure([partial(each, rows, stored, cleaned) for each in request.visitors])
            )
        self._submit()

    def _finish(self, request: _Request, error: BaseException | None) -> None:
        request.task.advance()
        with self._lock:
            request.running -= 1
            if error and not request.error:
                request.error, request.to_start = error, 0
            if request.running or request.to_start:
                return
        if request.error:
            request.done.set_exception(request.error)
        else:
            request.done.set_result(None)


def _failure(calls: list[partial[None]]) -> BaseException | None:
    try:
        for call in calls:
            call()
    except BaseException as error:
        return error
    return None
