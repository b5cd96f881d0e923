"""One memory budget: a cache of results and a pool of threads. The datasets of a study share it.

Half of the budget holds results. The other half pays for the threads' working memory, and so sets their number.
"""

import os
import threading
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, Generic, TypeVar

from msifs.base import activity, system
from msifs.base.errors import MsifsError

T = TypeVar("T")
U = TypeVar("U")

_THREAD_BYTES = 120 * 10**6
_ENTRY_BYTES = 500
_PATIENCE_S = 0.2


class Pool(ThreadPoolExecutor):
    """Also works after a fork, whose child has none of the threads and would wait for them for good."""

    def __init__(self, threads: int, name: str) -> None:
        super().__init__(threads, name)
        self._process, self._settings = os.getpid(), (threads, name)

    def submit(self, function: Callable[..., T], /, *arguments: Any, **keywords: Any) -> Future[T]:
        if self._process != os.getpid():
            Pool.__init__(self, *self._settings)
        try:
            return super().submit(function, *arguments, **keywords)
        except RuntimeError as error:
            raise MsifsError(f"the dataset was closed, or no thread can be started: {error}") from None


class Results:
    """The most recently used results, up to `capacity` bytes."""

    def __init__(self, capacity: int) -> None:
        self.capacity, self.used = capacity, 0
        self._lock = threading.Lock()
        self._entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._making: dict[Hashable, Future[Any]] = {}

    def get(self, key: Hashable) -> Any:
        with self._lock:
            if key not in self._entries:
                return None
            self._entries.move_to_end(key)
            return self._entries[key][0]

    def put(self, key: Hashable, value: object, size: int) -> None:
        size += _ENTRY_BYTES
        with self._lock:
            self.used -= self._entries.pop(key, (None, 0))[1]
            if size <= self.capacity:
                self._entries[key] = value, size
                self.used += size
            while self.used > self.capacity:
                self.used -= self._entries.popitem(last=False)[1][1]

    def cached(self, key: Hashable, make: Callable[[], T], size: Callable[[T], int]) -> T:
        """The cached value, or `make()`. Callers that arrive meanwhile wait for the same result."""
        mine: Future[T] = Future()
        with self._lock:
            shared = self._making.setdefault(key, mine)
        if shared is not mine:
            while not wait([shared], _PATIENCE_S).done:
                activity.check_cancelled()
            if isinstance(shared.exception(), activity.Cancelled):  # its maker has left, but this caller has not
                return self.cached(key, make, size)
            return shared.result()
        try:
            value = self.get(key)
            if value is None:
                value = make()
                self.put(key, value, size(value))
        except BaseException as error:
            self._made(key).set_exception(error)
            raise
        self._made(key).set_result(value)
        return value

    def _made(self, key: Hashable) -> Future[Any]:
        with self._lock:
            return self._making.pop(key)

    def drop(self, key: Hashable) -> None:
        with self._lock:
            self.used -= self._entries.pop(key, (None, 0))[1]

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()
            self.used = 0


class Budget(Results):
    def __init__(self, memory: int) -> None:
        super().__init__(memory // 2)
        self.threads = max(1, min(system.cores(), memory // 2 // _THREAD_BYTES))
        self.pool = Pool(self.threads, "msifs-work")
        self.background_turn = threading.Lock()  # the datasets of a study are indexed one after another
        # glibc returns freed memory to the system at once, unless it has seen a larger block freed. Without this,
        # a pass spends a third of its time on page faults.
        bytes(31 * 2**20)

    def map(self, function: Callable[[T], U], items: Iterable[T]) -> Iterator[U]:
        """Results in order, with few in flight. `function` must not wait for the pool itself."""
        return ordered(self.pool, function, items, 2 * self.threads)

    def each(self, function: Callable[[T], object], items: Iterable[T]) -> None:
        deque(self.map(function, items), maxlen=0)

    def close(self) -> None:
        self.pool.shutdown()
        self.clear()


class Share(Budget):
    """What one dataset of a study keeps in its budget. That holds on to the dataset, until `close` drops it."""

    def __init__(self, whole: Budget) -> None:
        self.capacity, self.threads, self.pool = whole.capacity, whole.threads, whole.pool
        self.background_turn, self._whole, self._keys = whole.background_turn, whole, set[Hashable]()
        self._lock, self._making = threading.Lock(), {}

    def get(self, key: Hashable) -> Any:
        return self._whole.get(key)

    def put(self, key: Hashable, value: object, size: int) -> None:
        self._keys.add(key)
        self._whole.put(key, value, size)

    def drop(self, key: Hashable) -> None:
        self._whole.drop(key)

    def close(self) -> None:
        while self._keys:
            self.drop(self._keys.pop())


def ordered(pool: ThreadPoolExecutor, function: Callable[[T], U], items: Iterable[T], ahead: int) -> Iterator[U]:
    """Like `pool.map`, but at most `ahead` results wait, and nothing still runs when it ends."""
    pending: deque[Future[U]] = deque()
    try:
        for item in items:
            activity.check_cancelled()
            pending.append(pool.submit(function, item))
            if len(pending) > ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        wait([future for future in pending if not future.cancel()])


class once(Generic[T]):
    """A property that is computed once per object, even when threads race. A failure is not kept.

    `functools.cached_property` locks the whole class in Python 3.11, and nothing from 3.12 on.
    """

    def __init__(self, method: Callable[[Any], T]) -> None:
        self._method = method
        self.__doc__ = method.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        name, state = self._method.__name__, instance.__dict__
        with state.setdefault(f"_{name}_lock", threading.RLock()):
            if name not in state:
                state[name] = self._method(instance)
        return state[name]
