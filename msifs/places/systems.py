"""The coordinate systems that a dataset's pixels lie in. docs/layout.md names them."""

import numpy as np

from msifs.engine import Engine

# By coordinate system: the matrix that takes (z, y, x, 1) or (y, x, 1) there.
Transforms = dict[str, np.ndarray]
GRID = "grid"  # spatialdata.aggregate resamples, and so changes sums, in any system but one of identities


class Systems:
    def __init__(self, engine: Engine) -> None:
        self._engine, self._pixels = engine, engine.pixels
        size = engine.description.pixel_size
        self.unit = "micrometer" if size else "unit"
        dx, dy = size or (1.0, 1.0)
        self.scale = np.array([engine.description.z_spacing or 1.0, dy, dx][-len(self._pixels.shape) :])
        self.transforms = {"global": np.diag([*self.scale, 1.0]), "source": np.eye(len(self.scale) + 1)}
        self.transforms["source"][-3:-1, -1] = self._pixels.origin[::-1]
        self.transforms[GRID] = np.eye(len(self.scale) + 1)

    def on_stage(self) -> Transforms:
        corner = self._engine.description.corner
        if corner is None or self._engine.options.pixel_size:
            return {}
        matrix = self.transforms["global"] @ self.transforms["source"]
        matrix[-3:-1, -1] += corner[::-1]
        return {"stage": matrix}

    def flat_transforms(self, to_grid: np.ndarray) -> Transforms:
        """For something in the plane, from its matrix to the grid's (y, x)."""
        return {system: matrix[-3:, -3:] @ to_grid for system, matrix in self.transforms.items()}

    def centres(self) -> np.ndarray:
        """(x, y) or (x, y, z) of each row, in the system `global`."""
        pixels = self._pixels
        return (np.column_stack([pixels.x, pixels.y, pixels.z][: len(self.scale)]) + 0.5) * self.scale[::-1]
