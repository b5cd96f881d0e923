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
from msifs.places import where

if TYPE_CHECKING:
    from anndata import AnnData


def aggregate(engine: Engine, by: Any, peaks: Callable[[], Sequence[Window]]) -> "AnnData":
    """`peaks` may take a pass, so it is called only once `by` is known to be good."""
    import shapely

    pixels, (dx, dy) = engine.pixels, engine.description.pixel_size or (1.0, 1.0)
    if hasattr(by, "geom_type"):
        shapes = where.areas(by)
        shares = where.shares_of_shapes(shapes, engine)
        obs = pd.DataFrame(index=getattr(by, "index", [0]))
        if hasattr(by, "columns"):
            obs = pd.DataFrame(by).drop(columns=by.geometry.name)
        centres = shapely.bounds(shapely.centroid(shapes))[:, :2]
    else:
        names, shares = where.shares_of_labels(np.asarray(by), pixels)
        obs = pd.DataFrame({"label": names}, names)
        sizes = np.bincount(shares.shape, minlength=len(names))
        sums = [np.bincount(shares.shape, axis[shares.row] + 0.5, len(names)) for axis in (pixels.x, pixels.y)]
        centres = np.column_stack(sums) / np.where(sizes, sizes, np.nan)[:, None] * (dx, dy)
    obs.index, obs.attrs = pd.Index([str(each) for each in obs.index], object, name=obs.index.name), {}
    obs["count"] = np.bincount(shares.shape, minlength=len(obs))
    obs["measured_area"] = np.bincount(shares.shape, shares.part, len(obs)) * dx * dy
    if not len(shares.row):
        extent = f"x={pixels.shape[-1] * dx:g}, y={pixels.shape[-2] * dy:g}"
        text = f"no shape covers a measured pixel, so all values are NaN; the image reaches from 0 to {extent}"
        engine.notes.alert(text)
    windows = peaks()
    var = peak_table.peaks(engine, windows).set_axis(window_labels(windows))
    return peak_table.annotated(_means(engine, windows, shares, len(obs)), obs, var, centres, [engine])


def _means(engine: Engine, windows: Sequence[Window], shares: where.Shares, count: int) -> np.ndarray:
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
    return (totals / np.where(area > 0, area, np.nan)[:, None]).astype(engine.dtype)
