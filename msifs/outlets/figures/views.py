"""The pictures of one ion: a plane of a section, or of a sample on a slide. They keep no dataset open."""

import math
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from msifs.base.text import readable
from msifs.documents.sheets import Sample
from msifs.outlets.figures.subjects import Channel
from msifs.places.attributes import rows_of_sample
from msifs.samples.groups import column_of
from msifs.samples.sections import Sections
from msifs.selection.pixels import Pixels
from msifs.tree.layout import Layout


@dataclass(frozen=True)
class View:
    dataset: str
    title: str
    group: str
    pixels: Pixels
    rows: np.ndarray  # a mask of those that it shows
    box: tuple[slice, slice]  # of the grid's y and x
    pitch: np.ndarray  # x and y
    in_micrometres: bool
    regions: np.ndarray | None  # each row's
    photo: Any
    times: np.ndarray | None

    @property
    def corner(self) -> np.ndarray:
        """In the system `global`."""
        return np.array([side.start for side in self.box[::-1]]) * self.pitch

    @property
    def size(self) -> np.ndarray:
        return np.array([side.stop - side.start for side in self.box[::-1]]) * self.pitch

    @property
    def is_scattered(self) -> bool:
        """Such as spots on a plate, where only a frame shows what belongs together."""
        return bool(self.rows.sum() < 0.5 * math.prod(self.size / self.pitch))

    def image(self, values: np.ndarray | None) -> np.ndarray:
        """NaN where nothing was measured."""
        out = np.full(self.pixels.shape[-2:], np.nan)
        if values is not None:
            out[self.pixels.y[self.rows], self.pixels.x[self.rows]] = values[self.rows]
        return out[self.box]

    def of(self, channel: Channel) -> np.ndarray:
        return self.image(channel.values.get(self.dataset))

    def outlines(self) -> np.ndarray:
        """The edges of the regions, as `[edge, end, (x, y)]`."""
        numbers = np.pad(np.nan_to_num(self.image(self.regions), nan=-1), 1, constant_values=-1)
        upright, level = (np.argwhere(np.diff(numbers, axis=axis))[:, ::-1] for axis in (1, 0))
        edges = np.concatenate([upright[:, None] + [[0, -1], [0, 0]], level[:, None] + [[-1, 0], [0, 0]]])
        return np.asarray(edges * self.pitch + self.corner)


def views_of(sections: Sections, by: str | None = None, most: int | None = None) -> list[View]:
    """Groups come in the sheet's order. Without `by`, a column named group makes them."""
    names = list(islice(sections, most))
    columns = [
        each for rows in sections.samples.values() for row in rows for each in row.texts if each.lower() == "group"
    ]
    by = column_of(sections, by) if by else next(iter(columns), None)
    signs = {sections.cards[name].polarity for name in names} - {""}

    def of_section(name: str, layout: Layout) -> list[tuple[int, View]]:
        engine, extent, pixels, found = layout.engine, layout.engine.selection.extent, layout.engine.pixels, []
        planes, stated = pixels.planes.tolist(), engine.description.plane_names
        photo = next((each for each in layout.photos.values() if "global" in each.transforms), None)
        regions = pixels.of_rows(extent.regions.of_spectra) if extent.regions else None
        rest = (
            layout.systems.scale[:-3:-1],
            layout.systems.unit == "micrometer",
            regions,
            photo,
            engine.selection.retention_times(),
        )
        for sample in (by and extent.samples) or [Sample(name, line=10**9)]:
            own, part = rows_of_sample(extent, sample), sample.region
            box = tuple(slice(0, side) for side in pixels.shape[-2:])
            if part and own.any():
                box = tuple(slice(int(axis[own].min()), int(axis[own].max()) + 1) for axis in (pixels.y, pixels.x))
            for plane, depth in enumerate(planes):
                words = [readable(name) * (len(sections) > 1), part]
                words += [stated[depth] if stated else f"section {plane}"] * (len(planes) > 1)
                words += [engine.selection.polarity() or "polarity unknown"] * (len(signs) > 1)
                group = (sample.texts.get(by) or "no group") if by else ""
                view = View(
                    name,
                    ", ".join(filter(None, words)),
                    group,
                    pixels,
                    own & (pixels.z == plane),
                    (box[0], box[1]),
                    *rest,
                )
                found.append((sample.line, view))
        return found

    found = sorted(
        (each for own in sections.each(of_section, names).values() for each in own), key=lambda each: each[0]
    )
    order = list(dict.fromkeys(view.group for _, view in found))
    return sorted((view for _, view in found), key=lambda view: order.index(view.group))
