"""Shapes or labels by peaks: the windows' sums as a mean over each."""

import threading
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from msifs.analyses import peak_table
from msifs.base.windows import Window
from msifs.engine import BLOCK_POINTS, Block, Engine, window_bounds
from msifs.ions.columns import window_labels
from msifs.places.shares import Shares, shares_of
from msifs.places.where import locate

if TYPE_CHECKING:
    from anndata import AnnData


def aggregate(engine: Engine, by: Any, system: str | None, peaks: Callable[[], Sequence[Window]]) -> "AnnData":
    """`peaks` may take a pass, so it is called only once `by` is known to be good."""
    import shapely

    located = locate(by, engine.selection.extent, "`by`", system)
    place, shares = located.place, shares_of(located, engine.budget)
    pixels, (dx, dy), count = engine.pixels, engine.description.pixel_size or (1.0, 1.0), len(place.names)
    obs = pd.DataFrame(place.columns, copy=True) if len(place.columns) else pd.DataFrame(index=range(count))
    obs.index, obs.attrs = pd.Index(place.names, object, name=obs.index.name), {}
    area = np.bincount(shares.shape, shares.part, count)
    if place.shapes is not None:
        centres = located.to_grid(shapely.bounds(shapely.centroid(place.shapes))[:, :2])
    else:
        sums = [
            np.bincount(shares.shape, shares.part * (axis[shares.row] + 0.5), count) for axis in (pixels.x, pixels.y)
        ]
        centres = np.column_stack(sums) / np.where(area, area, np.nan)[:, None]
    added: dict[str, Any] = {"count": np.bincount(shares.shape, minlength=count), "measured_area": area * dx * dy}
    if place.labels is not None and all(name.lstrip("-").isdecimal() for name in place.names):
        added = {"label": np.array(place.names).astype(np.int64)} | added
    for name in added.keys() & set(obs):
        obs[f"{name}_given"] = obs[name]
        located.doubts.append(f"the shapes' own column {name!r} is named '{name}_given' in obs")
    if not len(shares.row):
        located.doubts.append(f"all values are NaN, as no shape covers a measured pixel of {located.misses}")
    for text in located.doubts:
        engine.notes.alert(text)
    windows = peaks()
    var = peak_table.peaks(engine, windows).set_axis(window_labels(windows))
    return peak_table.annotated(
        means_of(engine, windows, shares, count).astype(engine.dtype),
        obs.assign(**added),
        var,
        centres * (dx, dy),
        engine.provenance(),
    )


def means_of(engine: Engine, windows: Sequence[Window], shares: Shares, count: int) -> np.ndarray:
    """`[shape, window]`, weighted by the shares. NaN for a shape that has none."""
    lock = threading.Lock()
    weights = sparse.csr_array((shares.part, (shares.row, shares.shape)), (len(engine.pixels), count))
    totals = np.zeros((count, len(windows)))

    def use(some: np.ndarray, block: Block, values: np.ndarray) -> None:
        own = weights[block.rows]
        touched = np.unique(own.indices)
        sums = own[:, touched].T @ np.ascontiguousarray(values.T, np.float64)
        with lock:
            totals[np.ix_(touched, some)] += sums

    def read(block: Block) -> None:
        for some in np.array_split(
            np.arange(len(windows)), 1 + len(windows) * len(block.cleaned.batch) // BLOCK_POINTS
        ):
            use(some, block, engine.sums.of_block(bounds[some], block))

    chosen, bounds = np.bincount(shares.row, minlength=len(engine.pixels)) > 0, window_bounds(windows)
    if not engine.feed.are_few(chosen):
        engine.sums.visit(windows, use)
    elif windows:
        engine.feed.scan(read, lambda _: None, chosen)
    area = np.bincount(shares.shape, shares.part, count)
    return np.asarray(totals / np.where(area > 0, area, np.nan)[:, None])
