"""The first pass, which learns all that needs every spectrum: the findings, and the index."""

import threading
from collections.abc import Callable
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from msifs.base import cache
from msifs.base.budget import once
from msifs.base.scope import Scope
from msifs.engine.index.builder import IndexBuilder
from msifs.engine.reading.blocks import Block
from msifs.engine.reading.passes import Pass, Subscriber, Subscription, together
from msifs.engine.reading.source import Source

T = TypeVar("T")


class Collector(Protocol):
    """Sees every block once, as a `Subscriber` does."""

    def visit(self, block: Block) -> Any: ...
    def collect(self, result: Any) -> None: ...
    def finish(self) -> cache.Arrays: ...


class RowCollector:
    """A number, or several, for each row, as the array "values"."""

    def __init__(
        self, shape: int | tuple[int, int], of_block: Callable[[Block], np.ndarray], dtype: Any = float
    ) -> None:
        self._values, self._of_block = np.empty(shape, dtype), of_block

    def visit(self, block: Block) -> None:
        self._values[block.rows] = self._of_block(block)

    def collect(self, result: None) -> None:
        pass

    def finish(self) -> cache.Arrays:
        return {"values": self._values}


class _Late:
    """A collector may take a second to make. The request that starts a survey must not wait for that."""

    def __init__(self, make: Callable[[], Collector]) -> None:
        self._make = make

    @once
    def collector(self) -> Collector:
        return self._make()


class Finding(Generic[T]):
    """Something that takes a pass to know, and is then kept in the cache folder. `value` takes the arrays by name."""

    def __init__(
        self,
        kept_in: cache.Entry | Scope,
        name: str,
        collector: Callable[[], Collector],
        value: Callable[..., T],
        wanted: Callable[[], bool] = lambda: True,
        corrected: Callable[[Block], Block] = lambda block: block,
    ) -> None:
        self._cache, self._name, self._value = kept_in, name, value
        self._collector, self.wanted, self._corrected = collector, wanted, corrected
        self._found: T | None = None
        self.lock = threading.Lock()  # so that two who ask at once take one pass

    @property
    def known(self) -> T | None:
        return self._cached if self._found is None else self._found

    @property
    def was_found(self) -> bool:
        """By this process."""
        return self._found is not None

    def subscriber(self) -> Subscriber:
        """Knows it, after it has seen every block."""
        late = _Late(self._collector)

        def end(error: BaseException | None) -> None:
            if error is None:
                self._found = self._value(**(arrays := late.collector.finish()))
                self._cache.save(self._name, arrays)

        return Subscriber(
            lambda _, block: late.collector.visit(self._corrected(block)),
            lambda _, result: late.collector.collect(result),
            end,
        )

    @once
    def _cached(self) -> T | None:
        arrays = self._cache.load(self._name)
        return None if arrays is None else self._value(**arrays)


class Survey:
    def __init__(self, source: Source, passes: Pass, builder: IndexBuilder) -> None:
        self._source, self._passes, self._builder = source, passes, builder
        self._findings: list[Finding[Any]] = []
        self._sought: list[Finding[Any]] = []  # by the latest pass
        self._lock = threading.Lock()
        self._subscription: Subscription | None = None

    def include(self, finding: Finding[Any]) -> None:
        self._findings.append(finding)

    @property
    def known(self) -> int:
        """How many of its findings were made so far."""
        return sum(each.was_found for each in self._findings)

    @property
    def is_running(self) -> bool:
        return self._subscription is not None and self._subscription.is_running

    def will_soon_have(self, finding: Finding[Any]) -> bool:
        """Sooner than a pass for that alone, which costs about a third."""
        running = self._subscription if self.is_running else None
        return bool(running and finding in self._sought and 3 * len(running.unread) < len(self._source.blocks))

    def start(self, *also: Finding[Any]) -> Subscription | None:
        """For whatever is not known yet, unless one is running. None if there is nothing to learn."""
        source = self._source
        with self._lock:
            if not self.is_running:
                wanted = dict.fromkeys([*also, *(each for each in self._findings if each.wanted())])
                self._sought = unknown = [each for each in wanted if each.known is None]
                subscribers, blocks = [each.subscriber() for each in unknown], range(len(source.blocks))
                label = f"Reading the spectra of {source.description.path.name}"
                if self._builder.has_work:
                    indexer, unindexed = self._builder.begin()
                    subscribers, label = [*subscribers, indexer], f"{label} for the index"
                if not subscribers:
                    return None
                self._subscription = self._passes.subscribe(
                    label, blocks if unknown else unindexed, together(subscribers)
                )
            return self._subscription

    def wait_for(self, finding: Finding[T]) -> T:
        while (value := finding.known) is None:  # a survey that began earlier may not include it
            if subscription := self.start(finding):
                self._passes.wait(subscription)
        return value
