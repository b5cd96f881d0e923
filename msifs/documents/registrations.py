"""How an image lies on a dataset, and the JSON file that keeps it."""

import json
import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from msifs.base.errors import OptionError, SourceError
from msifs.base.text import read_text

VERSION = 1  # of the file; earlier ones must still open


@dataclass(frozen=True)
class Optical:
    image: Path
    size: tuple[int, int]  # its width and height
    matrix: np.ndarray  # from its (x, y) to the system `whole`
    confident: bool
    verdict: str  # why, in words
    dataset: str  # the name of its file
    grid: tuple[int, int]  # the width and height of the whole dataset
    pixel_size: tuple[float, float]  # the dataset's; 1 where it is unknown
    residuals: tuple[float, ...] = ()  # of the landmarks, in the units of `whole`

    def as_text(self, folder: Path | None = None) -> str:
        """In a `folder`, it finds its image again after both have moved."""
        found = (
            {"msifs_registration": VERSION} | vars(self) | {"image": str(self.image), "matrix": self.matrix.tolist()}
        )
        if folder and folder.anchor == self.image.anchor:
            found["image_from_here"] = Path(os.path.relpath(self.image, folder)).as_posix()
        return json.dumps(found, indent=1)

    def on(self, grid: tuple[int, int], pixel_size: tuple[float, float]) -> "Optical":
        """For the dataset as it is opened now, perhaps with another --pixel-size."""
        if grid != self.grid:
            raise OptionError(
                f"the registration of {self.image.name} is with {self.dataset}, of {self.grid[0]} x {self.grid[1]} "
                f"pixels, but this dataset has {grid[0]} x {grid[1]}"
            )
        factors = np.diag([*np.divide(pixel_size, self.pixel_size), 1])
        return replace(self, matrix=factors @ self.matrix, pixel_size=pixel_size)


def read_registration(given: str) -> Optical:
    """From a path, or from `as_text`."""
    path = Path("the registration" if given.startswith("{") else given)
    try:
        found = json.loads(given if given.startswith("{") else read_text(path))
        if found["msifs_registration"] > VERSION:
            raise SourceError(f"{path}: was saved by a later msifs")
        matrix = np.array(found["matrix"], float).reshape(3, 3)
        if not (np.isfinite(matrix).all() and np.linalg.det(matrix) and matrix[2].tolist() == [0, 0, 1]):
            raise ValueError("its matrix is no map between two planes")
        (width, height), (columns, rows), (dx, dy) = found["size"], found["grid"], map(float, found["pixel_size"])
        stated = Path(found["image"])
        places = path.parent / found.get("image_from_here", stated), stated, path.parent / stated.name
        rest = bool(found["confident"]), str(found["verdict"]), str(found["dataset"]), (columns, rows), (dx, dy)
        residuals = tuple(map(float, found["residuals"]))
    except (ValueError, LookupError, TypeError) as error:
        raise SourceError(f"{path}: is no registration that `msifs register` saved: {error!r}") from None
    if not (image := next(filter(os.path.isfile, places), None)):
        raise SourceError(f"{path}: its image {stated} is gone; put {stated.name} beside this file")
    return Optical(Path(os.path.abspath(image)), (width, height), matrix, *rest, residuals)
