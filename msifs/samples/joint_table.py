"""All pixels of a study by one list of peaks. What a dataset did not measure is NaN."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from msifs.analyses import peak_table
from msifs.base.errors import OptionError, warn
from msifs.base.windows import Window
from msifs.ions.abundance import Statistics, statistics
from msifs.ions.catalogue import NO_PEAKS
from msifs.ions.columns import window_labels
from msifs.samples.sections import Sections

if TYPE_CHECKING:
    from anndata import AnnData


class JointTable:
    def __init__(self, sections: Sections) -> None:
        self._sections, by_mobility = sections, sections.has_mobility
        self._columns = sections.ions(lambda ions: ions.all(by_mobility))
        if not self._columns:
            warn(f"{sections.path}: {NO_PEAKS}")

    def peaks(self) -> pd.DataFrame:
        return self._described(self._sections.each(self._statistics))

    def to_anndata(self) -> "AnnData":
        sections = self._sections
        starts = np.cumsum([0, *(len(engine.pixels) for engine in sections.engines)]).tolist()
        rows = {name: slice(*starts[at : at + 2]) for at, name in enumerate(sections)}
        values = np.empty((starts[-1], len(self._columns)), sections.options.dtype)
        table = self._table(self._described(sections.each(lambda name: self._statistics(name, values[rows[name]]))))
        if len(sections) < len(rows):
            values = np.concatenate([values[rows[name]] for name in sections])
        return peak_table.annotated(values, table.obs, table.var(), table.centres, table.engines)

    def streamed(self) -> peak_table.PeakTable:
        if not self._columns:
            raise OptionError(f"{self._sections.path}: {NO_PEAKS}")
        return self._table(self.peaks())

    def _table(self, var: pd.DataFrame) -> peak_table.PeakTable:
        sections, columns = self._sections, self._columns
        parts = [
            peak_table.obs(sections[name].engine).assign(dataset=name).add_prefix(f"{name}-", axis=0)
            for name in sections
        ]
        obs = pd.concat(parts).astype({"dataset": pd.CategoricalDtype(list(sections))})
        obs = obs.astype({name: "category" for name in obs if not pd.api.types.is_numeric_dtype(obs[name])})
        signs = (
            var["polarity"].map({"positive": " +", "negative": " -"}).fillna("")
            if len(sections.by_polarity()) > 1
            else ""
        )
        centres = [layout.systems.centres() for layout in sections.values()]
        most = max(each.shape[1] for each in centres)
        spatial = np.vstack([np.pad(each, [(0, 0), (0, most - each.shape[1])]) for each in centres])
        labels = list(pd.Series(window_labels([column.window for column in columns]), dtype=object) + signs)

        def stream(write: Callable[[np.ndarray], None]) -> None:
            def spread(own: list[int], values: np.ndarray) -> None:
                rows = np.full((len(values), len(columns)), np.nan, values.dtype)
                rows[:, own] = values
                write(rows)

            for name, layout in sections.items():
                own, windows = self._own(name)
                layout.engine.sums.table(windows, partial(spread, own))

        return peak_table.PeakTable(
            obs, spatial, labels, lambda: var.set_axis(labels), stream, sections.options, sections.engines
        )

    def _own(self, name: str) -> tuple[list[int], list[Window]]:
        """The columns that a dataset measured, and its windows for them."""
        own = [at for at, column in enumerate(self._columns) if name in column.own]
        return own, [self._columns[at].own[name] for at in own]

    def _statistics(self, name: str, table: np.ndarray | None = None) -> Statistics:
        own, windows = self._own(name)
        # Its own columns are filled at the left, and then moved, so that no second table is needed.
        found = statistics(self._sections[name].engine, windows, None if table is None else table[:, : len(own)])
        for row in table if table is not None and len(own) < len(self._columns) else ():
            values, row[:] = row[: len(own)].copy(), np.nan
            row[own] = values
        spread = np.full((2, len(self._columns)), np.nan)
        spread[:, own] = found.frequency, found.mean
        return Statistics(*spread)

    def _described(self, found: dict[str, Statistics]) -> pd.DataFrame:
        sections, columns = self._sections, self._columns
        values = np.array([[each.frequency, each.mean] for each in found.values()])
        weights = np.array([len(sections[name].engine.pixels) for name in found])[:, None, None] * np.isfinite(values)
        pixels = weights.sum(axis=0)
        pooled = Statistics(*np.nansum(values * weights, axis=0) / np.where(pixels, pixels, np.nan))
        table = peak_table.describe(
            [each.window for each in columns], pooled, sections.has_mobility, sections.options.charge
        )
        return (
            table.assign(
                polarity=[each.polarity if each.own else getattr(each.window, "polarity", "") for each in columns]
            )
            if len(sections.by_polarity()) > 1
            else table
        )
