"""Where the rows of a table lie, from its columns beside the values: position, pixel size, plane and region."""

from pathlib import Path

import numpy as np

from msifs.base import limits
from msifs.base.errors import SourceError
from msifs.readers.description import Description
from msifs.readers.imzml.positions import on_raster
from msifs.readers.tables.headers import SPATIAL, position_of

Columns = dict[str, np.ndarray]
_SECTIONS = "dataset", "run"  # as msifs and Cardinal call them
_MADE_ANEW = "", "instance_id", "region_number", "source_x", "source_y", *SPATIAL  # by msifs, for its own table


def described(format: str, path: Path, columns: Columns, count: int) -> Description:
    counted, lengths = _axes(path, columns)
    spatial = _numeric(columns, *SPATIAL)
    positions = ({} if spatial is None else dict(zip("xy", spatial, strict=True))) | lengths | counted
    if not {"x", "y"} <= positions.keys():
        raise SourceError(f"{path}: has no positions: it needs the columns x and y")
    xy = np.array([positions["x"], positions["y"]])
    if not np.isfinite(xy).all():
        raise SourceError(f"{path}: not every row has a position")
    about = Description(format, path, [path], xy[0], xy[1], np.zeros(count))
    if spatial is not None and _are_centres(spatial, xy):
        _place_as_exported(about, xy, spatial, _numeric(columns, "source_x", "source_y"))
    else:
        _place_on_raster(about, xy, lengths)
    _add_planes(about, columns, positions.get("z", np.zeros(count)))
    used = {*_MADE_ANEW, *filter(position_of, columns), *_add_regions(about, columns)}
    kept = {name: each for name, each in columns.items() if name not in used}
    # Our tables have these names for columns of their own.
    about.columns = lambda: {
        f"source_{name}" if name in ("region", "region_name") else name: kept[name] for name in kept
    }
    return about


def _axes(path: Path, columns: Columns) -> tuple[Columns, Columns]:
    """By axis: the positions without a unit, and those in µm. A plain x comes before such as x_coord."""
    counted: Columns = {}
    lengths: Columns = {}
    for name in sorted(columns, key=len, reverse=True):
        if not (found := position_of(name)):
            continue
        if (values := _numeric(columns, name)) is None or not np.isfinite(values).all():
            raise SourceError(f"{path}: not every row has a number under {name!r}")
        axis, unit = found
        (lengths if unit else counted)[axis] = values[0] * (unit or 1)
    return counted, lengths


def _are_centres(spatial: np.ndarray, xy: np.ndarray) -> bool:
    if (xy % 1).any() or xy.min() < 0 or xy.max() >= limits.COORDINATE:
        return False
    ratios = spatial / (xy + 0.5)
    return bool(ratios.min() > 0 and np.isfinite(ratios).all() and np.allclose(ratios, ratios[:, :1], 1e-6, 0))


def _place_as_exported(about: Description, xy: np.ndarray, spatial: np.ndarray, source: np.ndarray | None) -> None:
    dx, dy = (float(f"{each:.9g}") for each in spatial[:, 0] / (xy[:, 0] + 0.5))
    about.pixel_size = None if dx == dy == 1 else (dx, dy)
    if source is not None and np.abs(source).max() < limits.COORDINATE and not np.ptp(source - xy, axis=1).any():
        xy = np.floor(source)
    about.x, about.y = xy.astype(np.int64)


def _place_on_raster(about: Description, xy: np.ndarray, lengths: Columns) -> None:
    places = on_raster(xy[0], xy[1], about.path, None)
    about.x, about.y = places.x, places.y
    if {"x", "y"} <= lengths.keys():
        spans = [(np.ptp(lengths["x"]), np.ptp(places.x)), (np.ptp(lengths["y"]), np.ptp(places.y))]
        steps = [float(f"{length / pixels:.6g}") for length, pixels in spans if pixels]
        about.pixel_size = (steps[0], steps[-1]) if steps and min(steps) > 0 else None
    elif places.step:
        about.assumptions.append(
            f"the positions go in steps of {places.step[0]:g}, of no stated unit, and each is a pixel"
        )


def _add_planes(about: Description, columns: Columns, z: np.ndarray) -> None:
    """The sections of one table each count their pixels anew."""
    column = next((name for name in columns if name.lower() in _SECTIONS), None)
    sections = [] if column is None else columns[column].astype(str).tolist()
    if len(names := list(dict.fromkeys(sections))) > 1:
        numbers = {name: at for at, name in enumerate(names)}
        planes, own = np.unique(np.column_stack([[numbers[each] for each in sections], z]), axis=0, return_inverse=True)
        about.z = own.ravel()
        about.plane_names = [names[int(at)] + f", z = {depth:g}" * bool(np.ptp(z)) for at, depth in planes]
        about.assumptions.append(f"each of the table's {len(names):,} datasets is a plane (--section N chooses one)")
    elif np.ptp(z):
        about.z = z


def _add_regions(about: Description, columns: Columns) -> list[str]:
    """The columns that this has dealt with."""
    numbers = _numeric(columns, "region_number")
    if numbers is None or "region_name" not in columns:
        return ["region"] * ("instance_id" in columns)
    if about.z is not None or not ((numbers >= 0) & (numbers < limits.COORDINATE)).all():
        return ["region"]
    about.region = numbers[0].astype(np.int64)
    about.region_names = dict(zip(about.region.tolist(), map(str, columns["region_name"]), strict=True))
    return ["region", "region_name"]


def _numeric(columns: Columns, *names: str) -> np.ndarray | None:
    """These columns as rows, if all are there and hold numbers."""
    if all(name in columns and columns[name].dtype.kind in "iuf" for name in names):
        return np.array([columns[name] for name in names], float)
    return None
