"""What is known of each pixel, as a table's `obs`."""

import numpy as np

from msifs.documents.sheets import Sample
from msifs.engine import Engine
from msifs.selection import kinds
from msifs.selection.served import Extent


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
    columns |= {name: pixels.of_rows(column) for name, column in description.columns().items()}
    if samples := (extent := engine.selection.extent).samples:
        which = np.full(len(pixels), -1)
        for at, sample in enumerate(samples):
            which[rows_of_sample(extent, sample)] = at
        for name, first in samples[0].values.items():
            is_text = first is None or isinstance(first, str)
            values = [each.values[name] for each in samples] + [None if is_text else np.nan] * bool((which < 0).any())
            own = f"{name}_sheet" if name in (*columns, "region", "dataset") else name
            columns[own] = np.array(values, object if is_text else None)[which]
    return columns


def rows_of_sample(extent: Extent, sample: Sample) -> np.ndarray:
    if not (sample.region and extent.regions):
        return np.ones(len(extent.pixels), bool)
    return extent.pixels.of_rows(extent.regions.holding(extent.regions.find(sample.region)))
