"""What a column of a table of pixels is, going by its header."""

import re
import unicodedata
from collections.abc import Callable, Collection
from typing import NamedTuple

from msifs.base.text import from_cell

REGIONS = "region", "region_name"
SPATIAL, DEPTH = ("spatial_x", "spatial_y"), "spatial_z"  # in msifs's own exports, the last columns before the peaks
_MZ = r"(?:m\W?z|mass)"
_NUMBER = r"\d+(?:[.,_]\d+)?(?:e\+?0?\d)?"
_POSITION = r"(?:pixel|pos(?:ition)?|coord(?:inate)?s?|spot|raster)"
_MICROMETRES = {"nm": 1e-3, "um": 1.0, "μm": 1.0, "micron": 1.0, "mm": 1e3}
_OUR_MASS = re.compile(r"(\d+\.\d{4,})( .+)?")  # a polarity or a mobility may follow


class Channel(NamedTuple):
    mz: float | None
    name: str = ""


def channels_of(headers: list[str], known: Callable[[], dict[str, float]]) -> dict[int, Channel]:
    """By column. In our own exports the peaks follow the positions, and `known` has the m/z of named ones."""
    if not is_our_export(headers):
        return {at: found for at, header in enumerate(headers) if (found := channel_of(header))}
    first, masses = headers.index(DEPTH if DEPTH in headers else SPATIAL[1]) + 1, known()
    channels = {}
    for at, name in enumerate(map(from_cell, headers[first:]), first):
        mass = _OUR_MASS.fullmatch(name)
        channels[at] = Channel(float(mass[1]), name if mass[2] else "") if mass else Channel(masses.get(name), name)
    # Names after nothing but masses were added later, as a column of clusters is.
    numbered = [at for at, each in channels.items() if each.mz and not each.name]
    if len(numbered) > 2 and numbered == list(channels)[: len(numbered)]:
        return {at: each for at, each in channels.items() if each.mz}
    return channels


def is_our_export(headers: Collection[str]) -> bool:
    return all(each in headers for each in ("instance_id", *SPATIAL))


def channel_of(header: str) -> Channel | None:
    """As in 760.5851, mz_760.5851, "m/z 760,5851 ± 0.01", R's X760.5851 and "PC 34:1 (760.5851)"."""
    text = _plain(header)
    bare = re.fullmatch(rf"(?:x?{_MZ}[\W_]*|x)?({_NUMBER})(?: ?(?:{_MZ}|da|th))?(?: ?(?:±|\+/?-) ?[\d.,]+ ?\w*)?", text)
    found = bare or re.fullmatch(rf".*?[ (\[_@](?:{_MZ}[\W_]*)?([1-9]\d+\.\d{{3,}})[)\]]?", text)
    mz = float(re.sub("[,_]", ".", found[1])) if found else 0
    return Channel(mz, "" if bare else from_cell(header)) if mz else None


def positions_of(headers: Collection[str]) -> dict[str, tuple[str, float | None]]:
    """By header, the axis, and its unit in µm if it states one. Rows and columns count where there is no x."""
    pattern = rf"(?:{_POSITION}[\W_]*)?([xyz])[\W_]*(?:{_POSITION}|index)?[\W_]*(nm|[uμm]m|micron|px|pixels?)?\W*"
    matched = {header: re.fullmatch(pattern, _plain(header)) for header in headers}
    found = {header: (each[1], _MICROMETRES.get(each[2])) for header, each in matched.items() if each}
    if {"x", "y"} <= {axis for axis, _ in found.values()}:
        return found
    grid = {each: axis for each in headers if (axis := {"col": "x", "column": "x", "row": "y"}.get(_plain(each)))}
    return {header: (axis, None) for header, axis in grid.items()} if len(set(grid.values())) == 2 else {}


def _plain(header: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", from_cell(header)).lower().split())
