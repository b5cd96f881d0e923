"""All pixels of a study by one list of peaks. What a dataset did not measure is NaN."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from msifs.analyses import peak_table
from msifs.base.errors import OptionError
from msifs.base.text import readable
from msifs.base.windows import JointIon, Window
from msifs.ions.abundance import Statistics, statistics
from msifs.ions.catalogue import NO_PEAKS, Catalogue
from msifs.ions.columns import window_labels
from msifs.places.systems import Systems
from msifs.samples.joint_ions import joint_ions
from msifs.samples.sections import Sections

if TYPE_CHECKING:
    from anndata import AnnData

Pixels = tuple[pd.DataFrame, np.ndarray]  # obs, and the centres


class JointTable:
    def __init__(self, sections: Sections) -> None:
        self._sections = sections
        self.columns = joint_ions(sections, partial(Catalogue.all, by_mobility=sections.has_mobility))
        if not self.columns:
            sections.notes.alert(NO_PEAKS)
        self.places: dict[str, list[int]] = {name: [] for name in sections}  # the columns that each measured
        for at, column in enumerate(self.columns):
            for name in column.own:
                self.places[name].append(at)
        self.windows = {name: [self.columns[at].own[name] for at in own] for name, own in self.places.items()}

    def peaks(self) -> pd.DataFrame:
        return self.described(self._sections.surveyed(_statistics, self.windows))

    def to_anndata(self) -> "AnnData":
        sections = self._sections
        starts = np.cumsum([0, *(sections.cards[name].pixels for name in sections)]).tolist()
        rows = {name: slice(*starts[at : at + 2]) for at, name in enumerate(sections)}
        values = np.empty((starts[-1], len(self.columns)), sections.options.dtype)
        found = sections.each(lambda name, layout: self._filled(name, layout.ions, values[rows[name]]))
        table = self._table(found)
        if len(sections) < len(rows):
            values = np.concatenate([values[rows[name]] for name in sections])
        return peak_table.annotated(values, table.obs, table.var(), table.centres, table.provenance())

    def streamed(self) -> peak_table.PeakTable:
        if not self.columns:
            raise OptionError(f"{self._sections.path}: {NO_PEAKS}")
        return self._table(self._sections.surveyed(_with_pixels, self.windows))

    def labels(self) -> list[str]:
        """With the kind of spectra, where those differ."""
        kinds, labels = self._sections.by_kind(), window_labels([column.window for column in self.columns])
        if len({kind.polarity for kind in kinds}) > 1:
            signs = [{"positive": " +", "negative": " -"}.get(_polarity(each), "") for each in self.columns]
            labels = [label + sign for label, sign in zip(labels, signs, strict=True)]
        if len({kind[1:] for kind in kinds}) > 1:
            of = [
                f" MS{each.ms_level}" + (f" of {each.precursor:g}" if each.precursor else "") for each in self.columns
            ]
            labels = [label + words for label, words in zip(labels, of, strict=True)]
        return labels

    def described(self, found: dict[str, Statistics]) -> pd.DataFrame:
        """From each dataset's statistics of its own columns."""
        sections, columns, (sums, pixels) = self._sections, self.columns, np.zeros((2, 2, len(self.columns)))
        for name, each in found.items():
            values, count = np.array([each.frequency, each.mean]), sections.cards[name].pixels
            sums[:, self.places[name]] += np.nan_to_num(values) * count
            pixels[:, self.places[name]] += np.isfinite(values) * count
        pooled, kinds = Statistics(*sums / np.where(pixels, pixels, np.nan)), sections.by_kind()
        table = peak_table.describe(
            [each.window for each in columns], pooled, sections.has_mobility, sections.options.charge
        )
        if len({kind.polarity for kind in kinds}) > 1:
            table["polarity"] = list(map(_polarity, columns))
        if len({kind[1:] for kind in kinds}) > 1:
            table["ms_level"] = [each.ms_level for each in columns]
            table["precursor_mz"] = [getattr(each.window, "precursor", each.precursor or np.nan) for each in columns]
        return table

    def _table(self, found: dict[str, tuple[Statistics, Pixels]]) -> peak_table.PeakTable:
        sections, labels, var = (
            self._sections,
            self.labels(),
            self.described({name: own for name, (own, _) in found.items()}),
        )
        names = {name: readable(name) for name in found}
        obs = pd.concat(
            own.assign(dataset=names[name]).add_prefix(f"{names[name]}-", axis=0)
            for name, (_, (own, _)) in found.items()
        )
        obs = obs.astype({"dataset": pd.CategoricalDtype(list(names.values()))})
        obs = obs.astype({name: "category" for name in obs if not pd.api.types.is_numeric_dtype(obs[name])})
        centres = [own for _, (_, own) in found.values()]
        most = max(each.shape[1] for each in centres)
        spatial = np.vstack([np.pad(each, [(0, 0), (0, most - each.shape[1])]) for each in centres])

        def stream(write: Callable[[np.ndarray], None]) -> None:
            def spread(own: list[int], values: np.ndarray) -> None:
                rows = np.full((len(values), len(labels)), np.nan, values.dtype)
                rows[:, own] = values
                write(rows)

            for name in found:
                sections[name].engine.sums.table(self.windows[name], partial(spread, self.places[name]))

        return peak_table.PeakTable(
            obs, spatial, labels, lambda: var.set_axis(labels), stream, sections.options, sections.provenance
        )

    def _filled(self, name: str, ions: Catalogue, table: np.ndarray) -> tuple[Statistics, Pixels]:
        """Its own columns are filled at the left, and then moved, so that no second table is needed."""
        own = self.places[name]
        found = _with_pixels(ions, self.windows[name], table[:, : len(own)])
        for row in table if len(own) < len(self.columns) else ():
            values, row[:] = row[: len(own)].copy(), np.nan
            row[own] = values
        return found


def _polarity(column: JointIon) -> str:
    return column.polarity if column.own else getattr(column.window, "polarity", "")


def _statistics(ions: Catalogue, windows: Sequence[Window]) -> Statistics:
    return statistics(ions.engine, windows)


def _with_pixels(
    ions: Catalogue, windows: Sequence[Window], table: np.ndarray | None = None
) -> tuple[Statistics, Pixels]:
    engine = ions.engine
    return statistics(engine, windows, table), (peak_table.obs(engine), Systems(engine.selection.extent).centres())
