"""Run a copy's tasks, on this machine's cores or on a dask cluster."""

import shutil
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from msifs.base import activity
from msifs.base.budget import ordered
from msifs.base.errors import MsifsError, OptionError, OutputError
from msifs.engine.engine import Engine
from msifs.outlets.copy import target as targets
from msifs.outlets.copy.job import Job, Order, run_on_worker, state_of
from msifs.tree.layout import Layout

Runner = Callable[[Job, str, Sequence[Any]], Iterator[Any]]  # a method of the job on each item, results in order


def materialize(layout: Layout, path: Path, overwrite: bool, ions: bool, shapes: bool, scheduler: str | None) -> None:
    engine = layout.engine
    targets.check(path, engine.found.path, overwrite)
    path = path.resolve()
    with targets.workspace(path) as folder, _cluster(scheduler) if scheduler else _threads(engine) as run:
        (folder / "spill").mkdir()
        options = replace(engine.options, index="never")
        order = Order(engine.found, options, engine.plan.span, state_of(engine), folder, ions, shapes)
        job = Job(order, layout)
        measured, dropped = _spill(job, run)
        if engine.loses(*measured):
            span = min(measured[0], engine.axis.edges[0]), max(measured[1], engine.axis.edges[-1])
            engine = Engine(engine.found, engine.options, engine.budget, span)
            engine.description.warnings.append("points lie beyond the range that the source gave; the axis covers them")
            job = Job(replace(order, span=span, state=state_of(engine)), Layout(engine))
            _spill(job, run)
        engine.note_dropped(dropped)
        shards = job.create()
        with activity.task("Writing the store", len(shards)) as task:
            for _ in run(job, "write_shard", shards):
                task.advance()
        engine.source.check()
        shutil.rmtree(folder / "spill")
        targets.check(path, engine.found.path, overwrite)
        targets.publish(folder, path)


def _spill(job: Job, run: Runner) -> tuple[tuple[float, float], int]:
    """Returns the range of the data, and the number of points that were dropped."""
    counts: Any = np.zeros(1, np.int64)
    tic, low, high, dropped = [], np.inf, -np.inf, 0
    with activity.task("Binning the spectra", len(job.spill.runs)) as task:
        for result in run(job, "write_run", range(len(job.spill.runs))):
            counts = counts + result.counts
            tic.append(result.tic)
            low, high, dropped = min(low, result.ends[0]), max(high, result.ends[1]), dropped + result.dropped
            task.advance()
    job.spill.finish(counts, np.concatenate(tic))
    return (low, high), dropped


@contextmanager
def _threads(engine: Engine) -> Iterator[Runner]:
    # Not the budget's own pool: a task may wait for that.
    threads = engine.budget.threads
    with ThreadPoolExecutor(threads, "msifs-copy") as pool:
        yield lambda job, method, items: ordered(pool, getattr(job, method), items, 4 * threads)


@contextmanager
def _cluster(address: str) -> Iterator[Runner]:
    try:
        import distributed
    except ImportError:
        raise OptionError("--scheduler needs dask.distributed: install msifs with its extra 'cluster'") from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OptionError(f"--scheduler {address}: no dask scheduler answers there: {error}") from None

    def run(job: Job, method: str, items: Sequence[Any]) -> Iterator[Any]:
        pending: deque[Any] = deque()
        window = 8 * max(1, sum(client.nthreads().values()))
        try:
            for item in items:
                pending.append(client.submit(run_on_worker, job.order, method, item, pure=False))
                if len(pending) > window:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        except MsifsError:
            raise
        except Exception as error:
            raise OutputError(f"--scheduler {address}: the cluster failed: {error!r}") from error
        finally:
            client.cancel(list(pending))

    with client:
        yield run
