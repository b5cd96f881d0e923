"""The measured pixels. They are the rows of every table, in (z, y, x) order, on a grid cropped to them."""

import math

import numpy as np

from msifs.base import limits
from msifs.base.errors import OptionError, SourceError
from msifs.base.ragged import offsets_of, ranges
from msifs.readers.description import Description


class Pixels:
    def __init__(
        self, description: Description, spectra: np.ndarray, averaged: bool = False, grid_of: "Pixels | None" = None
    ) -> None:
        """`averaged` makes a row the mean of its spectra, and not their sum. `grid_of` keeps a larger grid."""
        x, y = description.x[spectra].astype(np.int64), description.y[spectra].astype(np.int64)
        if description.timeline:
            x = np.argsort(np.argsort(x, kind="stable"))
        depth = np.zeros(len(x)) if description.z is None else description.z[spectra]
        self.planes: np.ndarray = np.unique(depth) if grid_of is None else grid_of.planes
        z = np.searchsorted(self.planes, depth)
        if (most := max(np.abs(x).max(), np.abs(y).max())) > limits.COORDINATE:
            raise SourceError(f"{description.path}: a position of {most:,} is above the limit of {limits.COORDINATE:,}")
        self.origin: tuple[int, int] = (int(x.min()), int(y.min())) if grid_of is None else grid_of.origin
        grid = len(self.planes), *((int(np.ptp(y)) + 1, int(np.ptp(x)) + 1) if grid_of is None else grid_of.shape[-2:])
        self.shape: tuple[int, ...] = grid if grid[0] > 1 else grid[1:]
        if math.prod(grid) > limits.GRID_CELLS:
            size = " x ".join(f"{side:,}" for side in reversed(self.shape))
            raise SourceError(
                f"{description.path}: a grid of {size} is above the limit of {limits.GRID_CELLS:,} pixels"
            )

        cells = np.ravel_multi_index((z, y - self.origin[1], x - self.origin[0]), grid)
        order = np.argsort(cells, kind="stable")
        self.spectra = spectra[order]
        self.starts = np.flatnonzero(np.diff(cells[order], prepend=-1, append=-1))  # of each row, in `spectra`
        self.averaged = averaged and len(self.starts) <= len(spectra)
        self.cells = cells[order][self.starts[:-1]]
        self.z, self.y, self.x = (axis.astype(np.int32) for axis in np.unravel_index(self.cells, grid))
        self.points = np.add.reduceat(description.points[self.spectra].astype(np.int64), self.starts[:-1])

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def dimensions(self) -> tuple[str, ...]:
        return ("z", "y", "x")[-len(self.shape) :]

    def of_rows(self, per_spectrum: np.ndarray) -> np.ndarray:
        """A column of the description, with the value of each row's first spectrum."""
        return per_spectrum[self.spectra[self.starts[:-1]]]

    def members(self, rows: slice | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The spectra of these rows, and offsets into them for each row."""
        starts = self.starts[:-1][rows]
        counts = self.starts[1:][rows] - starts
        return self.spectra[ranges(starts, counts)], offsets_of(counts)

    def rows_of(self, description: Description, spectra: np.ndarray) -> np.ndarray:
        """The row at each spectrum's position, or -1. The spectra need not be among those served."""
        x, y = description.x[spectra] - self.origin[0], description.y[spectra] - self.origin[1]
        depth = np.zeros(len(x)) if description.z is None else description.z[spectra]
        z = np.searchsorted(self.planes, depth).clip(max=len(self.planes) - 1)
        cells = (z * self.shape[-2] + y) * self.shape[-1] + x
        rows = np.searchsorted(self.cells, cells).clip(max=len(self) - 1)
        return np.where((self.planes[z] == depth) & (self.x[rows] == x) & (self.cells[rows] == cells), rows, -1)

    def row_at(self, x: int, y: int, z: int | None = None) -> int:
        if z is None and len(self.shape) == 3:
            raise OptionError(f"the dataset has {self.shape[0]} planes, so z is needed")
        place, grid = (z or 0, y, x), (1, *self.shape)[-3:]
        name = f"x={x}, y={y}" + ("" if z is None else f", z={z}")
        if not all(isinstance(at, int | np.integer) for at in place):
            raise OptionError(f"a pixel's position is in whole numbers, not {name}")
        if not all(0 <= at < side for at, side in zip(place, grid, strict=True)):
            raise OptionError(f"{name} is no pixel of the image, which is {' x '.join(map(str, self.shape[::-1]))}")
        cell = np.ravel_multi_index(place, grid)
        row = int(np.searchsorted(self.cells, cell))
        if row == len(self) or self.cells[row] != cell:
            raise OptionError(f"the pixel {name} was not measured")
        return row

    def within(self, region: tuple[slice, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The rows in a box of the grid, and their flat places in that box."""
        corners = np.ravel_multi_index([[side.start, side.stop - 1] for side in region], self.shape)
        rows = np.arange(*np.searchsorted(self.cells, corners + [0, 1]))
        sides = [side.stop - side.start for side in region]
        if math.prod(sides) == corners[1] - corners[0] + 1:  # whole lines, as chunks are
            return rows, self.cells[rows] - corners[0]
        axes = zip((self.z, self.y, self.x)[-len(region) :], region, strict=True)
        places = np.array([axis[rows] - side.start for axis, side in axes])
        inside = ((places >= 0) & (places < np.array(sides)[:, None])).all(axis=0)
        return rows[inside], np.ravel_multi_index(tuple(places[:, inside]), sides)

    def image(self, values: np.ndarray, region: tuple[slice, ...] | None = None) -> np.ndarray:
        """`values[..., row]` on the grid, or on a box of it, with 0 where nothing was measured."""
        region = region or tuple(slice(0, side) for side in self.shape)
        sides = tuple(side.stop - side.start for side in region)
        if sides == self.shape and len(self) == math.prod(sides):
            return values.reshape(values.shape[:-1] + sides)
        rows, places = self.within(region)
        out = np.zeros((*values.shape[:-1], math.prod(sides)), values.dtype)
        for channel in np.ndindex(values.shape[:-1]) if len(rows) > 10_000 else [(...,)]:
            out[(*channel, places)] = values[(*channel, rows)]
        return out.reshape(values.shape[:-1] + sides)
