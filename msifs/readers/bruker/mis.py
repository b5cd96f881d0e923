"""flexImaging's sequence file: areas, teach points and photographs."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from msifs.base.errors import SourceError
from msifs.base.text import find_file, find_named_file, number
from msifs.documents.slide import Area, Slide
from msifs.readers.bruker.xmltext import read_xml
from msifs.readers.description import Description


def attach(description: Description, name: str, *folders: Path) -> None:
    """Give a run the slide of `<name>.mis`. A file of any other name is a neighbour's."""
    try:
        path = next(filter(None, (find_file(folder, f"{name}.mis") for folder in folders)), None)
        if path:
            description.slide = read(path, description.warnings)
    except SourceError as error:
        description.warnings.append(f"no region names or photograph: {error}")


def raster_beside(file: Path, warnings: list[str]) -> tuple[float, float] | None:
    """The one raster step in the .mis of this file's name, for data that was exported from the run."""
    try:
        path = find_file(file.parent, f"{file.stem}.mis")
        root = read_xml(path, warnings) if path else Element("none")
        steps = {raster(each.text or "") for each in root.iter("raster")} - {None}
    except (SourceError, ValueError) as error:
        warnings.append(f"{file.stem}.mis gives no pixel size: {error}")
        return None
    if len(steps) > 1:
        warnings.append(f"the areas in {file.stem}.mis have different raster steps, so it gives no pixel size")
    return steps.pop() if len(steps) == 1 else None


def read(path: Path, warnings: list[str]) -> Slide:
    root = read_xml(path, warnings)
    photos = {}
    for tag in ("imagefile", "originalimage"):
        if written := root.findtext(tag, "").strip():
            photos[tag] = find_named_file(path.parent, written)
    if "imagefile" in photos and not photos["imagefile"]:
        warnings.append(f"the photograph {root.findtext('imagefile')} is not in the folder of {path.name}")
    photo, original = photos.get("imagefile"), photos.get("originalimage")
    try:
        teach = [[_pair(part) for part in (each.text or "").split(";")] for each in root.iter("teachpoint")]
        reference = root.findtext("referencepoint", "").strip()
        return Slide(
            [_area(element, index) for index, element in enumerate(root.iter("area"))],
            photo,
            [original] if original and original != photo else [],
            np.array(teach).reshape(len(teach), 4),
            np.array(_pair(reference)) if reference else None,
            raster(root.findtext("raster", "")),
        )
    except ValueError as error:
        raise SourceError(f"{path}: a point cannot be read: {error}") from None


def raster(text: str) -> tuple[float, float] | None:
    """A step written as `dx,dy`. Raises ValueError."""
    step = _pair(text) if text.strip() else None
    return step if step and min(step) > 0 else None


def _area(element: Element, index: int) -> Area:
    points = np.array([_pair(point.text or "") for point in element.iter("point")])
    outline = points if len(points) >= 3 else None
    if len(points) == 2 and element.get("type", "0") == "0":
        (left, top), (right, bottom) = points
        outline = np.array([[left, top], [right, top], [right, bottom], [left, bottom]])
    return Area(element.get("name") or str(index), outline, raster(element.findtext("raster", "")))


def _pair(text: str) -> tuple[float, float]:
    parts = re.split(r"\s*;\s*" if ";" in text else r"\s*,\s*", text.strip())
    if len(parts) == 4:  # decimal commas: 12,5,12,5
        parts = [".".join(parts[:2]), ".".join(parts[2:])]
    if len(parts) != 2 or not all(abs(number(part)) < 1e9 for part in parts):
        raise ValueError(f"{text.strip()!r} is not two numbers")
    return number(parts[0]), number(parts[1])
