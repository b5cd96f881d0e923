"""A TDF run as the HDF file that `alphatims.bruker.TimsTOF` loads: its attributes, in the group "raw".

AlphaTims numbers frames from 1, after an empty frame 0. A push is one scan of one frame, and events are in the order
of pushes.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from msifs.base import activity
from msifs.base.errors import OptionError
from msifs.base.ragged import offsets_of, partition
from msifs.base.text import printable
from msifs.engine import BLOCK_POINTS, Engine
from msifs.ions.catalogue import Catalogue
from msifs.outlets.export import hdf5
from msifs.outlets.saving import note_unused
from msifs.readers.bruker.database import Database, places, whole
from msifs.readers.bruker.tdf import TdfReader
from msifs.readers.bruker.tims_run import Run
from msifs.readers.protocol import Events

_LAYOUT_OF_VERSION = "1.1.1"
_NO_WINDOW = -1.0


def write(ions: Catalogue, path: Path) -> None:
    engine, reader = ions.engine, ions.engine.reader
    if not isinstance(reader, TdfReader):
        raise OptionError(f"{engine.description.path}: is no timsTOF TDF run, which is all that AlphaTims reads")
    note_unused(engine, ".hdf", "normalize", "normalize_to", "align", "lock_mass", "warp", "threshold", "mz_range")
    run, scans = reader.run, reader.stated_scans + 1
    wanted = engine.selection.of_any_kind if engine.options.ms_level else engine.selection.at_any_level
    quadrupole = _quadrupole(run, scans)
    with hdf5.created(path) as (file, check):
        group = file.create_group("raw")
        found = _write_events(engine, reader, wanted, scans, quadrupole["_raw_quad_indptr"], group, check)
        _store(
            group, _axes(run, int(wanted.argmax()), scans) | quadrupole | found | {"msifs": ions.engine.provenance()}
        )


def _write_events(
    engine: Engine,
    reader: TdfReader,
    wanted: np.ndarray,
    scans: int,
    pushes: np.ndarray,
    group: Any,
    check: Callable[[], None],
) -> dict[str, Any]:
    """Frames that are not wanted are empty. Returns what the events showed, and where `pushes` start among them."""
    parts = partition(reader.run.peaks * wanted + scans, BLOCK_POINTS)

    def read(part: slice) -> tuple[Events, np.ndarray]:
        own = np.flatnonzero(wanted[part])
        with engine.reading(len(own)):
            events = reader.read_events(part.start + own)
        if events.scan.max(initial=0) >= scans:
            raise reader.run.damage(part.start, "it has more scans than the database states")
        push = np.repeat(own * scans, np.diff(events.offsets)) + events.scan
        return events, np.bincount(push, minlength=(part.stop - part.start) * scans)

    is_filtered = bool(engine.options.mobility or engine.options.precursor_mz)
    with activity.Task("Writing the events", len(parts) * (1 + is_filtered)) as task:
        # AlphaTims maps these arrays, so they cannot be chunked, and their length must be known.
        total = 0 if is_filtered else int(reader.run.peaks[wanted].sum())
        for events, _ in engine.budget.map(read, parts if is_filtered else []):
            total += len(events.step)
            task.advance()
        if not total:
            raise OptionError(f"{engine.description.path}: the options leave no event")
        steps, counts = (group.create_dataset(name, (total,), "u4") for name in ("_tof_indices", "_intensity_values"))
        starts = group.create_dataset("_push_indptr", ((len(wanted) + 1) * scans + 1,), "i8")
        starts[: scans + 1] = 0
        done, least, most, at_pushes = 0, 2**32, 0, np.zeros(len(pushes), np.int64)
        for part, (events, sizes) in zip(parts, engine.budget.map(read, parts), strict=True):
            first, ends = (part.start + 1) * scans + 1, done + np.cumsum(sizes)
            starts[first : first + len(ends)] = ends
            check()
            inside = slice(*np.searchsorted(pushes, [first, first + len(ends)]))
            at_pushes[inside] = ends[pushes[inside] - first]
            steps[done : ends[-1]], counts[done : ends[-1]], done = events.step, events.counts, int(ends[-1])
            if len(events.counts):
                least, most = min(least, int(events.counts.min())), max(most, int(events.counts.max()))
            task.advance()
    return {"_quad_indptr": at_pushes, "_intensity_min_value": least, "_intensity_max_value": most}


def _axes(run: Run, calibrated: int, scans: int) -> dict[str, Any]:
    """AlphaTims has one calibration for all frames, which is that of the spectrum `calibrated`."""
    database, steps = run.database, np.arange(run.samples + 1)
    frames = {name: np.append(column[:1], column) for name, column in _table(database, "Frames", "Id").items()}
    for name in frames.keys() & {"Id", "Time", "MaxIntensity", "SummedIntensities", "NumPeaks", "MsMsType"}:
        frames[name][0] = 0
    kinds, times = (
        set(database.numbers("Frames", "MsMsType")[0].tolist()),
        np.nan_to_num(np.append(run.accumulation[0], run.accumulation)),
    )
    times = np.where(times > 0, times, 100.0)
    mobility = run.calibration.mobility(calibrated, np.arange(scans))
    found = {
        "bruker_d_folder_name": str(run.folder),
        "_version": _LAYOUT_OF_VERSION,
        "_zeroth_frame": True,
        "_use_calibrated_mz_values_as_default": False,
        "_acquisition_mode": "diaPASEF" if 9 in kinds else "ddaPASEF" if 8 in kinds else "noPASEF",
        "_meta_data": {key: value for key, value in run.properties.items() if key},
        "_frames": frames | {"is_pd_dataframe": True},
        "_frame_max_index": len(run.frames) + 1,
        "_scan_max_index": scans,
        "_tof_max_index": len(steps),
        "_rt_values": np.append(0.0, run.times),
        "_mobility_values": mobility,
        "_mobility_min_value": float(mobility.min()),
        "_mobility_max_value": float(mobility.max()),
        "_mz_values": run.digitizer.to_mz(np.array([calibrated]), offsets_of([len(steps)]), steps),
        "_accumulation_times": times,
        "_max_accumulation_time": float(times.max()),
        "_intensity_corrections": times.max() / times,
    }
    if database.has("Precursors") and database.rows("Precursors", "Id", "LIMIT 1"):
        found["_precursors"] = _table(database, "Precursors", "Id") | {"is_pd_dataframe": True}
    return found


def _quadrupole(run: Run, scans: int) -> dict[str, Any]:
    """All pushes as stretches, each with one isolation window or none."""
    windows, database = run.windows, run.database
    frame, precursor = windows[:, 0].astype(np.int64) + 1, whole(windows[:, 5], 0)
    if is_dia := database.has("DiaFrameMsMsInfo") and bool(database.rows("DiaFrameMsMsInfo", "Frame", "LIMIT 1")):
        ids, groups = database.numbers("DiaFrameMsMsInfo", "Frame", "WindowGroup")
        precursor = whole(np.append(groups, 0)[places(ids, run.frames[frame - 1])], 0)
    begin, end = whole(windows[:, 3:5]).clip(0, scans).T
    edges = np.column_stack([frame * scans + begin, frame * scans + end]).ravel()
    bounds = np.maximum.accumulate(np.r_[0, edges, (len(run.frames) + 1) * scans])
    ends, indices = np.full((len(bounds) - 1, 2), _NO_WINDOW), np.zeros(len(bounds) - 1, np.int64)
    ends[1::2], indices[1::2] = windows[:, 1:3], precursor
    filled = np.diff(bounds) > 0
    bounds, ends, indices = np.append(bounds[:-1][filled], bounds[-1]), ends[filled], indices[filled]
    cycle = scans + np.arange(min(scans * (indices.max() + 1), bounds[-1] - scans) if is_dia else 0)
    in_cycle = np.searchsorted(bounds, cycle, "right") - 1
    listed = {"Frame": frame, "ScanNumBegin": begin, "ScanNumEnd": end, "Precursor": precursor}
    listed |= {"IsolationMz": windows[:, 1:3].mean(axis=1), "IsolationWidth": windows[:, 2] - windows[:, 1]}
    return {
        "_fragment_frames": listed | {"is_pd_dataframe": True},
        "_raw_quad_indptr": bounds,
        "_quad_mz_values": ends,
        "_precursor_indices": indices,
        "_quad_min_mz_value": float(windows[:, 1].min()) if len(windows) else 0.0,
        "_quad_max_mz_value": float(windows[:, 2].max(initial=0)),
        "_precursor_max_index": int(indices.max()) + 1,
        "_dia_mz_cycle": ends[in_cycle],
        "_dia_precursor_cycle": indices[in_cycle],
    }


def _table(database: Database, table: str, order: str) -> dict[str, np.ndarray]:
    """Its columns of numbers."""
    names = [name for name in database.columns(table) if name.lower() != "polarity" and name.isidentifier()]
    columns = database.numbers(table, *(f'CAST("{name}" AS REAL)' for name in names), clause=f"ORDER BY {order}")
    return {
        name: column.astype(np.int64) if (column % 1 == 0).all() else column
        for name, column in zip(names, columns, strict=True)
    }


def _store(group: Any, values: dict[str, Any]) -> None:
    for name, value in values.items():
        if isinstance(value, dict):
            _store(group.create_group(name), value)
        elif isinstance(value, np.ndarray):
            group[name] = value
        else:
            group.attrs[name] = printable(value) if isinstance(value, str) else value
