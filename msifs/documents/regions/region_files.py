"""Which kind of file of regions a path is, going by its content."""

import re
from pathlib import Path

from msifs.base.errors import SourceError, reading
from msifs.base.text import decode
from msifs.documents.regions import geojson, imagej, masks, space_ranger, spot_lists
from msifs.documents.regions.place import Place


def read_place(path: Path, optical_size: tuple[int, int] | None) -> Place:
    """`optical_size` is the width and height of the image that the dataset is registered with."""
    if path.is_dir():
        return space_ranger.spots(path, optical_size)
    with reading(path), path.open("rb") as file:
        start = file.read(4000)
    if start.startswith((b"Iout", b"PK\3\4")):
        return imagej.read(path)
    if start.startswith(b"\x1f\x8b"):
        raise SourceError(f"{path}: is compressed; unpack it, or export the regions as plain GeoJSON")
    text = decode(start).lstrip()
    if text[:1] in ("{", "[") or path.suffix.lower() in (".geojson", ".json"):
        return geojson.read(path)
    if "\0" not in text and re.search(spot_lists.NAME, text):
        return spot_lists.read(path)
    return masks.read(path)
