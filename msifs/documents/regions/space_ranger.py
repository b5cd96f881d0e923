"""Space Ranger's folder `spatial`: a Visium slide's image, and its spots in the pixels of the full-size image."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from msifs.base.errors import OptionError, SourceError
from msifs.base.text import read_text
from msifs.documents.photo import Photo
from msifs.documents.regions.place import CIRCLE_SEGMENTS, Place

_COLUMNS = "barcode", "in_tissue", "array_row", "array_col", "pxl_row_in_fullres", "pxl_col_in_fullres"
_PITCH_UM = 100


def image(folder: Path) -> tuple[Path, float | None]:
    """The larger image, and its pixel size in µm, from the distance between the spots."""
    from scipy.spatial import KDTree

    folder = _spatial(folder)
    if not (images := _images(folder)):
        raise SourceError(f"{folder}: has no tissue_hires_image.png or tissue_lowres_image.png")
    (path, scale), centres = next(iter(images.items())), _centres(_positions(folder))
    pitch = float(np.median(KDTree(centres).query(centres, [2])[0])) * scale
    return path, _PITCH_UM / pitch if 0 < pitch < np.inf else None


def spots(folder: Path, optical_size: tuple[int, int] | None) -> Place:
    """All of them, also those off the tissue."""
    import shapely

    folder = _spatial(folder)
    if optical_size is None:
        raise OptionError(f"{folder}: its spots lie on its image, so open the dataset with --optical {folder}")
    sizes = [(np.array(Photo(path).levels[0][::-1]), scale) for path, scale in _images(folder).items()]
    sizes += [(size / scale, 1.0) for size, scale in sizes]
    fitting = [scale for size, scale in sizes if np.allclose(size, optical_size, 0.002 * (scale == 1), 0.5)]
    if not fitting:
        raise OptionError(f"{folder}: the dataset is registered with another image; open it with --optical {folder}")
    table, radius = _positions(folder), _factor(folder, "spot_diameter_fullres") / 2
    circles = shapely.buffer(shapely.points(_centres(table)), radius, quad_segs=CIRCLE_SEGMENTS)
    systems, columns = {"optical": np.diag([fitting[0], fitting[0], 1])}, table[list(_COLUMNS[1:4])].astype(int)
    return Place(str(folder), table["barcode"].tolist(), circles, systems=systems, is_file=True, columns=columns)


def _spatial(folder: Path) -> Path:
    for each in (folder, folder / "spatial", folder / "outs" / "spatial"):
        if (each / "scalefactors_json.json").is_file():
            return each
    raise SourceError(f"{folder}: is a folder, but not Space Ranger's `spatial`, which has scalefactors_json.json")


def _images(folder: Path) -> dict[Path, float]:
    paths = {size: folder / f"tissue_{size}_image.png" for size in ("hires", "lowres")}
    return {path: _factor(folder, f"tissue_{size}_scalef") for size, path in paths.items() if path.is_file()}


def _factor(folder: Path, name: str) -> float:
    path = folder / "scalefactors_json.json"
    try:
        if 0 < (value := float(json.loads(read_text(path))[name])) < np.inf:
            return value
    except (ValueError, LookupError, TypeError):
        pass
    raise SourceError(f"{path}: has no number above 0 for {name}")


def _positions(folder: Path) -> Any:
    import pandas as pd

    paths = [folder / f"tissue_positions{end}" for end in (".csv", "_list.csv")]
    if not (path := next(filter(Path.is_file, paths), None)):
        raise SourceError(f"{folder}: has no tissue_positions.csv; the bins of Visium HD are not read")
    try:
        table = pd.read_csv(path, header=None, dtype=str, encoding="utf-8-sig").set_axis(_COLUMNS, axis=1)
        table = table[table["barcode"] != "barcode"].astype(dict.fromkeys(_COLUMNS[1:], float))
        if table.empty or not np.isfinite(table[list(_COLUMNS[1:])].to_numpy()).all():
            raise ValueError("a value is missing")
    except (ValueError, OSError) as error:
        raise SourceError(f"{path}: cannot be read as Space Ranger's six columns: {error}") from None
    return table.reset_index(drop=True)


def _centres(table: Any) -> np.ndarray:
    return np.asarray(table[["pxl_col_in_fullres", "pxl_row_in_fullres"]])
