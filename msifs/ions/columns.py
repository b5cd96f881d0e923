"""Windows as the columns and labels of a table."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from msifs.base.windows import Window
from msifs.spectra.axis import distinct_labels

_TEXTS = "name", "formula", "adduct", "polarity"


def window_columns(windows: Sequence[Window]) -> dict[str, np.ndarray]:
    """All that is known of them. A number that one lacks is NaN."""
    fields = {"mz": "mz", "mz_low": "low", "mz_high": "high", "snr": "snr", "precursor_mz": "precursor"}
    fields |= {"mobility": "mobility_centre", "measured_mz": "measured_mz", "error_ppm": "error_ppm", "fdr": "fdr"}
    columns = {name: np.array([getattr(each, own, np.nan) for each in windows], float) for name, own in fields.items()}
    low, high = np.array([each.mobility or (np.nan, np.nan) for each in windows]).reshape(-1, 2).T
    centre = np.where(np.isnan(columns["mobility"]), (low + high) / 2, columns["mobility"])
    texts = {name: np.array([getattr(each, name, "") for each in windows], object) for name in _TEXTS}
    return columns | texts | {"mobility": centre, "mobility_low": low, "mobility_high": high}


def defining_columns(windows: Sequence[Window]) -> dict[str, np.ndarray]:
    """Those that say what is summed, without any that is empty. A missing name is None."""
    columns = window_columns(windows)
    names = ["mz", "mz_low", "mz_high", *["name"] * any(columns["name"])]
    names += ["mobility_low", "mobility_high"] * any(each.mobility for each in windows)
    columns["name"][columns["name"] == ""] = None
    return {name: columns[name] for name in names}


def window_labels(windows: Sequence[Window]) -> list[str]:
    """The names, or else the m/z values, made unique."""
    masses = distinct_labels(np.array([each.mz for each in windows]))
    named = Counter(each.name for each in windows)
    labels: dict[str, None] = {}
    for window, mz in zip(windows, masses, strict=True):
        label = stem = window.name if window.name and named[window.name] == 1 else f"{window.name} {mz}".strip()
        number = 1
        while label in labels:
            number += 1
            label = f"{stem} ({number})"
        labels[label] = None
    return list(labels)
