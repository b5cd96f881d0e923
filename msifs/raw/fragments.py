"""A source's MS/MS spectra, one for each precursor, whatever MS level the images show."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from msifs.base import activity
from msifs.base.errors import OptionError
from msifs.base.ragged import offsets_of, partition
from msifs.engine import BLOCK_POINTS, Engine
from msifs.readers.bruker.tdf import TdfReader
from msifs.readers.bruker.tdf_precursors import precursors
from msifs.readers.protocol import Batch, meets
from msifs.spectra.clean import clean


@dataclass(frozen=True)
class Fragments:
    """NaN is unknown."""

    spectrum: int  # the first of the source's that it comes from
    name: str
    precursor_mz: float
    charge: float
    time: float  # s
    mobility: float
    mz: np.ndarray
    intensity: np.ndarray


Read = Callable[[slice], list[Fragments]]


def fragments(engine: Engine) -> Iterator[Fragments]:
    description, reader, level = engine.description, engine.reader, engine.options.ms_level
    levels = np.ones(len(description.x)) if description.ms_level is None else description.ms_level
    wanted = engine.selection.at_any_level & (levels == level if level and level > 1 else levels > 1)
    weights, read = _by_scans(engine, reader, wanted) if isinstance(reader, TdfReader) else _whole(engine, wanted)
    if not len(weights):
        raise OptionError(f"{description.path}: has no MS/MS spectra with a precursor, which is what .mgf files hold")
    parts = partition(weights, BLOCK_POINTS)
    with activity.Task("Reading the MS/MS spectra", len(parts)) as task:
        for found in engine.budget.map(read, parts):
            yield from found
            task.advance()


def _whole(engine: Engine, wanted: np.ndarray) -> tuple[np.ndarray, Read]:
    description = engine.description
    unknown, windows = np.full(len(wanted), np.nan), description.isolation
    middles = unknown.copy()
    if windows is not None:
        middles[windows[:, 0].astype(np.int64)] = windows[:, 1:3].mean(axis=1).round(8)
    stated = {"mz": middles, "time": description.columns().get("retention_time", unknown)}
    stated |= description.precursor_details()
    details = np.column_stack([stated.get(name, unknown) for name in ("mz", "charge", "time", "mobility")])
    spectra = np.flatnonzero(wanted & (details[:, 0] > 0))

    def read(part: slice) -> list[Fragments]:
        with engine.reading(part.stop - part.start):
            batch = clean(engine.reader.read(spectra[part])).batch
        arrays = (np.split(column, batch.offsets[1:-1]) for column in (batch.mz, batch.intensity))
        return [
            Fragments(spectrum, f"spectrum {spectrum + 1}", *details[spectrum].tolist(), *points)
            for spectrum, *points in zip(spectra[part].tolist(), *arrays, strict=True)
        ]

    return description.points[spectra], read


def _by_scans(engine: Engine, reader: TdfReader, wanted: np.ndarray) -> tuple[np.ndarray, Read]:
    run, asked = reader.run, engine.options.precursor_mz
    table, owners = precursors(run), run.windows[:, 0].astype(np.int64)
    windows = np.flatnonzero(wanted[owners] & (meets(run.windows, asked, asked) if asked else True))
    windows = windows[np.argsort(table.of_window[windows], kind="stable")]
    numbers, counts = np.unique(table.of_window[windows], return_counts=True)
    starts = offsets_of(counts)

    def read(part: slice) -> list[Fragments]:
        spectra = np.unique(owners[windows[starts[part.start] : starts[part.stop]]])
        with engine.reading(len(spectra)):
            events = reader.read_events(spectra)
        values, found = reader.column("intensity", spectra, events), []
        for at in range(part.start, part.stop):
            own, number, taken = windows[starts[at] : starts[at + 1]], numbers[at], []
            for window, place in zip(own, np.searchsorted(spectra, owners[own]), strict=True):
                start, stop = events.offsets[place : place + 2]
                taken.append(np.arange(*start + np.searchsorted(events.scan[start:stop], run.windows[window, 3:5])))
            # Steps are added, and not m/z values, which move a little from frame to frame with the temperature.
            steps, which = np.unique(events.step[chosen := np.concatenate(taken)], return_inverse=True)
            mz = reader.digitizer.to_mz(owners[own[:1]], offsets_of([len(steps)]), steps)
            batch = clean(Batch.of([len(mz)], mz, np.bincount(which, values[chosen], len(mz)))).batch
            first, stated = int(owners[own[0]]), table.stated_id[number]
            name = f"frame {run.frames[first]} scan {run.windows[own[0], 3]:.0f}"
            name = name if np.isnan(stated) else f"precursor {stated:.0f} {name}"
            details = (float(column[number]) for column in (table.mz, table.charge, table.time, table.mobility))
            found.append(Fragments(first, name, *details, batch.mz, batch.intensity))  # type: ignore[call-arg, arg-type]
        return found

    # Neighbours share their frames, so each window is charged its share.
    shares = run.peaks[owners[windows]] // np.bincount(owners[windows], minlength=1)[owners[windows]] + 1
    return np.diff(offsets_of(shares)[starts]), read
