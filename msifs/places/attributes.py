"""What is known of each pixel, as a table's `obs`."""

import numpy as np

from msifs.engine import Engine
from msifs.selection import kinds


def obs_columns(engine: Engine) -> dict[str, np.ndarray]:
    """Text columns have the type object, and None where a value is missing."""
    pixels, description = engine.pixels, engine.description
    columns = {
        "instance_id": np.arange(1, len(pixels) + 1, dtype=np.int32),
        "x": pixels.x,
        "y": pixels.y,
        "z": pixels.z,
    }
    if not description.timeline:
        columns |= {"source_x": pixels.x + pixels.origin[0], "source_y": pixels.y + pixels.origin[1]}
    if regions := engine.selection.regions:
        numbers = pixels.of_rows(regions.of_spectra)
        columns |= {"region_number": numbers, "region_name": regions.of_each(regions.names, numbers)}
        columns |= {"region_class": regions.of_each(regions.classes, numbers)} if regions.classes else {}
    if (shifts := engine.alignment.shifts) is not None:
        columns["mz_shift_ppm"] = shifts
    if (stated := engine.stated_tic()) is not None:
        columns["stated_tic"] = stated
    columns |= kinds.obs_columns(engine.selection.kinds.traits, pixels.spectra[pixels.starts[:-1]])
    return columns | {name: pixels.of_rows(column) for name, column in description.columns().items()}
