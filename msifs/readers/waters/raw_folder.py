"""A .raw folder of a DESI image in reaction monitoring. It is small, and so is read whole."""

import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from msifs.base import limits
from msifs.base.errors import SourceError
from msifs.base.options import Options
from msifs.base.text import find_file, number, read_text
from msifs.readers import foreign
from msifs.readers.protocol import Format
from msifs.readers.waters.monitored import Monitored

_FUNCTION = np.dtype(
    {
        "names": ["kind", "precursors", "products"],
        "formats": ["<u2", "32<f4", "32<f4"],
        "offsets": [0, 160, 288],
        "itemsize": 416,
    }
)
_SCAN = np.dtype([("offset", "<u4"), ("channels", "<u4"), ("total", "<f4"), ("minutes", "<f4"), ("rest", "V6")])
_MONITORING, _SIGNS = 9, {8: 1, 9: -1}  # the kind's low five bits, and its next five
_PAUSE = 1.5  # usual intervals


class _Function(NamedTuple):
    """All have a row for each scan and transition."""

    x: np.ndarray
    y: np.ndarray
    pairs: np.ndarray
    values: np.ndarray
    polarity: np.ndarray
    damage: np.ndarray  # its cause, or ""


def _open(folder: Path, _: Options) -> Monitored:
    listed, settings = (find_file(folder, name) for name in ("_FUNCTNS.INF", "_extern.inf"))
    if not (listed and settings):
        raise SourceError(foreign.explain(folder))
    functions, text = _records(listed, _FUNCTION), read_text(settings)
    if "DesiYStep" not in text or (functions["kind"] & 31 != _MONITORING).any():
        raise SourceError(foreign.explain(folder))
    stage = {name: _setting(settings, text, f"Desi{name}") for name in ("XLength", "XStep", "YLength", "YStep")}
    stated = re.search(r"^Polarity\s+\w+([+-])", text, re.M)
    parts, warnings, files, channels = [], list[str](), [listed, settings], 0
    for at, function in enumerate(functions, 1):
        index, data = (_needed(folder, f"_FUNC{at:03}.{suffix}") for suffix in ("IDX", "DAT"))
        values, damage = _counts(scans := _records(index, _SCAN), index, data)
        pairs = np.column_stack([function["precursors"], function["products"]])[: values.shape[1]]
        if len(pairs) < values.shape[1] or not ((pairs > 0) & (pairs < 1e5)).all():
            raise SourceError(f"{listed}: does not name the {values.shape[1]} transitions of {data.name}")
        columns = _columns(scans["minutes"], stage["YLength"] / stage["YStep"], index, warnings)
        y, x = np.divmod(owners := np.repeat(np.arange(len(scans)), len(pairs)), columns)
        sign = _SIGNS.get(function["kind"] >> 5 & 31) or (int(f"{stated[1]}1") if stated else 0)
        pairs = np.tile(pairs.astype(float).round(4), (len(scans), 1))
        parts.append(_Function(x + 1, y + 1, pairs, values.ravel(), np.full(len(x), sign, np.int8), damage[owners]))
        files, channels = [*files, index, data], channels + values.shape[1]
    every = _Function(*map(np.concatenate, zip(*parts, strict=True)))
    return Monitored(
        "Waters DESI",
        folder,
        files,
        *every[:4],
        polarity=every.polarity,
        pixel_size=_pixel_size(stage, channels, columns),
        damaged={at: every.damage[at] for at in np.flatnonzero(every.damage).tolist()},
        warnings=warnings,
    )


def _pixel_size(stage: dict[str, float], channels: int, columns: int) -> tuple[float, float]:
    """The stated step is that of one channel, and is rounded to four decimals."""
    width, height, by_length = stage["XStep"] * channels, stage["YStep"], stage["XLength"] / columns
    if abs(width / by_length - 1) >= 0.02 + 2 / columns:
        width = by_length
    elif abs(width - height) <= 5.1e-5 * channels:
        width = height
    return round(1000 * width, 2), round(1000 * height, 2)


def _counts(scans: np.ndarray, index: Path, data: Path) -> tuple[np.ndarray, np.ndarray]:
    """`[scan, channel]`, and what is wrong with each scan."""
    counts = scans["channels"] & 0x3FFFFF
    channels = int(counts[0])
    if not 0 < channels <= 32 or np.ptp(counts) or (scans["offset"] != 4 * channels * np.arange(len(scans))).any():
        raise SourceError(f"{index}: is damaged, or its scans do not each have four bytes for the same transitions")
    size, needed = data.stat().st_size, 4 * channels * len(scans)
    sizes = f"the scans take {needed:,} bytes, and there are {size:,}"
    if size > needed:
        raise SourceError(f"{index}: is cut short, going by {data.name}: {sizes}")
    words = np.frombuffer(data.read_bytes().ljust(needed, b"\0"), "<u4").reshape(len(scans), channels)
    values = np.ldexp((words & 0x1FFFFF).astype(float), (words >> 22 & 31).astype(np.int32) - 21)
    damage = np.full(len(scans), "", object)
    with np.errstate(invalid="ignore"):
        is_wrong = ~np.isclose(values.sum(axis=1), scans["total"], 1e-4, 0.5)
    damage[is_wrong] = f"in {data.name}, a scan does not add up to its total in {index.name}"
    damage[size // (4 * channels) :] = f"{data.name} is cut short: {sizes}"
    return values, damage


def _columns(minutes: np.ndarray, rows: float, index: Path, warnings: list[str]) -> int:
    """A pause parts the rows. Without pauses, their planned number does."""
    with np.errstate(invalid="ignore"):
        intervals, planned = np.diff(minutes.astype(float)), int(min(rows + 1e-6, limits.COORDINATE))
    pauses = np.flatnonzero(intervals > _PAUSE * np.median(intervals)) + 1 if len(intervals) else intervals
    columns = len(minutes) // planned if planned and len(minutes) % planned == 0 else 0
    if columns and (not len(pauses) or np.isin(np.arange(columns, len(minutes), columns), pauses).all()):
        return columns
    if not len(pauses) or not np.array_equal(pauses, np.arange(pauses[0], len(minutes), pauses[0])):
        raise SourceError(
            f"{index}: its {len(minutes):,} scans make no {planned:,} rows of one length, so their places are not known"
        )
    if len(pauses) + 1 < planned or len(minutes) % pauses[0]:
        warnings.append(f"the run ends in row {len(pauses) + 1:,} of {planned:,}, as if it was aborted")
    return int(pauses[0])


def _records(path: Path, kind: np.dtype) -> np.ndarray:
    if not 0 < (size := path.stat().st_size) <= limits.TEXT_FILE_BYTES or size % kind.itemsize:
        raise SourceError(f"{path}: is cut short or damaged: {size:,} bytes are no whole records of {kind.itemsize}")
    return np.fromfile(path, kind)


def _needed(folder: Path, name: str) -> Path:
    if not (found := find_file(folder, name)):
        raise SourceError(f"{folder}: its file {name} is missing")
    return found


def _setting(path: Path, text: str, name: str) -> float:
    if not (found := re.search(rf"^{name}\s+(\d{{1,9}}([.,]\d{{1,12}})?)\s*$", text, re.M)) or not number(found[1]):
        raise SourceError(f"{path}: has no length above 0 for {name}")
    return number(found[1])


def _find(folder: Path, names: list[str]) -> list[Path]:
    return [folder] * any(name.lower() == "_func001.dat" and os.path.isfile(folder / name) for name in names)


FORMAT = Format("Waters", _find, _open, is_last_resort=True)
