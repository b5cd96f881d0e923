"""Where the rows of a table lie, from its columns beside the values: position, pixel size, plane and region."""

from pathlib import Path

import numpy as np

from msifs.base import limits
from msifs.base.errors import SourceError
from msifs.readers.description import Description
from msifs.readers.imzml.positions import on_raster
from msifs.readers.tables.headers import DEPTH, REGIONS, SPATIAL, positions_of

Columns = dict[str, np.ndarray]
_SECTIONS = "dataset", "run"  # as msifs and Cardinal call them
_MADE_ANEW = "", "instance_id", "region_number", "source_x", "source_y", *SPATIAL, DEPTH  # by msifs, for its own table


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
    used = {*_MADE_ANEW, *positions_of(columns), *_add_regions(about, columns)}
    kept = {name: each for name, each in columns.items() if name not in used}
    # Our tables have these names for columns of their own.
    about.columns = lambda: {f"source_{name}" if name in REGIONS else name: kept[name] for name in kept}
    return about


def _axes(path: Path, columns: Columns) -> tuple[Columns, Columns]:
    """By axis: the positions without a unit, and those in µm. A plain x comes before such as x_coord."""
    counted: Columns = {}
    lengths: Columns = {}
    for name, (axis, unit) in sorted(positions_of(columns).items(), key=lambda each: -len(each[0])):
        if (values := _numeric(columns, name)) is None or not np.isfinite(values).all():
            raise SourceError(f"{path}: not every row has a number under {name!r}")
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
        if places.step and np.array_equal(xy[0], lengths["x"]):  # the spans include gaps between sections
            about.pixel_size = places.step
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
        if (depths := _numeric(columns, DEPTH)) is not None and z.min() >= 0:
            spacings = depths[0] / (z + 0.5)
            if np.allclose(spacings, spacings[0]) and 0 < spacings[0] != 1:
                about.z_spacing = float(f"{spacings[0]:.9g}")


def _add_regions(about: Description, columns: Columns) -> list[str]:
    """The columns that this has dealt with. In our own tables, "region" only ties the rows to the labels."""
    dropped = ["region"] * ("instance_id" in columns)
    names = [name for name in columns if name.lower() in REGIONS and name not in dropped]
    if not names or about.plane_names:
        return dropped
    labels = ["" if each is None or each != each else str(each) for each in columns[names[0]].tolist()]
    stated = _numeric(columns, "region_number")
    if stated is not None and ((stated >= -1) & (stated < limits.COORDINATE)).all():
        about.region = stated[0].astype(np.int64)
    else:
        numbers = {label: at for at, label in enumerate(dict.fromkeys(filter(None, labels)))}
        about.region = np.array([numbers.get(each, -1) for each in labels], np.int64)
    about.region_names = {at: name for at, name in zip(about.region.tolist(), labels, strict=True) if name}
    return [*dropped, names[0]]


def _numeric(columns: Columns, *names: str) -> np.ndarray | None:
    """These columns as rows, if all are there and hold numbers."""
    if all(name in columns and columns[name].dtype.kind in "iuf" for name in names):
        return np.array([columns[name] for name in names], float)
    return None
