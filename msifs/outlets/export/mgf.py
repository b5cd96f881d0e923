"""MS/MS spectra in the Mascot generic format."""

import math
from pathlib import Path

from msifs.base.errors import OptionError
from msifs.base.scope import PROFILES, RECALIBRATION
from msifs.base.text import printable
from msifs.engine import Engine
from msifs.ions.catalogue import Catalogue
from msifs.outlets.saving import note_unused
from msifs.raw.fragments import Fragments, fragments


def write(ions: Catalogue, path: Path) -> None:
    note_unused(engine := ions.engine, ".mgf", "normalize", "normalize_to", *RECALIBRATION, *PROFILES)
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(
            f"# msifs {name}: {line}\n" for name, text in engine.provenance().items() for line in text.splitlines()
        )
        start = file.tell()
        for number, each in enumerate(fragments(engine), 1):
            if len(each.mz):  # --mobility may leave a precursor nothing
                file.write(_entry(engine, number, each))
        if file.tell() == start:
            raise OptionError(f"{engine.description.path}: with these options, all its MS/MS spectra are empty")


def _entry(engine: Engine, number: int, found: Fragments) -> str:
    description, options, (left, top) = engine.description, engine.options, engine.pixels.origin
    title = f"{printable(engine.found.name)} {found.name}"
    if not description.timeline:
        title += f" x {description.x[found.spectrum] - left} y {description.y[found.spectrum] - top}"
    lines = ["BEGIN IONS", f"TITLE={title}", f"PEPMASS={found.precursor_mz!r}"]
    sign = -1 if found.charge < 0 else 0 if description.polarity is None else description.polarity[found.spectrum]
    if abs(found.charge) > 0:
        lines.append(f"CHARGE={abs(found.charge):.0f}{'-' if sign < 0 else '+'}")
    if sign:
        lines.append(f"IONMODE={'negative' if sign < 0 else 'positive'}")
    for key, value in (("RTINSECONDS", found.time), ("ION_MOBILITY", found.mobility)):
        lines += [f"{key}={value!r}"] if math.isfinite(value) else []
    lines.append(f"SCANS={number}")
    low, high = options.mz_range or (0, math.inf)
    least = -math.inf if options.threshold is None else options.threshold
    keep = (found.mz >= low) & (found.mz <= high) & (found.intensity >= least)
    lines += map("{!r} {!r}".format, found.mz[keep].tolist(), found.intensity[keep].tolist())
    return "\n".join([*lines, "END IONS", "", ""])
