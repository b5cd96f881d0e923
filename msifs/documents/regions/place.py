"""Named parts of a section, as a user gave them. places/where.py lays them on the pixels."""

import base64
import io
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

CIRCLE_SEGMENTS = 16  # for each quarter, as spatialdata draws them


@dataclass(frozen=True)
class Place:
    """It has one of `shapes`, `labels` and `spots`."""

    source: str  # what messages call it
    names: Sequence[str]
    shapes: Any = None  # an array of valid geometries, one for each part
    labels: Any = None  # an image with 0 outside, and n + 1 in part n
    spots: Any = None  # rows of a raster position's x and y, and its part
    systems: Mapping[str, np.ndarray] = field(default_factory=dict)  # 3 x 3 from its (x, y), where it states them
    is_file: bool = False
    drawn_in: str = ""  # a program whose coordinates are the pixels of whatever image it had open
    columns: Any = field(default_factory=dict)  # more that is known of the parts, as a dict or a DataFrame
    warnings: Sequence[str] = ()

    @classmethod
    def of_labels(cls, source: str, values: np.ndarray, **rest: Any) -> "Place":
        """Each value but 0 is a part."""
        found = np.unique(values)
        found = found[found != 0]
        labels = np.where(values != 0, np.searchsorted(found, values) + 1, 0).astype(np.min_scalar_type(len(found)))
        return cls(source, [f"{each:.15g}" for each in found.tolist()], labels=labels, **rest)

    def as_text(self) -> str:
        """For an option, which must reach a mount's server and a store's metadata."""
        import shapely

        found: dict[str, Any] = {"names": list(self.names)}
        found["systems"] = {name: each.tolist() for name, each in self.systems.items()}
        if self.shapes is not None:
            return json.dumps(found | {"shapes": shapely.to_wkb(self.shapes, hex=True).tolist()})
        np.savez_compressed(out := io.BytesIO(), self.labels)
        return json.dumps(found | {"labels": base64.b64encode(out.getvalue()).decode()})

    @classmethod
    def from_text(cls, source: str, text: str) -> "Place":
        import shapely

        found = json.loads(text)
        systems = {name: np.array(each) for name, each in found["systems"].items()}
        if "shapes" in found:
            return cls(source, found["names"], shapely.from_wkb(found["shapes"]), systems=systems, is_file=True)
        labels = np.load(io.BytesIO(base64.b64decode(found["labels"])))["arr_0"]
        return cls(source, found["names"], labels=labels, systems=systems, is_file=True)


def valid(shapes: Any) -> np.ndarray:
    """An outline that crosses itself holds all that it winds around. shapely would drop what is circled twice."""
    import shapely

    found = np.array(shapes, object)
    for at in np.flatnonzero(~shapely.is_valid(found) & ~shapely.is_missing(found)).tolist():
        polygons = [each for each in shapely.get_parts(found[at]) if each.geom_type == "Polygon"]
        areas = [_wound(each.exterior) - shapely.union_all(list(map(_wound, each.interiors))) for each in polygons]
        found[at] = shapely.union_all(areas) if areas else shapely.make_valid(found[at])
    return found


def by_name(names: Sequence[str], shapes: np.ndarray) -> tuple[list[int], np.ndarray]:
    """Shapes of one name as one: the first of each, and their unions."""
    import shapely

    groups: dict[str, list[int]] = {}
    for at, name in enumerate(names):
        groups.setdefault(name, []).append(at)
    unions = [shapely.union_all(shapes[each]) if len(each) > 1 else shapes[each[0]] for each in groups.values()]
    return [each[0] for each in groups.values()], np.array(unions, object)


def outline_of(x: np.ndarray, y: np.ndarray) -> Any:
    """That of some pixels, whose corners are at whole numbers."""
    import shapely

    y, x = np.unique(np.column_stack([y, x]), axis=0).T
    first = np.flatnonzero((np.diff(x, prepend=-np.inf) != 1) | (np.diff(y, prepend=-np.inf) != 0))
    last = np.append(first[1:], len(x))[: len(first)] - 1
    return shapely.union_all(shapely.box(x[first], y[first], x[last] + 1, y[first] + 1)).simplify(0)


def _wound(ring: Any) -> Any:
    import shapely

    corners, faces = (
        shapely.get_coordinates(ring) @ [1, 1j],
        shapely.get_parts(shapely.polygonize([shapely.node(ring)])),
    )
    seen = corners - (shapely.get_coordinates(shapely.point_on_surface(faces)) @ [1, 1j])[:, None]
    turns = np.angle(seen[:, 1:] * seen[:, :-1].conj()).sum(axis=1)
    return shapely.union_all(faces[np.abs(turns) > np.pi])
