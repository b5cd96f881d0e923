"""The flex series (Ultraflex, autoflex, microflex): a tree with a fid and an acqu file for each spectrum."""

import os
import re
from collections import Counter
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np

from msifs.base import activity, limits
from msifs.base.cache import digest
from msifs.base.errors import SourceError, reading
from msifs.base.identity import Identity
from msifs.base.options import Options
from msifs.base.ragged import joined, offsets_of, ranges
from msifs.base.text import find_file
from msifs.readers.bruker import flex_acqu, flex_attributes, mis, spots, tof
from msifs.readers.bruker.flex_attributes import Measurement
from msifs.readers.description import Description, bruker_model
from msifs.readers.protocol import Batch, Format

_SPOT_FOLDER = re.compile(r"(\d+)_(.+)")
_NO_CALIBRATION = tof.calibration(0, 1, 0, 1, 0)  # holds a damaged spectrum's place


class FlexReader:
    def __init__(self, root: Path, options: Options) -> None:
        self._root = root
        self._measurements: list[Measurement] = []
        self._identities: list[Identity] = []
        self._layouts: list[tuple[int, str, list[float]]] = []  # points, type and calibration
        self._damaged: dict[int, str] = {}
        self._counts = Counter[str]()
        fids = list(_fids(root))
        with activity.Task(f"Reading {root.name}", len(fids)) as task:
            for fid in fids:
                self._add(fid)
                task.advance()
        if not self._measurements:
            raise SourceError(f"{root}: has only {' and '.join(self._counts) or 'folders without spectra'}")
        self._points = np.array([layout[0] for layout in self._layouts])
        self._calibrations = tof.table([layout[2] for layout in self._layouts])
        self._digitizer = tof.Digitizer(self._calibrations.__getitem__, np.flatnonzero(self._points), max(self._points))
        self.description = self._describe()

    def read(self, spectra: np.ndarray) -> Batch:
        counts, parts = self._points[spectra], []
        for spectrum in spectra.tolist():
            fid, (points, dtype, _) = self._measurements[spectrum].fid, self._layouts[spectrum]
            with reading(fid):
                parts.append(np.fromfile(fid, dtype, points))
            self._identities[spectrum].check()
        mz = self._digitizer.to_mz(spectra, offsets_of(counts), ranges(np.zeros_like(counts), counts))
        return Batch.of(counts, mz, joined(parts))

    def _add(self, fid: Path) -> None:
        folder = fid.parent
        in_tree = len(folder.parents) > 2 and folder.parent.name.isdecimal()
        spot_folder = _SPOT_FOLDER.fullmatch(folder.parents[1].name) if in_tree else None
        run = folder.parents[2] if spot_folder else folder
        if self._root in run.parents and "calibration" in str(run.relative_to(self._root)).lower():
            self._counts["calibration spectra"] += 1
            return
        path = find_file(folder, "acqu") or find_file(folder, "acqus")
        identity, acqu, layout = Identity(filter(None, [fid, path]), briefly=True), {}, (0, "<i4", _NO_CALIBRATION)
        try:
            if path is None:
                raise ValueError("its acqu file is missing")
            acqu = flex_acqu.read_parameters(path)
            if flex_acqu.is_lift(acqu):
                self._counts["LIFT spectra"] += 1
                return
            layout = self._layout(acqu, identity.stamps[fid].size)
        except (KeyError, IndexError, ValueError) as error:
            cause = f"acqu has no {error}" if isinstance(error, KeyError) else error
            self._damaged[len(self._measurements)] = f"{flex_attributes.run_name(self._root, folder)}: {cause}"
        names = [acqu.get("SPOTNO", ""), acqu.get("PATCHNO", ""), spot_folder[2] if spot_folder else ""]
        # A raster name outranks the plate position that an imaging run may state too.
        name = max(names, key=lambda name: (spot := spots.parse(name)) and 2 - spot.on_plate or 0)
        chip, repeat, mode = (spot_folder[1], int(folder.parent.name), folder.name) if spot_folder else ("0", 1, "")
        kept = {key: acqu[key] for key in flex_attributes.KEPT_KEYS & acqu.keys()}
        self._measurements.append(Measurement(fid, run, chip, name, repeat, mode, kept))
        self._identities.append(identity)
        self._layouts.append(layout)

    def _layout(self, acqu: dict[str, str], size: int) -> tuple[int, str, list[float]]:
        stated = int(acqu["TD"])
        if not 0 < stated <= limits.POINTS_PER_SPECTRUM:
            raise ValueError(f"TD is {stated:,}, outside 1 to {limits.POINTS_PER_SPECTRUM:,}")
        if size < 4 * stated and (size % 4 or not size):
            raise ValueError(f"its fid is cut off at {size:,} of {4 * stated:,} bytes")
        if size < 4 * stated:
            self._counts["short"] += 1
        dtype = ">i4" if acqu.get("BYTORDA", "0") == "1" else "<i4"
        return min(stated, size // 4), dtype, flex_acqu.calibration(acqu)

    def _describe(self) -> Description:
        measurements, root = self._measurements, self._root
        found = [spots.parse(each.spot) for each in measurements]
        planes = [
            (each.run, each.chip, each.repeat, each.mode, spot is None)
            for each, spot in zip(measurements, found, strict=True)
        ]
        numbers = {plane: number for number, plane in enumerate(sorted(set(planes)))}
        unplaced = Counter[object]()
        for i, plane in enumerate(planes):
            if found[i] is None:
                found[i] = spots.Spot(unplaced[plane], 0)
                unplaced[plane] += 1
        x, y, region, on_plate = np.array(found, np.int64).T
        description = Description(
            "flex",
            root,
            [],
            x=x,
            y=y,
            z=np.array([numbers[plane] for plane in planes]),
            plane_names=[
                f"{flex_attributes.run_name(root, run)}, chip {chip}, repeat {repeat} {mode}".strip()
                for run, chip, repeat, mode, _ in numbers
            ],
            points=self._points,
            region=region,
            profile=True,
            law="linear-tof",
            instrument="axial TOF",
            model=bruker_model("flex series"),
            polarity=np.array([{"1": 1, "0": -1}.get(each.acqu.get("POLARI", ""), 0) for each in measurements]),
            fingerprint=digest([identity.stamps for identity in self._identities]),
            damaged=self._damaged,
            digitizer=self._digitizer,
            metadata=lambda: {
                "instrument": {key: measurements[0].acqu.get(key) for key in ("INSTRUM", "INSTRID", "XACQVS")},
                "left_out": dict(self._counts),
            },
        )
        description.columns = cache(lambda: flex_attributes.columns(root, measurements, description.warnings))
        if short := self._counts.pop("short", 0):
            description.warnings.append(
                f"{short:,} fid files are shorter than acqu states, and their spectra end early"
            )
        description.assumptions += [f"{count:,} {kind} are left out" for kind, count in self._counts.items()]
        if len(numbers) > 1:
            description.assumptions.append(
                f"the folder holds {len(numbers):,} runs, chips or repeat measurements, and each is shown as a plane "
                "(--section picks one)"
            )
        if unplaced:
            description.assumptions.append(f"{unplaced.total():,} spots have no position in their name, and form a row")
        self._describe_axis(description)
        if len({each.run for each in measurements}) == 1 and not on_plate.any():
            run = measurements[0].run
            mis.attach(description, run.name, run.parent, run)
        # Each run may be on another target, so only the first one's stage positions are compared.
        first = [i for i, plane in enumerate(planes) if plane == planes[0] and not plane[-1]]
        stage = np.array([_stage(measurements[i].acqu.get("MOTPOS", "")) for i in first]).reshape(-1, 2)
        # On a plate, the laser wanders within each spot, so only a close fit gives the plate's pitch.
        slack = 0.02 if on_plate.any() else 0.25
        spots.settle_pitch(description, spots.fitted_pitch(x[first], y[first], stage[:, 0], stage[:, 1], slack))
        return description

    def _describe_axis(self, description: Description) -> None:
        intact = np.flatnonzero(self._points)
        points, calibrations = self._points[intact], self._calibrations[intact]
        ends = tof.end_points(points - 1, calibrations)
        if len(intact) and (ends > 0).all():
            description.mz_range = float(ends.min()), float(ends.max())
            if (points == points[0]).all() and (calibrations == calibrations[0]).all():
                description.shared_mz = tof.to_mz(np.arange(points[0]), offsets_of(points[:1]), calibrations[:1])


def _stage(text: str) -> tuple[float, float]:
    try:
        x, y = map(float, text.strip("()").split(","))
    except ValueError:
        return np.nan, np.nan
    return x, y


def _fids(root: Path) -> Iterator[Path]:
    for folder, folders, files in os.walk(root):
        folders[:] = sorted(name for name in folders if name.lower() != "pdata" and not name.startswith("."))
        yield from (Path(folder, name) for name in files if name.lower() == "fid")


def _find(folder: Path, names: list[str]) -> list[Path]:
    """A folder with a spectrum in it, or a run: a folder with spot folders."""
    lower = {name.lower() for name in names}
    if "fid" in lower and lower & {"acqu", "acqus"}:
        return [folder]
    spot_folders = [folder / name for name in names if _SPOT_FOLDER.fullmatch(name)]
    is_run = any(next(spot.glob("[0-9]*/*/[fF][iI][dD]"), None) for spot in spot_folders[:20] if os.path.isdir(spot))
    return [folder] if is_run else []


FORMAT = Format("flex", _find, FlexReader)
