"""A registration from pairs of points that a user has chosen."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from msifs.base.errors import OptionError, SourceError
from msifs.base.text import number
from msifs.documents.cell_tables import header_row, read_cells
from msifs.places.systems import applied
from msifs.selection.served import Extent

_COLUMNS = "image_x", "image_y", "x", "y"
_MOST_STRETCH, _MOST_RESCALING = 1.3, 1.3
_TOLERATED_PIXELS, _TOLERATED_SHARE = 1.5, 0.015  # of the dataset's diagonal, as sections warp


def through(given: Any, extent: Extent, scale: float | None) -> tuple[np.ndarray, bool, str, tuple[float, ...]]:
    """The matrix to `whole`, whether it is sound and why, and each landmark's residual."""
    points = (
        _from_file(Path(given).expanduser(), extent) if isinstance(given, str | os.PathLike) else _from_table(given)
    )
    image, own = points[:, :2], points[:, 2:]
    spreads = [np.linalg.svd(each - each.mean(axis=0), compute_uv=False) for each in (image, own) if len(points) > 2]
    if not spreads or any(least <= 0.01 * most for most, least in spreads):
        raise OptionError(
            f"a registration takes three or more landmarks that are not on one line; these are {len(points)}"
        )
    matrix = np.vstack([np.linalg.lstsq(np.column_stack([image, np.ones(len(image))]), own)[0].T, [0, 0, 1]])
    residuals, pitch = np.hypot(*(applied(matrix, image) - own).T), extent.description.pixel_size
    size, unit = np.array(extent.whole.shape[:-3:-1]), "µm" if pitch else "pixels"
    limit = max(_TOLERATED_PIXELS * max(pitch or [1]), _TOLERATED_SHARE * np.hypot(*size * (pitch or 1)))
    most, least = np.linalg.svd(matrix[:2, :2], compute_uv=False)
    verdict = f"{len(points)} landmarks are met within {residuals.max():.3g} {unit}"
    doubt = ""
    if (residuals**2).sum() > max(len(points) - 3, 1) * limit**2:
        doubt = f"landmark {residuals.argmax() + 1} is missed by {residuals.max():.3g} {unit}"
    elif most > _MOST_STRETCH * least:
        doubt = f"the landmarks stretch the image {most / least:.2g} times as much one way as the other"
    elif (
        pitch
        and min(pitch) > 3
        and (np.abs(own) <= min(2, min(pitch) / 4) * size.max()).all()
        and not (scale and abs(np.log(most / scale)) < 0.3)
    ):
        doubt = "the landmarks' x and y all lie in one corner, as if they were in pixels and not in µm"
    elif pitch and scale and abs(np.log(most / scale)) > np.log(_MOST_RESCALING):
        doubt = f"the landmarks make the image's pixels {most:.3g} µm wide, and not {scale:.3g}"
    verdict += ", as any three would be" * (len(points) == 3)
    return matrix, not doubt, doubt or verdict, tuple(residuals.tolist())


def _from_table(given: Any) -> np.ndarray:
    try:
        is_named = hasattr(given, "keys")
        points = np.array([given[name] for name in _COLUMNS], float).T if is_named else np.array(given, float)
        if np.isfinite(points := points.reshape(len(points), 4)).all():
            return points
    except (LookupError, TypeError, ValueError):
        pass
    raise OptionError(f"landmarks are a file, or a table of numbers with the columns {', '.join(_COLUMNS)}")


def _from_file(path: Path, extent: Extent) -> np.ndarray:
    def heads(cell: str) -> bool:
        return cell.lower().replace(" ", "_") in _COLUMNS

    table = read_cells(path, heads, extent.notes.alert)
    at = header_row(table, heads)
    header = [] if at is None else [cell.lower().replace(" ", "_") for cell in table[at][1]]
    if at is None or not set(_COLUMNS) <= set(header):
        raise SourceError(f"{path}: needs a header with the columns {', '.join(_COLUMNS)}")
    points = []
    for line, cells in table[at + 1 :]:
        try:
            points.append([number(cells[header.index(name)]) for name in _COLUMNS])
        except (ValueError, IndexError):
            raise SourceError(f"{path}: line {line}: needs a number under each of {', '.join(_COLUMNS)}") from None
    return _from_table(points)
