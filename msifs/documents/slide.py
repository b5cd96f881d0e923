"""A slide's photographs and planned areas, and how they lie against the measured raster."""

from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np

_MOST_CANDIDATES = 2500


class Unaligned(Exception):
    """Says why an alignment cannot be confirmed."""


@dataclass(frozen=True)
class Area:
    name: str
    outline: np.ndarray | None  # (n, 2) in the photo's pixels
    raster: tuple[float, float] | None  # µm


@dataclass(frozen=True)
class Slide:
    areas: list[Area]  # area n is region n
    photo: Path | None  # the one that all pixel coordinates refer to
    other_photos: list[Path]
    teach_points: np.ndarray  # rows of photo x, photo y, stage x, stage y (µm, upwards)
    reference: np.ndarray | None  # a photo pixel that the raster passes through
    raster: tuple[float, float] | None  # for areas that have none

    def pitches(self, region: np.ndarray) -> set[tuple[float, float]]:
        """The raster steps of these regions."""
        stated = [self.areas[n].raster if 0 <= n < len(self.areas) else None for n in np.unique(region).tolist()]
        return {raster for raster in (each or self.raster for each in stated) if raster}

    def align(self, x: np.ndarray, y: np.ndarray, region: np.ndarray) -> np.ndarray:
        """The 3 x 3 matrix from photo pixels to raster numbers, where a spot's centre is at whole numbers.

        The teach points give all but the raster's origin. That is the one shift that puts every spot in its area.
        """
        import shapely

        matrix = self._to_lattice(region)
        regions = []
        for number in np.unique(region).tolist():
            outline = self.areas[number].outline if 0 <= number < len(self.areas) else None
            if outline is None:
                raise Unaligned(f"region {number} has no outline")
            polygon = shapely.make_valid(shapely.Polygon(outline @ matrix[:2, :2].T + matrix[:2, 2]))
            regions.append((polygon, np.column_stack([x, y])[region == number]))
        # Outlines are rounded to photo pixels, so a spot on the edge may seem to be just outside.
        for slack in (1e-6, min(0.25, float(np.abs(matrix[:2, :2]).max()))):
            shifts = _shifts([(polygon.buffer(slack), spots) for polygon, spots in regions])
            if len(shifts) > 1:
                raise Unaligned("the spots fit their areas in more than one place, as after an aborted run")
            if shifts:
                matrix[:2, 2] += shifts[0]
                return matrix
        raise Unaligned("no placement puts every spot inside its area")

    def _to_lattice(self, region: np.ndarray) -> np.ndarray:
        pitches = self.pitches(region)
        if len(pitches) != 1:
            raise Unaligned("the areas state no raster step, or several")
        photo = np.column_stack([self.teach_points[:, :2], np.ones(len(self.teach_points))])
        if self.reference is None or len(photo) < 3 or np.linalg.matrix_rank(photo) < 3:
            raise Unaligned("three teach points and a reference point are needed")
        to_stage = np.linalg.lstsq(photo, self.teach_points[:, 2:], rcond=None)[0].T
        to_stage[:, 2] = -to_stage[:, :2] @ self.reference
        dx, dy = pitches.pop()
        return np.vstack([to_stage / [[dx], [-dy]], [0, 0, 1]])


def _shifts(regions: list) -> list[np.ndarray]:
    import shapely

    if any(polygon.is_empty for polygon, _ in regions):
        return []
    low = np.ceil(np.max([spots.max(axis=0) - polygon.bounds[2:] for polygon, spots in regions], axis=0))
    high = np.floor(np.min([spots.min(axis=0) - polygon.bounds[:2] for polygon, spots in regions], axis=0))
    if not (low <= high).all():
        return []
    if np.prod(high - low + 1) > _MOST_CANDIDATES:
        raise Unaligned("the spots fill too little of their areas to be placed")
    shapely.prepare([polygon for polygon, _ in regions])

    def fits(shift: np.ndarray, step: int) -> bool:
        return all(shapely.contains_xy(polygon, spots[::step] - shift).all() for polygon, spots in regions)

    found: list[np.ndarray] = []
    for shift in map(np.array, product(*(np.arange(a, b + 1) for a, b in zip(low, high, strict=True)))):
        if len(found) < 2 and fits(shift, 97) and fits(shift, 1):
            found.append(shift)
    return found
