"""What a column of a table of pixels is, going by its header."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

from msifs.base.text import from_cell

SPATIAL = "spatial_x", "spatial_y"  # in msifs's own exports, the last columns before the peaks
_MZ = r"(?:m\W?z|mass)"
_POSITION = r"(?:pixel|pos(?:ition)?|coord(?:inate)?s?|spot|raster)"
_MICROMETRES = {"nm": 1e-3, "um": 1.0, "μm": 1.0, "micron": 1.0, "mm": 1e3}


class Channel(NamedTuple):
    mz: float | None
    name: str = ""


def channels_of(headers: list[str], known: Callable[[], dict[str, float]]) -> dict[int, Channel]:
    """By column. In our own exports all after the positions are peaks, and `known` has the m/z of named ones."""
    if not is_our_export(headers):
        return {at: Channel(mz) for at, header in enumerate(headers) if (mz := mz_of(header))}
    first, masses = headers.index(SPATIAL[1]) + 1, known()
    return {
        at: Channel(float(name)) if re.fullmatch(r"\d+\.\d{4,}", name) else Channel(masses.get(name), name)
        for at, name in enumerate(map(from_cell, headers[first:]), first)
    }


def is_our_export(headers: Collection[str]) -> bool:
    return all(each in headers for each in ("instance_id", *SPATIAL))


def mz_of(header: str) -> float | None:
    """As in 760.5851, mz_760.5851, "m/z 760,5851 ± 0.01" and R's X760.5851."""
    found = re.fullmatch(
        rf"(?:x?{_MZ}[\W_]*|x)?(\d+(?:[.,_]\d+)?(?:e\+?0?\d)?)(?: ?(?:{_MZ}|da|th))?(?: ?(?:±|\+/?-) ?[\d.,]+ ?\w*)?",
        _plain(header),
    )
    return float(re.sub("[,_]", ".", found[1])) or None if found else None


def position_of(header: str) -> tuple[str, float | None] | None:
    """The axis, and its unit in µm if it states one."""
    found = re.fullmatch(
        rf"(?:{_POSITION}[\W_]*)?([xyz])[\W_]*(?:{_POSITION}|index)?[\W_]*(nm|[uμm]m|micron|px|pixels?)?\W*",
        _plain(header),
    )
    return (found[1], _MICROMETRES.get(found[2])) if found else None


def has_positions(headers: Iterable[str]) -> bool:
    return {"x", "y"} <= {found[0] for found in map(position_of, headers) if found}


def _plain(header: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", from_cell(header)).lower().split())
