"""Regions that nobody drew here: those of a file, of --regions, and segments."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from msifs.app.napari.drawn import Region
from msifs.app.napari.session import Session
from msifs.base.errors import OptionError
from msifs.documents.regions.place import outline_of
from msifs.places.like_spectra import segments
from msifs.places.systems import Systems, applied
from msifs.places.where import Located, Points, locate
from msifs.selection.served import Extent

_MOST = 200  # more, such as cells or spots, become one region
_Part = tuple[str, np.ndarray, Any]  # a name, a mask of a store's rows, and the outline on its grid if that is known


def of_file(session: Session, path: Path) -> tuple[list[Region], list[str]]:
    """With what is in doubt. In a study it lies on every section, unless it is named after one as `save` does."""
    if not (extents := _extents(session)):
        raise OptionError(f"{session.name}: is a copy; regions can be opened on its source")
    own = {number: each for number, each in extents.items() if path.stem.endswith(f"-{session.stores[number].name}")}
    located = {number: locate(path, extent, "the file") for number, extent in (own or extents).items()}
    if not (regions := _joined(session, {number: _parts(each, path.stem) for number, each in located.items()})):
        raise OptionError(f"{path}: holds no measured pixel of {next(iter(located.values())).misses}")
    return regions, list(dict.fromkeys(text for each in located.values() for text in each.doubts))


def of_option(session: Session) -> list[Region]:
    def parts(extent: Extent) -> Iterator[_Part]:
        if (regions := extent.regions) is None or regions.outline is None:
            return
        if len(regions.names) > _MOST:
            yield "all regions", extent.pixels.of_rows(regions.of_spectra >= 0), None
            return
        to_grid = partial(applied, np.linalg.inv(Systems(extent).from_grid("whole")))
        for number, name in regions.names.items():
            if (rows := extent.pixels.of_rows(regions.holding([number]))).any():
                yield name, rows, shapely.transform(regions.outline(number), to_grid)

    return _joined(session, {number: parts(extent) for number, extent in _extents(session).items()})


def of_segments(session: Session, count: int) -> list[Region]:
    assert session.live is not None
    classes = segments(session.live.ions, count)
    return _joined(session, {0: [(f"segment {each}", classes == each, None) for each in range(1, count + 1)]})


def _extents(session: Session) -> dict[int, Extent]:
    found = {number: store.engine.selection.extent for number, store in enumerate(session.stores) if store.engine}
    return {number: replace(each, optical=session.optical or each.optical) for number, each in found.items()}


def _parts(located: Located, stem: str) -> Iterator[_Part]:
    place, points = located.place, Points.of_rows(located.extent)
    if len(place.names) > _MOST:
        located.doubts.append(f"the {len(place.names):,} regions of {stem} are taken as one")
    if len(place.names) > _MOST or (place.labels is not None and len(place.names) == 1):  # a mask's value is no name
        yield stem, located.inside(points), None
        return
    parts, pixels = located.members(points)
    for at, name in enumerate(place.names):
        outline = None if place.shapes is None else shapely.transform(place.shapes[at], located.to_grid)
        yield name, np.bincount(pixels[parts == at], minlength=len(points.x)) > 0, outline


def _joined(session: Session, by_store: dict[int, Iterable[_Part]]) -> list[Region]:
    """One region for each name that has pixels."""
    found: dict[str, Region] = {}
    for number, parts in by_store.items():
        store = session.stores[number]
        y, x = np.unravel_index(store.cells, store.rows.shape)[-2:]
        for name, rows, outline in parts:
            if rows.any():
                region = found.setdefault(name, Region(name, {}, np.zeros(session.rows[-1].stop, bool)))
                region.chosen[session.rows[number]] |= rows
                outline = shapely.transform(outline or outline_of(x[rows], y[rows]), store.scale[:-3:-1].__mul__)
                region.outlines[number] = outline | region.outlines[number] if number in region.outlines else outline
    return list(found.values())
