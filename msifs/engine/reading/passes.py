"""The one loop over a source's blocks. All who need a pass subscribe to it, and share what it reads.

A driver thread picks the next block. Two reader threads fetch the bytes: the storage sees large reads nearly in order,
and a share's wire never idles between two. The budget's pool decodes the block and shows it to each subscriber.
The driver hands the results back in order.
"""

import os
import threading
import time
import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, wait
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from msifs.base import activity, progress
from msifs.base.budget import Budget, Pool, ordered
from msifs.base.errors import MsifsError
from msifs.base.windows import Range
from msifs.engine.reading.blocks import EVERYTHING, Block

# Reads a block's bytes, for a span of m/z. The call that it returns decodes them.
Fetch = Callable[[int, Range], Callable[[], Block]]
_TURN_EVERY_S = 0.2
_QUIET_S = 0.1  # after a request, as the next tends to follow at once
_READ_AHEAD_BLOCKS = 3  # keep the storage busy while a subscriber writes a file


@dataclass(frozen=True)
class Subscriber:
    """The whole numbers are those of blocks."""

    visit: Callable[[int, Block], Any]  # from many threads, in any order
    collect: Callable[[int, Any], None] | None = None  # gets what `visit` gave, in the order of blocks
    end: Callable[[BaseException | None], None] | None = None  # once, with the error if there was one
    span: Range = EVERYTHING
    has_enough: Callable[[], bool] = lambda: False  # ends it early


def together(subscribers: list[Subscriber]) -> Subscriber:
    """As one, which sees whole blocks."""

    def collect(number: int, results: list[Any]) -> None:
        for each, result in zip(subscribers, results, strict=True):
            if each.collect:
                each.collect(number, result)

    def end(error: BaseException | None) -> None:
        with ExitStack() as all_of_them:
            for ending in filter(None, [each.end for each in reversed(subscribers)]):
                all_of_them.callback(ending, error)

    def visit(number: int, block: Block) -> list[Any]:
        return [each.visit(number, block) for each in subscribers]

    return Subscriber(visit, collect, end, has_enough=lambda: all(each.has_enough() for each in subscribers))


@dataclass(eq=False)
class Subscription:
    subscriber: Subscriber
    unread: OrderedDict[int, None]
    task: activity.Task
    in_flight: int = 0
    waiters: int = 0  # without any, it is background work
    error: BaseException | None = None
    done: Future[None] = field(default_factory=Future)
    process: int = field(default_factory=os.getpid)

    @property
    def is_running(self) -> bool:
        """A forked child has none of the threads."""
        return self.process == os.getpid() and not self.done.done()

    def wants(self, number: int) -> bool:
        return number == next(iter(self.unread)) if self.subscriber.collect else number in self.unread


class _Step(NamedTuple):
    number: int
    riders: list[Subscription]
    span: Range


