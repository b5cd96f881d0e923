"""The coordinate systems that a dataset's pixels lie in. docs/layout.md names them."""

import numpy as np

from msifs.base.errors import OptionError
from msifs.selection.served import Extent

# By coordinate system: the matrix that takes (z, y, x, 1) or (y, x, 1) there.
Transforms = dict[str, np.ndarray]
GRID = "grid"  # spatialdata.aggregate resamples, and so changes sums, in any system but one of identities
IN_PIXELS = "source", GRID, "optical"


def swapped(matrix: np.ndarray) -> np.ndarray:
    """Between a matrix of (y, x, 1) and one of (x, y, 1)."""
    return matrix[[1, 0, 2]][:, [1, 0, 2]]


def applied(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """To rows of (x, y)."""
    return points @ matrix[:2, :2].T + matrix[:2, 2]


class Systems:
    def __init__(self, extent: Extent) -> None:
        self._description, self._pixels = description, pixels = extent.description, extent.pixels
        self.unit = "micrometer" if description.pixel_size else "unit"
        dx, dy = description.pixel_size or (1.0, 1.0)
        self.scale = np.array([description.z_spacing or 1.0, dy, dx][-len(pixels.shape) :])
        self.transforms = {"global": np.diag([*self.scale, 1.0]), "source": np.eye(len(self.scale) + 1)}
        self.transforms["source"][-3:-1, -1] = pixels.origin[::-1]
        self.transforms |= {GRID: np.eye(len(self.scale) + 1), "whole": self.transforms["global"].copy()}
        self.transforms["whole"][-3:-1, -1] = np.subtract(pixels.origin, extent.whole.origin)[::-1] * (dy, dx)
        if extent.optical:
            self.transforms["optical"] = matrix = self.transforms["whole"].copy()
            matrix[-3:-1, -3:] = (swapped(np.linalg.inv(extent.optical.matrix)) @ matrix[-3:, -3:])[:2]

    @property
    def is_cropped(self) -> bool:
        """Whether `global` has moved."""
        return bool(self.transforms["whole"][:-1, -1].any())

    def on_stage(self) -> Transforms:
        if (corner := self._description.corner) is None:
            return {}
        matrix = self.transforms["global"] @ self.transforms["source"]
        matrix[-3:-1, -1] += corner[::-1]
        return {"stage": matrix}

    def from_grid(self, system: str) -> np.ndarray:
        """The matrix from the grid's (x, y) to those of a system."""
        known = self.transforms | self.on_stage()
        if system not in known:
            advice = "; --optical gives it the system 'optical'" * (system == "optical")
            raise OptionError(
                f"{self._description.path}: has no coordinate system {system!r}, only {', '.join(known)}{advice}"
            )
        return swapped(known[system][-3:, -3:])

    def flat_transforms(self, to_grid: np.ndarray) -> Transforms:
        """For something in the plane, from its matrix to the grid's (y, x)."""
        return {system: matrix[-3:, -3:] @ to_grid for system, matrix in self.transforms.items()}

    def centres(self) -> np.ndarray:
        """(x, y) or (x, y, z) of each row, in the system `global`."""
        pixels = self._pixels
        return (np.column_stack([pixels.x, pixels.y, pixels.z][: len(self.scale)]) + 0.5) * self.scale[::-1]
