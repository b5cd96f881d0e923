"""How much of each pixel the parts of a place hold, by area."""

from typing import NamedTuple

import numpy as np

from msifs.base import activity
from msifs.base.budget import Budget
from msifs.base.ragged import joined, partition, ranges
from msifs.places.where import Located, Points

_SQUARES_AT_ONCE, _SAMPLES_AT_ONCE = 20_000, 2_000_000
_SLIVER = 1e-9  # of a pixel; less is rounding, where a shape ends at its edge
_SAMPLES = 8  # along a pixel's side, at least, where labels lie on another grid


class Shares(NamedTuple):
    """Each part that touches a row, and how much of the pixel it holds."""

    shape: np.ndarray
    row: np.ndarray
    part: np.ndarray


def shares_of(located: Located, budget: Budget) -> Shares:
    """What is flat goes through all planes."""
    matrix = located.from_grid
    if located.place.shapes is not None:
        return _of_shapes(located, budget)
    if (matrix[:2, :2] == np.eye(2)).all() and not (matrix[:2, 2] % 1).any():
        parts, rows = located.members(Points.of_rows(located.extent))
        return Shares(parts, rows, np.ones(len(rows)))
    return _of_labels(located)


def _of_labels(located: Located) -> Shares:
    """From an even grid of samples in each pixel, on which the labels' own pixels come out even where they can."""
    (x, y, depth), count = Points.of_rows(located.extent), len(located.place.names)
    fineness = max(1, round(float(np.hypot(*located.from_grid[:2, :2]).max())))
    side = min(fineness * -(-_SAMPLES // fineness), 4 * _SAMPLES)
    dy, dx = (np.indices((side, side)).reshape(2, -1) + 0.5) / side - 0.5
    found = []
    for rows in partition(np.full(len(x), side**2), _SAMPLES_AT_ONCE):
        samples = (x[rows, None] + dx).ravel(), (y[rows, None] + dy).ravel(), np.repeat(depth[rows], side**2)
        parts, held = located.members(Points(*samples))
        found.append(np.unique((rows.start + held // side**2) * count + parts, return_counts=True))
    pairs, counts = np.hstack(found)
    return Shares(pairs % max(count, 1), pairs // max(count, 1), counts / side**2)


def _of_shapes(located: Located, budget: Budget) -> Shares:
    import shapely

    pixels, (height, width) = located.extent.pixels, located.extent.pixels.shape[-2:]
    shapes = shapely.transform(located.place.shapes, located.to_grid)
    bounds = np.nan_to_num(shapely.bounds(shapes))
    left, top = np.floor(bounds[:, :2]).clip(0, (width, height)).astype(np.int64).T
    right, bottom = np.ceil(bounds[:, 2:]).clip(0, (width, height)).astype(np.int64).T
    # A strip is one line of pixels in one shape's box.
    owner, line = np.repeat(np.arange(len(shapes)), bottom - top), ranges(top, bottom - top)
    flat = pixels.y.astype(np.int64) * width + pixels.x
    order = np.argsort(flat, kind="stable")
    first, last = (np.searchsorted(flat[order], line * width + side[owner]) for side in (left, right))

    def overlap(strips: slice) -> tuple[np.ndarray, ...]:
        counts = (last - first)[strips]
        shape, row = np.repeat(owner[strips], counts), order[ranges(first[strips], counts)]
        # Copies, as two threads must not share a prepared geometry.
        distinct, which = np.unique(shape, return_inverse=True)
        shapely.prepare(own := shapely.from_wkb(shapely.to_wkb(shapes[distinct])))
        squares = shapely.box(pixels.x[row], pixels.y[row], pixels.x[row] + 1, pixels.y[row] + 1)
        part = shapely.contains(own[which], squares).astype(np.float64)
        edge = np.flatnonzero(part == 0)
        edge = edge[shapely.intersects(own[which[edge]], squares[edge])]
        part[edge] = shapely.area(shapely.intersection(own[which[edge]], squares[edge]))
        task.advance()
        return shape[part > _SLIVER], row[part > _SLIVER], part[part > _SLIVER]

    parts = partition(last - first, _SQUARES_AT_ONCE)
    with activity.Task("Laying the shapes on the pixels", len(parts)) as task:
        found = list(budget.map(overlap, parts))
    return Shares(*(joined([each[at] for each in found], kind) for at, kind in enumerate((np.int64, np.int64, float))))