class Pass:
    def __init__(self, fetch: Fetch, budget: Budget, on_idle: Callable[[], None]) -> None:
        self._fetch, self._budget, self._on_idle = fetch, budget, on_idle
        self._changed = threading.Condition()
        self._subscriptions: list[Subscription] = []
        self._driver: threading.Thread | None = None
        self._requests, self._closed, self._has_turn = 0, False, False
        self._is_resting, self._quiet_until = False, 0.0
        _passes.add(self)

    def run(self, label: str, blocks: Iterable[int], subscriber: Subscriber, along: Subscription | None = None) -> None:
        """`along` is served meanwhile too, from the very first block."""
        subscription = self.subscribe(label, blocks, subscriber)
        try:
            self.wait(subscription, along)
        finally:  # on Ctrl-C, the pass must not go on for nobody
            with self._changed:
                self._fail(subscription, MsifsError("it was interrupted"))

    def subscribe(self, label: str, blocks: Iterable[int], subscriber: Subscriber) -> Subscription:
        """It is served when somebody waits for it, or when there is nothing else to do."""
        unread = OrderedDict.fromkeys(blocks)
        subscription = Subscription(subscriber, unread, activity.Task(label, len(unread)))
        with self._changed:
            self._subscriptions = [*(each for each in self._subscriptions if each.is_running), subscription]
            if self._driver is None or not self._driver.is_alive():
                self._driver = threading.Thread(target=self._drive, name="msifs-pass", daemon=True)
                self._driver.start()
            self._changed.notify_all()
        return subscription

    def wait(self, subscription: Subscription, along: Subscription | None = None) -> None:
        def count(change: int) -> None:
            with self._changed:
                for each in filter(None, [subscription, along]):
                    each.waiters += change
                self._changed.notify_all()

        count(1)
        try:
            with progress.shown():
                while not wait([subscription.done], _TURN_EVERY_S).done:
                    activity.check_cancelled()
                subscription.done.result()
        finally:
            count(-1)

    @contextmanager
    def request(self) -> Iterator[None]:
        """Background work pauses meanwhile, and for a moment after."""
        with self._changed:
            self._requests += 1
        try:
            yield
        finally:
            with self._changed:
                self._requests -= 1
                self._quiet_until = time.monotonic() + _QUIET_S
                self._changed.notify_all()

    def close(self) -> None:
        with self._changed:
            self._closed, driver = True, self._driver
            self._changed.notify_all()
        if driver:
            driver.join()

    @contextmanager
    def _at_rest(self) -> Iterator[None]:
        """Background work then holds no lock, neither one of ours nor numba's."""
        with self.request(), self._changed:
            while self._driver and self._driver.is_alive() and not self._is_resting:
                if any(each.waiters for each in self._subscriptions):
                    break
                self._changed.wait(0.005)
            yield

    def _drive(self) -> None:
        with Pool(2, "msifs-read") as reader:
            while self._await_work():
                try:
                    fetched = ordered(reader, self._read, iter(self._next_step, None), _READ_AHEAD_BLOCKS)
                    for step, results in self._budget.map(self._visit, fetched):
                        for subscription, result in zip(step.riders, results, strict=True):
                            self._collect(subscription, step.number, result)
                except BaseException as error:  # the pool is gone
                    with self._changed:
                        for subscription in self._subscriptions:
                            subscription.in_flight = 0
                            self._fail(subscription, error)

    def _await_work(self) -> bool:
        """False when no subscription is left, and the thread is to end."""
        while True:
            self._end_finished()
            with self._changed:
                if not self._subscriptions:
                    self._give_up_turn()
                    self._on_idle()
                    self._driver = None
                    return False
                if self._due():
                    return True
                if all(each.unread for each in self._subscriptions):
                    self._is_resting = True
                    self._changed.wait(_TURN_EVERY_S)
                    self._is_resting = False

    def _due(self) -> list[Subscription]:
        """Those that are to be served now, oldest first."""
        for subscription in self._subscriptions if self._closed else ():
            self._fail(subscription, MsifsError("the dataset was closed"))
        unfinished = [each for each in self._subscriptions if each.unread]
        is_busy = self._requests or time.monotonic() < self._quiet_until
        if (awaited := [each for each in unfinished if each.waiters]) or is_busy or not unfinished:
            return awaited
        self._has_turn = self._has_turn or self._budget.background_turn.acquire(blocking=False)
        return unfinished if self._has_turn else []

    def _give_up_turn(self) -> None:
        if self._has_turn:
            self._has_turn = False
            self._budget.background_turn.release()

    def _next_step(self) -> _Step | None:
        """The oldest subscription leads. A later one joins wherever that is, and gets the rest afterwards."""
        with self._changed:
            if not (due := self._due()):
                return None
            number = next(iter(due[0].unread))
            riders = [each for each in due if each.wants(number)]
            for subscription in riders:
                del subscription.unread[number]
                subscription.in_flight += 1
        spans = [each.subscriber.span for each in riders]
        return _Step(number, riders, (min(low for low, _ in spans), max(high for _, high in spans)))

    def _read(self, step: _Step) -> tuple[_Step, Any]:
        return step, _attempt(self._fetch, step.number, step.span)

    def _visit(self, fetched: tuple[_Step, Any]) -> tuple[_Step, list[Any]]:
        step, decode = fetched
        block = decode if isinstance(decode, BaseException) else _attempt(decode)
        if isinstance(block, BaseException):
            return step, [block] * len(step.riders)
        return step, [each.error or _attempt(each.subscriber.visit, step.number, block) for each in step.riders]

    def _collect(self, subscription: Subscription, number: int, result: Any) -> None:
        if subscription.subscriber.collect and not subscription.error and not isinstance(result, BaseException):
            result = _attempt(subscription.subscriber.collect, number, result)
        subscription.task.advance()
        with self._changed:
            subscription.in_flight -= 1
            if isinstance(result, BaseException):
                self._fail(subscription, result)
            elif subscription.subscriber.has_enough():
                subscription.unread.clear()
        if not subscription.unread:
            self._end_finished()

    def _fail(self, subscription: Subscription, error: BaseException) -> None:
        if subscription in self._subscriptions:
            subscription.error = subscription.error or error
            subscription.unread.clear()
            self._changed.notify_all()

    def _end_finished(self) -> None:
        with self._changed:
            finished = [each for each in self._subscriptions if not each.unread and not each.in_flight]
            self._subscriptions = [each for each in self._subscriptions if each not in finished]
        for subscription in finished:
            end, error = subscription.subscriber.end, subscription.error
            error = (end and _attempt(end, error)) or error
            subscription.task.end()
            if error:
                subscription.done.set_exception(error)
            else:
                subscription.done.set_result(None)


_passes: weakref.WeakSet[Pass] = weakref.WeakSet()
_forking = threading.local()


def _before_fork() -> None:
    """A child inherits every lock as it is, but no thread that would release it."""
    _forking.paused = ExitStack()
    for each in list(_passes):
        _forking.paused.enter_context(each._at_rest())


def _in_child() -> None:
    _forking.paused.close()
    for each in _passes:
        each._changed, each._requests = threading.Condition(), 0
        each._give_up_turn()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_parent=lambda: _forking.paused.close(), after_in_child=_in_child)


def _attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    """The result, or the error in its place."""
    try:
        return function(*arguments)
    except BaseException as error:
        return error
