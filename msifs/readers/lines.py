"""Line scans, whose lines each have another number of scans, as an image. A pixel gets one scan of each kind."""

from dataclasses import replace
from typing import Any

import numpy as np

from msifs.base import cache, limits
from msifs.base.errors import SourceError
from msifs.base.ragged import ranges
from msifs.readers import lattice
from msifs.readers.description import Description
from msifs.readers.protocol import Batch, CheckedReader

_PER_SPECTRUM = "points z stated_tic ms_level polarity precursor product scan_range is_profile"
_BEYOND_THE_ENDS, _WITHIN = 0.6, 1.0  # how far from a pixel's time its scan may be, in pixels
_DROPOUT = 4  # so many usual intervals without a scan say nothing of a line's pace
_SLOWEST = 1.35  # of the usual line; one that is slower still does not coarsen all others


class Placed:
    """A reader whose `y` is the line, with its spectra on one grid of times."""

    def __init__(self, reader: Any, seconds: np.ndarray, is_backwards: np.ndarray) -> None:
        """Both are by spectrum."""
        self._reader, about = reader, reader.description
        if len(missing := np.flatnonzero(~np.isfinite(seconds))):
            raise SourceError(f"{about.path}: spectrum {missing[0] + 1} states no time, so it has no place in its line")
        lines = lattice.cells(about.y, *([] if about.z is None else [about.z]))
        self._taken, x, step = _on_grid(about, lines, _from_line_start(lines, seconds))
        taken, x = self._taken, x - x.min()
        x, unused = np.where(is_backwards[taken], x.max() - x, x), len(seconds) - len(np.unique(taken))
        self.description = described = _of_spectra(about, taken)
        described.x, described.y, own = x + 1, about.y[taken], described.columns
        described.columns = lambda: (
            {name: each for name, each in own().items() if name != "source_x"} | {"time": seconds[taken]}
        )
        described.fingerprint = cache.digest(about.fingerprint, taken, x)
        described.assumptions.append(
            f"the stage is taken to move evenly, so a pixel is {step:.3g} s of a line and has the scan nearest in "
            f"time; of {len(seconds):,} scans, {unused:,} are in none and {len(taken) + unused - len(seconds):,} in two"
            + ("" if is_backwards.any() else "; all lines run one way (--meander reverses every second)")
        )

    def read(self, spectra: np.ndarray) -> Batch:
        return self._reader.read(self._taken[spectra])

    def read_mobility(self, spectra: np.ndarray) -> Batch:
        return self._reader.read_mobility(self._taken[spectra])

    def read_slices(self, spectra: np.ndarray, start: np.ndarray, stop: np.ndarray) -> Batch:
        return self._reader.read_slices(self._taken[spectra], start, stop)

    def verify_checksum(self) -> str:
        return self._reader.verify_checksum() if isinstance(self._reader, CheckedReader) else "none is checked"


def _from_line_start(lines: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Unless each line has a clock of its own, in which a late first scan means something."""
    first, last = np.full(lines.max() + 1, np.inf), np.full(lines.max() + 1, -np.inf)
    np.minimum.at(first, lines, seconds)
    np.maximum.at(last, lines, seconds)
    return seconds if first.max() < np.median(last) else seconds - first[lines]


def _on_grid(about: Description, lines: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The spectra that are taken, their columns, and a column's seconds."""
    traits = [about.ms_level, about.polarity, about.precursor, about.product, about.is_profile]
    if about.scan_range is not None and lattice.cells(*about.scan_range.T).max() < 8:  # more are only the observed ones
        traits += list(about.scan_range.T)
    kinds = lattice.cells(0 * lines, *(np.round(np.nan_to_num(each), 2) for each in traits if each is not None))
    order = np.lexsort((times, lines, kinds))
    by_kind = [
        np.split(own, np.flatnonzero(np.diff(lines[own])) + 1)
        for own in np.split(order, np.flatnonzero(np.diff(kinds[order])) + 1)
    ]
    # The lowest MS level sets the pace, as its scans come in every cycle.
    levels = np.ones(len(times)) if about.ms_level is None else about.ms_level
    leading = min(by_kind, key=lambda own: (levels[own[0][0]], -sum(map(len, own)), min(each[0] for each in own)))
    intervals = [np.diff(times[own]) for own in leading if len(own) > 1]
    paces = [each[each <= _DROPOUT * np.median(each)].mean() for each in intervals]
    step = float(min(max(paces), _SLOWEST * np.median(paces))) if paces else 0.0
    if not step > 0 or np.ptp(times) / step > min(limits.COORDINATE, 100 * max(map(len, leading))):
        raise SourceError(
            f"{about.path}: the scans' times do not advance evenly along the lines, so they make no image"
        )
    origin, found = float(np.median([times[own[0]] for own in leading])), []
    for kind in by_kind:
        is_regular = 3 * sum(map(len, kind)) > 2 * sum(map(len, leading))
        later = float(np.median([times[own[0]] for own in kind])) - origin
        phase = origin + later * (is_regular and abs(later) < step)  # it belongs to the same cycle
        found += [_nearest(own, (times[own] - phase) / step, is_regular) for own in kind]
    taken, columns = np.hstack(found)
    order = np.argsort(taken, kind="stable")
    return taken[order], columns[order], step


def _nearest(spectra: np.ndarray, places: np.ndarray, is_regular: bool) -> np.ndarray:
    """Rows of a spectrum and its column. One that comes only now and then fills no column but its own."""
    first, last = int(np.ceil(places[0] - _BEYOND_THE_ENDS)), int(np.floor(places[-1] + _BEYOND_THE_ENDS))
    columns = np.arange(first, last + 1) if is_regular else np.unique(np.rint(places)).astype(np.int64)
    at = np.searchsorted((places[1:] + places[:-1]) / 2, columns)
    is_near = np.abs(places[at] - columns) < _WITHIN
    return np.array([spectra[at[is_near]], columns[is_near]])


def _of_spectra(about: Description, taken: np.ndarray) -> Description:
    """Of these spectra, which are ascending, and may repeat."""
    own: dict[str, Any] = {
        name: each[taken] for name in _PER_SPECTRUM.split() if (each := getattr(about, name)) is not None
    }
    if (windows := about.isolation) is not None:
        first, stop = (np.searchsorted(taken, windows[:, 0], side) for side in ("left", "right"))
        own["isolation"] = np.column_stack([ranges(first, stop - first), np.repeat(windows[:, 1:], stop - first, 0)])
    return replace(
        about,
        **own,
        damaged={at: about.damaged[each] for at, each in enumerate(taken.tolist()) if each in about.damaged},
        columns=lambda: {name: each[taken] for name, each in about.columns().items()},
        precursor_details=lambda: {name: each[taken] for name, each in about.precursor_details().items()},
    )
