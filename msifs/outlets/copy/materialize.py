"""Run a copy's tasks, on this machine's cores or on a dask cluster."""

import shutil
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from msifs.base import activity
from msifs.base.budget import ordered
from msifs.base.cluster import cluster
from msifs.base.errors import writing
from msifs.engine import Engine
from msifs.outlets.copy import destination
from msifs.outlets.copy.spill import has_columns
from msifs.outlets.copy.writer import CopyRequest, CopyWriter, run_on_worker, state_of
from msifs.samples.handle import Recipe
from msifs.tree.layout import Layout

Runner = Callable[[CopyWriter, str, Sequence[Any]], Iterator[Any]]  # a method on each item, results in order
_EXPORT_SUFFIXES = ".imzml", ".h5ad", ".csv", ".parquet", ".tif", ".tiff", ".mgf", ".hdf"


def materialize(layout: Layout, path: Path, overwrite: bool, ions: bool, shapes: bool, scheduler: str | None) -> None:
    engine = layout.engine
    if path.suffix.lower() in _EXPORT_SUFFIXES:
        text = f"{path.name} is a Zarr store, whatever its name; `msifs export` writes {path.suffix} files"
        engine.notes.warn(text)
    destination.check(path, engine.found.path, overwrite)
    path = path.resolve()
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    with destination.workspace(path) as folder, _cluster(scheduler) if scheduler else _threads(engine) as run:
        (folder / "spill").mkdir()
        request = CopyRequest(Recipe.of(layout.ions), state_of(layout), folder, ions, shapes, has_columns(engine))
        writer = CopyWriter(request, layout)
        measured, dropped = _spill(writer, run)
        if engine.loses(*measured):
            span = min(measured[0], engine.axis.edges[0]), max(measured[1], engine.axis.edges[-1])
            engine = (layout := request.recipe._replace(span=span).open(engine.budget)).engine
            engine.notes.warn("points lie beyond the range that the source gave; the axis covers them")
            writer = CopyWriter(replace(request, recipe=Recipe.of(layout.ions), state=state_of(layout)), layout)
            _spill(writer, run)
        engine.note_dropped(dropped)
        batches = writer.create()
        with writer.without_indexing(), activity.Task("Writing the store", len(batches)) as task:
            for _ in run(writer, "write_shards", batches):
                task.advance()
        engine.check()
        shutil.rmtree(folder / "spill")
        destination.check(path, engine.found.path, overwrite)
        destination.publish(folder, path)


def _spill(writer: CopyWriter, run: Runner) -> tuple[tuple[float, float], int]:
    """Returns the range of the data, and the number of points that were dropped."""
    counts: Any = np.zeros(1, np.int64)
    tic, low, high, dropped = [], np.inf, -np.inf, 0
    with writer.without_indexing(), activity.Task("Binning the spectra", len(writer.spill.runs)) as task:
        for result in run(writer, "write_run", range(len(writer.spill.runs))):
            counts = counts + result.counts
            tic.append(result.tic)
            low, high, dropped = min(low, result.ends[0]), max(high, result.ends[1]), dropped + result.dropped
            task.advance()
    writer.spill.finish(counts, np.concatenate(tic))
    return (low, high), dropped


@contextmanager
def _threads(engine: Engine) -> Iterator[Runner]:
    # Not the budget's own pool: a task may wait for that.
    threads = engine.budget.threads
    with ThreadPoolExecutor(threads, "msifs-copy") as pool:
        yield lambda writer, method, items: ordered(pool, getattr(writer, method), items, 4 * threads)


@contextmanager
def _cluster(address: str) -> Iterator[Runner]:
    with cluster(address) as run:
        yield lambda writer, method, items: run(partial(run_on_worker, writer.request, method), items)
