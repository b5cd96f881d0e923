"""Peaks as a DataFrame, and pixels by peaks as AnnData."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from msifs.analyses import comparison
from msifs.base.options import Options
from msifs.base.text import as_keys
from msifs.base.windows import Window
from msifs.engine import Engine
from msifs.ions.abundance import Statistics, statistics
from msifs.ions.catalogue import Catalogue
from msifs.ions.columns import window_columns, window_labels
from msifs.ions.ion import IonWindow
from msifs.peaks.isomers import ccs
from msifs.places.attributes import obs_columns
from msifs.places.systems import Systems

if TYPE_CHECKING:
    from anndata import AnnData


@dataclass(frozen=True)
class PeakTable:
    """Pixels by peaks, without holding the values."""

    obs: pd.DataFrame
    centres: np.ndarray
    labels: list[str]
    var: Callable[[], pd.DataFrame]
    stream: Callable[[Callable[[np.ndarray], None]], None]  # hands over the rows, some at a time and in order
    options: Options
    provenance: Callable[[], dict[str, str]]

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.options.dtype)

    @property
    def slab_bytes(self) -> int:
        return min(self.options.memory_bytes // 16, 64 * 10**6)


def streamed(ions: Catalogue) -> PeakTable:
    engine, windows = ions.engine, ions.required()
    labels, stream, centres = (
        window_labels(windows),
        partial(engine.sums.table, windows),
        Systems(engine.selection.extent).centres(),
    )
    return PeakTable(
        obs(engine),
        centres,
        labels,
        lambda: peaks(engine, windows).set_axis(labels),
        stream,
        engine.options,
        engine.provenance,
    )


def peaks(engine: Engine, windows: Sequence[Window], values: np.ndarray | None = None) -> pd.DataFrame:
    """`values`, as `[row, window]`, is filled on the way."""
    return describe(
        windows, statistics(engine, windows, values), engine.description.has_mobility, engine.options.charge
    )


def alike(engine: Engine, image: np.ndarray, windows: Sequence[Window]) -> pd.DataFrame:
    scores = comparison.correlations(engine.sums.slabs(windows), image)
    return peaks(engine, windows).assign(correlation=scores).sort_values("correlation", ascending=False, kind="stable")


def differing(engine: Engine, first: np.ndarray, second: np.ndarray, windows: Sequence[Window]) -> pd.DataFrame:
    found = comparison.differences(engine.sums.slabs(windows), first, second)
    return peaks(engine, windows).assign(**found).iloc[comparison.most_different_first(found)]


def describe(windows: Sequence[Window], found: Statistics, has_mobility: bool, charge: int) -> pd.DataFrame:
    columns = window_columns(windows) | vars(found)
    names = ["mz", "mz_low", "mz_high", "frequency", "snr", "mean", "name"]
    names += ["measured_mz", "error_ppm"] * any(isinstance(each, IonWindow) for each in windows)
    names += [name for name in ("formula", "adduct", "polarity") if any(columns[name])]
    names += [name for name in ("fdr", "precursor_mz") if not np.isnan(columns[name]).all()]
    if has_mobility:
        columns["ccs"] = ccs(columns["mz"], columns["mobility"], charge)
        names += ["mobility", "mobility_low", "mobility_high", "ccs"]
    return pd.DataFrame({name: columns[name] for name in names})


def pixels_by_peaks(engine: Engine, windows: Sequence[Window]) -> "AnnData":
    values = np.empty((len(engine.pixels), len(windows)), engine.dtype)
    var = peaks(engine, windows, values).set_axis(window_labels(windows))
    return annotated(values, obs(engine), var, Systems(engine.selection.extent).centres(), engine.provenance())


def obs(engine: Engine) -> pd.DataFrame:
    """As the table has it."""
    columns = {"region": np.full(len(engine.pixels), "pixels", object)} | obs_columns(engine)
    typed = {name: pd.Categorical(each) if each.dtype.kind in "OU" else each for name, each in columns.items()}
    return pd.DataFrame(typed, np.arange(len(engine.pixels)).astype(str))


def annotated(
    values: np.ndarray | None,
    obs: pd.DataFrame,
    var: pd.DataFrame,
    centres: np.ndarray | None,
    provenance: dict[str, str],
) -> "AnnData":
    from anndata import AnnData

    var.index = var.index.astype(str)
    keys = zip(obs, as_keys(obs), strict=True)
    obs = obs.rename(columns={name: key for name, key in keys if "/" in name or name == "_index"})  # as HDF5 demands
    places = {} if centres is None else {"spatial": centres}
    return AnnData(values, obs, var, uns={"msifs": provenance}, obsm=places)
