"""The text export of Waters HDI: lines of precursors and products, or of m/z values, and then a row for each scan."""

import io
import re
from pathlib import Path

import numpy as np

from msifs.base.errors import SourceError, reading
from msifs.base.options import Options
from msifs.base.text import decode, number, read_text
from msifs.readers.imzml.positions import on_raster
from msifs.readers.protocol import Format, Reader, finds_none
from msifs.readers.tables.headers import Channel
from msifs.readers.tables.pixel_table import PixelTable
from msifs.readers.waters.monitored import Monitored

_NAME = "Waters HDI text"


def _open(path: Path, _: Options) -> Reader:
    import pandas as pd

    lines = read_text(path).strip("\n").split("\n")
    start = next((at for at, line in enumerate(lines) if at > 1 and not line.startswith("\t")), len(lines))
    try:
        masses = np.array([[number(cell) for cell in line.split()] for line in lines[2:start]]).T
        if masses.ndim != 2 or masses.shape[1] > 2 or not masses.size or not ((masses > 0) & (masses < 1e6)).all():
            raise ValueError("it names no m/z values")
        body = "\n".join(lines[start:]).replace(",", ".")
        rows = pd.read_csv(io.StringIO(body), sep="\t", header=None, dtype=float).dropna(axis=1, how="all").to_numpy()
        if rows.shape[1] != len(masses) + 5 or not np.isfinite(rows).all():
            raise ValueError(f"not every row has the scan, x, y, {len(masses)} values and two more numbers")
    except ValueError as error:
        raise SourceError(f"{path}: is cut short, or no export of HDI: {error}") from None
    (x, y), values = rows[:, 1:3].T * 1000, rows[:, 3:-2]
    if masses.shape[1] == 1:
        return PixelTable(
            _NAME, path, [Channel(mz) for mz in masses[:, 0].tolist()], [values], lambda: {"x (µm)": x, "y (µm)": y}
        )
    places, count = on_raster(x, y, path, None), len(masses)
    pairs, grid = np.tile(masses, (len(rows), 1)), (np.repeat(places.x, count), np.repeat(places.y, count))
    return Monitored(_NAME, path, [path], *grid, pairs, values.ravel(), pixel_size=places.step)


def _claims(file: Path) -> bool:
    if file.suffix.lower() != ".txt":
        return False
    with reading(file), file.open("rb") as opened:
        return bool(re.match(r"\s*?\d*\t\t\t[^\n]*\n\t\t\t1[\t\r\n]", decode(opened.read(1 << 20)).lstrip("\r\n")))


FORMAT = Format(_NAME, finds_none, _open, is_last_resort=True, claims=_claims)
