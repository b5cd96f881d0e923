"""Where each spectrum of an imzML file belongs: its pixel and its plane."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from msifs.base.errors import SourceError
from msifs.readers import lattice
from msifs.readers.bruker.spots import fitted_pitch
from msifs.readers.imzml.document import Document

_PLAIN_STEP = 5  # a smaller one may mean that only every second or third pixel was measured
_MOST_ABUTTING_SECTIONS = 8


@dataclass
class Positions:
    x: np.ndarray
    y: np.ndarray
    z: np.ndarray | None = None
    step: tuple[float, float] | None = None  # of the file's positions, where these are no raster numbers
    pitch: tuple[float, float] | None = None  # µm, as the 3DPosition parameters show it
    z_spacing: float | None = None
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)


def locate(document: Document, path: Path, pixel_size: tuple[float, float] | None) -> Positions:
    for axis in "xy":
        if (bad := np.flatnonzero(np.isnan(document.column(axis)))).size:
            raise SourceError(f"{path}: spectrum {bad[0] + 1} has no whole number as its {axis} position")
    stated = document.column("x"), document.column("y")
    found = on_raster(*stated, path, pixel_size)
    _place_tiles(document, found)
    _find_planes(document, path, found)
    _follow_3d_positions(document, found)
    if not (np.array_equal(found.x, stated[0]) and np.array_equal(found.y, stated[1])):
        kind = np.int64 if lattice.are_whole(*stated) else np.float64
        found.columns |= {"source_x": stated[0].astype(kind), "source_y": stated[1].astype(kind)}
    return found


def is_pixel_size(step: tuple[float, float], pixel_size: tuple[float, float]) -> bool:
    """In nm, µm, mm, cm or m."""
    return any(np.allclose(np.multiply(step, unit), pixel_size, rtol=0.02) for unit in (1e-3, 1, 1e3, 1e4, 1e6))


def on_raster(x: np.ndarray, y: np.ndarray, path: Path, pixel_size: tuple[float, float] | None) -> Positions:
    x, y = np.clip([x, y], -(2.0**62), 2.0**62)
    fitted, whole = lattice.fit(x, y), lattice.are_whole(x, y)
    if fitted and whole:
        least, most = sorted(fitted.step)
        if pixel_size:
            fitted = fitted if least >= _PLAIN_STEP or is_pixel_size(fitted.step, pixel_size) else None
        elif least < 1.5 and most < 2 * _PLAIN_STEP:
            fitted = None
    if fitted:
        return Positions(fitted.x, fitted.y, step=fitted.step)
    if not whole:
        first = np.flatnonzero((x % 1 != 0) | (y % 1 != 0))[0]
        raise SourceError(
            f"{path}: its positions lie on no even raster, so they make no image; spectrum {first + 1} is at "
            f"x={x[first]:g}, y={y[first]:g}"
        )
    return Positions(x.astype(np.int64), y.astype(np.int64))


def _place_tiles(document: Document, found: Positions) -> None:
    """Where each tile of a mosaic counts its pixels anew."""
    tiles = [np.nan_to_num(document.column(f"tile {axis}")) for axis in "xy" if f"tile {axis}" in document.columns]
    if not tiles or lattice.cells(found.x, found.y, *tiles).max() == lattice.cells(found.x, found.y).max():
        return
    for axis in "xy":
        own, (_, tile) = (
            getattr(found, axis),
            np.unique(np.nan_to_num(document.column(f"tile {axis}")), return_inverse=True),
        )
        setattr(found, axis, own + tile * (np.ptp(own) + 1))
    found.assumptions.append("the file's subimages were laid edge to edge, in the order of their positions")


def _find_planes(document: Document, path: Path, found: Positions) -> None:
    for name in ("z", "tile z", "depth"):
        values = document.column(name)
        if name not in document.columns or len(np.unique(values[~np.isnan(values)])) < 2:
            continue
        if _is_height(document, found, values) if found.z is None else _varies_within(found.z, values):
            if "height" not in found.columns:
                found.assumptions.append(
                    "z varies from pixel to pixel, so it is taken as the surface's height (in obs)"
                )
            found.columns["height"] = np.array(values)
        elif found.z is None:
            if (bad := np.flatnonzero(np.isnan(values))).size:
                raise SourceError(f"{path}: has several planes, and spectrum {bad[0] + 1} names none")
            found.z = values


def _varies_within(planes: np.ndarray, values: np.ndarray) -> bool:
    return bool(lattice.cells(planes, values).max() > lattice.cells(planes).max())


def _is_height(document: Document, found: Positions, z: np.ndarray) -> bool:
    """Sections lie above each other, or apart. The heights of a surface do neither."""
    z = np.nan_to_num(z, nan=-np.inf)
    plane = lattice.cells(z)
    count = int(plane.max()) + 1
    if 2 * count > len(z) > lattice.cells(found.x, found.y).max() + 1 >= 4 and count > _MOST_ABUTTING_SECTIONS:
        return True  # a surface that was measured twice
    if _varies_within(lattice.cells(found.x, found.y), plane):
        return False
    places = document.column("place x"), document.column("place y")
    if not np.isnan(places).any() and _varies_within(lattice.cells(*places), plane):
        return False
    if 2 * count > len(z):
        return True
    first, second = lattice.neighbours(found.x, found.y)
    if not (steps := plane[first] != plane[second]).any():
        return False
    if steps.mean() > 0.25 or count > _MOST_ABUTTING_SECTIONS:
        return True
    boxes = [np.prod(np.ptp([found.x[own], found.y[own]], axis=1) + 1.0) for own in plane == np.c_[:count]]
    return bool(sum(boxes) > (np.ptp(found.x) + 1.0) * (np.ptp(found.y) + 1.0))


def _follow_3d_positions(document: Document, found: Positions) -> None:
    """SCiLS Lab lays sections side by side in x and y, and has their true places, in µm, in these parameters."""
    if not {"place x", "place y", "depth"} & document.columns.keys():
        return
    plane = np.zeros(len(found.x), np.int64) if found.z is None else lattice.cells(found.z)
    members = np.split(np.argsort(plane, kind="stable"), np.cumsum(np.bincount(plane))[:-1])
    depths = np.array([np.median(document.column("depth")[own]) for own in members])
    if len(members) > 1 and np.isfinite(depths).all():
        gaps = np.abs(np.diff(depths))
        if not np.allclose(gaps, gaps.mean(), rtol=0.01):
            found.columns["depth"] = np.array(document.column("depth"))
            found.warnings.append("the sections are unevenly spaced, which an image cannot show (obs has their depth)")
        elif gaps[0] not in (0, 1):  # Cardinal numbers its planes here
            found.z_spacing = float(f"{gaps.mean():.6g}")

    places = np.column_stack([document.column("place x"), document.column("place y")])
    raster, largest = np.column_stack([found.x, found.y]), max(members, key=len)
    if np.isnan(places).any() or not (pitch := fitted_pitch(*raster[largest].T, *places[largest].T)):
        return
    found.pitch = pitch if pitch != (1, 1) and pitch != found.step else None
    if len(members) > 1:
        steps = _steps(raster[largest], places[largest], pitch)
        offsets = np.array(
            [places[own].mean(axis=0) @ np.linalg.pinv(steps) - raster[own].mean(axis=0) for own in members]
        )
        if (shifts := np.round(offsets - offsets[0]).astype(np.int64)).any():
            found.x, found.y = (raster + shifts[plane]).T
            found.assumptions.append("the sections were laid above each other as their 3DPosition parameters say")
        if any(np.ptp(places[own] - raster[own] @ steps, axis=0).max() > min(pitch) for own in members):
            found.warnings.append("the 3DPosition parameters turn or bend some sections; they are only shifted here")


def _steps(raster: np.ndarray, places: np.ndarray, pitch: tuple[float, float]) -> np.ndarray:
    """`[raster axis, 3D axis]`: how far one step moves."""
    if not np.ptp(raster, axis=0).all():
        return np.diag(pitch)
    return np.linalg.lstsq(raster - raster.mean(axis=0), places - places.mean(axis=0), rcond=None)[0]
