"""The one way from a place to pixels: which system it is in, and which pixels' centres it holds."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from msifs.base.errors import OptionError
from msifs.base.ragged import joined
from msifs.documents.regions.place import Place
from msifs.places.given import place_of
from msifs.places.systems import GRID, Systems, applied
from msifs.selection.named_regions import region_numbers
from msifs.selection.served import Extent

_PREFERRED = "whole", "optical", "global", "source", GRID, "stage"  # those that cropping does not move come first
_MOSTLY_BEYOND = 0.5


class Points(NamedTuple):
    """Pixels of an extent's grid, or beside it."""

    x: np.ndarray
    y: np.ndarray
    depth: np.ndarray

    @classmethod
    def of_rows(cls, extent: Extent) -> "Points":
        return cls(extent.pixels.x, extent.pixels.y, extent.pixels.planes[extent.pixels.z])


@dataclass(frozen=True)
class Located:
    place: Place
    extent: Extent
    from_grid: np.ndarray  # takes the grid's (x, y) to the place's own
    how: str  # what its coordinates are taken to be, in words
    doubts: list[str]

    def to_grid(self, points: np.ndarray) -> np.ndarray:
        matrix = self.from_grid
        if matrix[0, 1] or matrix[1, 0]:
            return applied(np.linalg.inv(matrix), points)
        return (points - matrix[:2, 2]) / np.diag(matrix)[:2]  # an edge between two pixels stays exactly there

    def planes_of(self, depth: np.ndarray) -> np.ndarray:
        """In the labels. One plane holds for all."""
        if self.place.labels.ndim == 2 or len(self.place.labels) == 1:
            return np.zeros(len(depth), np.int64)
        grid = self.extent.pixels if len(self.place.labels) == len(self.extent.pixels.planes) else self.extent.whole
        return np.searchsorted(grid.planes, depth).clip(max=len(grid.planes) - 1)

    def members(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Each pair of a part and a pixel whose centre it holds."""
        place, (x, y) = self.place, applied(self.from_grid, np.column_stack(points[:2]) + 0.5).T
        if place.shapes is not None:
            import shapely

            order = np.argsort(x, kind="stable")
            left, top, right, bottom = shapely.bounds(place.shapes).T
            first, stop, held = np.searchsorted(x[order], left), np.searchsorted(x[order], right, "right"), []
            for at, shape in enumerate(place.shapes):
                near = order[first[at] : stop[at]]
                near = near[(y[near] >= top[at]) & (y[near] <= bottom[at])]
                held.append(near[shapely.intersects_xy(shape, x[near], y[near])])
            return np.repeat(np.arange(len(held)), [len(each) for each in held]), joined(held, np.int64)
        x, y = np.floor([x, y]).astype(np.int64)
        if place.spots is not None:
            order = np.argsort(keys := _key(*place.spots[:, :2].T))
            nearest = order[np.searchsorted(keys[order], _key(x, y)).clip(max=len(keys) - 1)]
            found = np.flatnonzero(keys[nearest] == _key(x, y))
            return place.spots[nearest[found], 2], found
        height, width = place.labels.shape[-2:]
        on = np.flatnonzero((x >= 0) & (x < width) & (y >= 0) & (y < height))
        parts = place.labels.reshape(-1, height, width)[self.planes_of(points.depth[on]), y[on], x[on]].astype(np.int64)
        return parts[parts > 0] - 1, on[parts > 0]

    def inside(self, points: Points) -> np.ndarray:
        """A mask of the pixels in any part. Of a Visium slide, only the spots on the tissue count."""
        parts, pixels = self.members(points)
        counts = np.asarray(self.place.columns.get("in_tissue", np.ones(len(self.place.names))), bool)
        found = np.bincount(pixels, counts[parts] | (not self.place.is_file), len(points.x)) > 0
        if self.place.is_file and self.place.labels is not None and self.place.labels.all():
            self.doubts.append(f"{Path(self.place.source).name} has no black or 0, so it marks every pixel")
        if not found.any():
            raise OptionError(f"{self.place.source}: holds no measured pixel of {self.misses}")
        return found

    @property
    def misses(self) -> str:
        """The dataset, and where each of the two lies."""
        import shapely

        name, (height, width) = self.extent.description.path.name, self.extent.pixels.shape[-2:]
        if self.place.labels is not None:
            return f"{name}: it is black on all of them"
        corners = applied(self.from_grid, np.array([[0, 0], [width, 0], [0, height], [width, height]]))
        own = shapely.get_coordinates(self.place.shapes) if self.place.spots is None else self.place.spots[:, :2]
        reaches = [
            "from x={:g}, y={:g} to x={:g}, y={:g}".format(*each.min(axis=0), *each.max(axis=0))
            if len(each)
            else "nowhere"
            for each in (own, corners)
        ]
        return f"{name}: taken to be in {self.how}, it reaches {reaches[0]}, and the image {reaches[1]}"


def locate(what: Any, extent: Extent, called: str, system: str | None = None) -> Located:
    """`what` is whatever `place_of` takes, or a region's name."""
    systems = Systems(extent)
    if _is_name(what, extent):
        numbers = region_numbers(extent.description, extent.regions, what if isinstance(what, str) else int(what))
        assert extent.regions is not None
        mask = extent.pixels.image(extent.pixels.of_rows(extent.regions.holding(numbers)).astype(np.uint8))
        return Located(Place(f"the region {what!r}", [str(what)], labels=mask), extent, np.eye(3), "pixels", [])
    place = place_of(what, called, extent.optical)
    doubts, name = list(place.warnings), Path(place.source).name
    if place.spots is not None:
        return _of_spots(place, extent, systems, doubts)
    if place.labels is not None and place.labels.ndim == 3:
        _check_planes(place, extent)
    if place.systems:
        known = [
            each for each in _PREFERRED if each in place.systems and each in systems.transforms | systems.on_stage()
        ]
        if not (chosen := system or next(iter(known), None)) or chosen not in place.systems:
            wanted = repr(system) if system else f"of the dataset ({', '.join(systems.transforms)})"
            raise OptionError(
                f"{place.source}: is in no coordinate system {wanted}, only in {', '.join(place.systems)}"
            )
        matrix = np.linalg.solve(place.systems[chosen], systems.from_grid(chosen))
    elif place.labels is not None:
        return _of_labels(
            place, extent, systems, system or extent.units * place.is_file if extent.units else system, doubts
        )
    else:
        chosen = system or (_system_of_file(place, extent, doubts) if place.is_file else "global")
        matrix = _whole_pixels(extent) if chosen == "pixels" else systems.from_grid(chosen)
    if chosen == "pixels" and systems.is_cropped:
        doubts.append(
            f"{name} is taken to be in the pixels of the whole dataset; if it was drawn on the cropped image, "
            "give system='grid'"
        )
    if chosen == "global" and systems.is_cropped and not system:
        doubts.append(
            f"{name} is taken to be in the system `global`, which starts at the corner of the cropped image; "
            "system='whole' counts from that of the whole dataset, as --roi does"
        )
    unit = "µm" if extent.description.pixel_size and chosen in ("global", "whole", "stage") else "pixels"
    how = f"the pixels of {extent.optical.image.name}" if chosen == "optical" and extent.optical else unit
    found = Located(place, extent, matrix, how, doubts)
    if place.is_file and chosen != "optical" and not place.systems and _share_beyond(found) > _MOSTLY_BEYOND:
        doubts.append(
            f"the regions in {name} lie mostly beyond the dataset when taken to be in {how}; "
            "--roi-units and --optical say what they were drawn on"
        )
    return found


def rows_of(where: Any, extent: Extent, called: str = "`where`", system: str | None = None) -> np.ndarray:
    """A mask of the rows."""
    if isinstance(where, np.ndarray) and where.dtype != bool and len(np.unique(where)) > 2:
        raise OptionError(f"{called} takes a boolean mask, not many values; choose one, as in `labels == 2`")
    located = locate(where, extent, called, system)
    chosen = located.inside(Points.of_rows(extent))
    for text in located.doubts:
        extent.notes.alert(text)
    return chosen


def _is_name(what: Any, extent: Extent) -> bool:
    if not isinstance(what, str):
        return isinstance(what, int | np.integer) and not isinstance(what, bool)
    is_path = what.startswith("{") or os.path.exists(os.path.expanduser(what)) or Path(what).suffix[1:].isalpha()
    return not is_path or bool(extent.regions and extent.regions.find(what))


def _system_of_file(place: Place, extent: Extent, doubts: list[str]) -> str:
    if extent.units:
        return "whole" if extent.units == "global" else extent.units
    if place.drawn_in and extent.optical:
        return "optical"
    if place.drawn_in:
        taken = "µm" if place.drawn_in == "QuPath" and extent.description.pixel_size else "the dataset's own pixels"
        doubts.append(
            f"{Path(place.source).name} is from {place.drawn_in}, which counts in the pixels of the image that it had "
            f"open, and is taken to be in {taken}; give --optical with that image if it was a scan, or --roi-units "
            "pixels if it was an ion image"
        )
    return "pixels" if place.drawn_in == "ImageJ" else "whole"


def _of_labels(place: Place, extent: Extent, systems: Systems, system: str | None, doubts: list[str]) -> Located:
    """An image covers the grid, the whole dataset, or the registered image at any resolution."""
    shape, optical = place.labels.shape[-2:], extent.optical
    ways = {GRID: (extent.pixels, np.eye(3)), "whole": (extent.whole, _whole_pixels(extent))}
    for name in ["whole", GRID] if place.is_file or system == "whole" else [GRID, "whole"]:
        if system != "optical" and shape == ways[name][0].shape[-2:]:
            return Located(place, extent, ways[name][1], "pixels", doubts)
    if system == "optical" or (optical and system is None):
        matrix = systems.from_grid("optical")
        assert optical is not None
        factors = np.divide(shape[::-1], optical.size)
        if abs(factors[0] - factors[1]) <= 1 / optical.size[0] + 1 / optical.size[1]:
            how = f"the pixels of {optical.image.name}"
            return Located(place, extent, np.diag([*factors, 1]) @ matrix, how, doubts)
    shapes = f"the image has {extent.pixels.shape}" + f", the whole dataset {extent.whole.shape}" * systems.is_cropped
    other = f", and {optical.image.name} {optical.size[::-1]}" if optical else "; one drawn on a scan needs --optical"
    raise OptionError(f"{place.source}: has the shape {place.labels.shape}, but {shapes}, as (y, x){other}")


def _check_planes(place: Place, extent: Extent) -> None:
    if len(place.labels) not in (1, len(extent.pixels.planes), len(extent.whole.planes)):
        raise OptionError(
            f"{place.source}: has the shape {place.labels.shape}, but the image has {extent.pixels.shape}"
        )


def _of_spots(place: Place, extent: Extent, systems: Systems, doubts: list[str]) -> Located:
    """Exports to imzML count from 1, and not from the slide's corner. Only a list of all spots shows by how much."""
    whole, name = extent.whole, Path(place.source).name
    measured = np.column_stack([whole.x, whole.y]).astype(np.int64) + whole.origin
    keys, moved = _key(*measured.T), place.spots + [*(measured.min(axis=0) - place.spots[:, :2].min(axis=0)), 0]
    found = np.isin(_key(*place.spots[:, :2].T), keys)
    if not found.all() and np.array_equal(np.unique(_key(*moved[:, :2].T)), np.unique(keys)):
        extent.notes.assume(f"the spots in {name} are numbered from another corner, and are matched by their pattern")
        place = replace(place, spots=moved)
    elif not found.all():
        doubts.append(
            f"{(~found).sum():,} of the {len(found):,} spots in {name} were not measured; if the dataset is an export "
            "that counts from another corner, the others are wrong too"
        )
    return Located(place, extent, systems.from_grid("source"), "raster positions", doubts)


def _whole_pixels(extent: Extent) -> np.ndarray:
    matrix = np.eye(3)
    matrix[:2, 2] = np.subtract(extent.pixels.origin, extent.whole.origin)
    return matrix


def _share_beyond(located: Located) -> float:
    """Of the shapes' area."""
    import shapely

    (left, top), (height, width) = -_whole_pixels(located.extent)[:2, 2], located.extent.whole.shape[-2:]
    shapes, box = (
        shapely.transform(located.place.shapes, located.to_grid),
        shapely.box(left, top, left + width, top + height),
    )
    return 1 - float(
        np.nansum(shapely.area(shapely.intersection(shapes, box))) / (np.nansum(shapely.area(shapes)) or 1)
    )


def _key(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return y.astype(np.int64) * 2**32 + x
