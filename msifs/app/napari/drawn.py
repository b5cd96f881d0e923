"""Regions of a session: their pixels, their mean spectra, and their GeoJSON."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely.geometry import mapping

from msifs.app.napari.backends import Spectrum, Store
from msifs.app.napari.session import Session
from msifs.base.errors import OptionError
from msifs.documents.regions.place import valid
from msifs.outlets import saving
from msifs.places.where import rows_of

_ELLIPSE_CORNERS = 128


@dataclass(eq=False)
class Region:
    name: str
    outlines: dict[int, Any]  # by the number of each store in which it has pixels, in that one's system `global`
    chosen: np.ndarray  # a mask of the session's rows
    shape: int | None = None  # its place in the Shapes layer, if it was drawn


def region(session: Session, name: str, kind: str, corners: np.ndarray, shape: int) -> Region | None:
    """From one of napari's shapes, whose corners are (y, x) on the canvas. None if it holds no pixel."""
    if kind == "ellipse":  # napari gives the box around it
        angles = np.linspace(0, 2 * np.pi, _ELLIPSE_CORNERS, endpoint=False)[:, None]
        first, second = (corners[1] - corners[0]) / 2, (corners[3] - corners[0]) / 2
        corners = corners.mean(axis=0) + np.cos(angles) * first + np.sin(angles) * second
    if kind in ("line", "path") or len(corners) < 3:
        return None
    outlines, chosen = {}, np.zeros(session.rows[-1].stop, bool)
    for number, store in enumerate(session.stores):
        own = (corners - session.corners[number]) * (store.scale / session.scales[number])[-2:]
        (outline,) = valid([shapely.Polygon(own[:, ::-1])])
        chosen[session.rows[number]] = inside = _inside(store, outline)
        if inside.any():
            outlines[number] = outline
    return Region(name, outlines, chosen, shape) if outlines else None


def _inside(store: Store, outline: Any) -> np.ndarray:
    if store.engine is None:
        y, x = (np.array(np.unravel_index(store.cells, store.rows.shape)[-2:]) + 0.5) * store.scale[-2:, None]
        return shapely.intersects_xy(outline, x, y)
    with suppress(OptionError):  # it holds no pixel
        return rows_of(outline, store.engine.selection.extent, system="global")
    return np.zeros(len(store.cells), bool)


def edges(session: Session, found: Region) -> np.ndarray:
    """Its outlines, with their holes, as napari's vectors."""
    lines = []
    for number, outline in found.outlines.items():
        stretch = (session.scales[number] / session.stores[number].scale)[-2:]
        for ring in shapely.get_rings(shapely.get_parts(outline)):
            corners = shapely.get_coordinates(ring)[:, ::-1] * stretch + session.corners[number]
            lines.append(np.stack([corners[:-1], np.diff(corners, axis=0)], axis=1))
    return np.concatenate(lines)


def mean_spectra(session: Session, found: Region, normalize: str) -> Iterator[Spectrum]:
    """One for each section that it lies on."""
    for number in found.outlines:
        store = session.stores[number]
        yield store.as_drawn(store.mean(found.chosen[session.rows[number]], session.divisors(store, normalize)))


def save(session: Session, regions: Sequence[Region], path: Path, again: Sequence[Path] = ()) -> list[Path]:
    """As --roi takes them. Regions on several sections of a study make a file for each.

    Nobody was asked about those names, so they replace only what is saved `again`.
    """
    touched, written = sorted({number for each in regions for number in each.outlines}), []
    for number in touched:
        store, shift = session.stores[number], np.zeros(2)
        if store.engine:  # --roi counts from the corner of the whole dataset
            shift = (
                np.subtract(store.engine.pixels.origin, store.engine.selection.extent.whole.origin)
                * store.scale[:-3:-1]
            )
        elif store.options.keys() & {"region", "roi", "section"}:
            raise OptionError(f"{store.name}: is a copy of a part of its source; draw the regions on the source itself")
        for each in regions if store.rows.ndim == 3 else ():
            outline = each.outlines.get(number)
            if outline and (_inside(store, outline) != each.chosen[session.rows[number]]).any():
                raise OptionError(f"{each.name} differs from plane to plane, which GeoJSON cannot hold")
        features = [
            {
                "type": "Feature",
                "properties": {"name": each.name},
                "geometry": mapping(shapely.transform(each.outlines[number], shift.__add__)),
            }
            for each in regions
            if number in each.outlines
        ]
        written.append(path if len(touched) == 1 else path.with_stem(f"{path.stem}-{store.name}"))
        content = json.dumps({"type": "FeatureCollection", "features": features})
        if written[-1] != path and written[-1].exists() and written[-1] not in again:
            raise OptionError(f"{written[-1]}: exists; choose another name")
        saving.text(session.sources, partial(str, content), written[-1], overwrite=True)
    return written
