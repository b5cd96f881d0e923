"""Samples by peaks: each sample's mean over its pixels."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from msifs.analyses import peak_table
from msifs.analyses.aggregation import means_of
from msifs.base.errors import OptionError
from msifs.base.facts import some
from msifs.base.text import readable
from msifs.base.windows import Window
from msifs.documents.sheets import Sample
from msifs.ions.abundance import Statistics, statistics
from msifs.ions.catalogue import Catalogue
from msifs.places.attributes import rows_of_sample
from msifs.places.on_tissue import tissue_rows
from msifs.places.shares import Shares
from msifs.samples.joint_table import JointTable
from msifs.samples.sections import Sections

if TYPE_CHECKING:
    from anndata import AnnData


class _Own(NamedTuple):
    """Of one dataset's samples."""

    statistics: Statistics
    means: np.ndarray
    counts: np.ndarray
    totals: np.ndarray


class Means:
    """A sample without a pixel has NaN."""

    def __init__(self, sections: Sections, tissue: bool, region: str | int | None) -> None:
        self.sections, self.tissue, self.region, self.table = sections, tissue, region, (table := JointTable(sections))
        found = sections.surveyed(partial(_of_dataset, tissue=tissue, region=region), table.windows)
        self.samples: list[tuple[str, Sample]] = [(name, each) for name in found for each in sections.samples[name]]
        self.var, self.values = table.described({name: own.statistics for name, own in found.items()}), np.empty(0)
        self.values, start = np.full((len(self.samples), len(table.columns)), np.nan), 0
        for name, own in found.items():
            self.values[start : (start := start + len(own.means)), table.places[name]] = own.means
        self.counts, self.totals = (np.concatenate([own[at] for own in found.values()]) for at in (2, 3))
        self.names = [readable(name) + f": {each.region}" * bool(each.region) for name, each in self.samples]
        what = (
            " of ".join([f"the region {region!r}"] * (region is not None) + ["the tissue"] * tissue) or "their regions"
        )
        if not self.counts.any():
            raise OptionError(f"{sections.path}: no sample has a pixel in {what}")
        if empty := [name for name, count in zip(self.names, self.counts, strict=True) if not count]:
            sections.notes.alert(f"{some(empty)}: no pixel lies in {what}, so the values are NaN and are not compared")

    def to_anndata(self) -> "AnnData":
        own = {"dataset": [readable(name) for name, _ in self.samples], "count": self.counts, "total": self.totals}
        own |= (
            {"region": [each.region or None for _, each in self.samples]}
            if any(each.region for _, each in self.samples)
            else {}
        )
        given = pd.DataFrame([each.values for _, each in self.samples], self.names)
        obs = pd.concat(
            [pd.DataFrame(own, self.names), given.rename(columns={name: f"{name}_sheet" for name in own})], axis=1
        )
        obs = obs.astype({name: "category" for name in obs if not pd.api.types.is_numeric_dtype(obs[name])})
        return peak_table.annotated(self.values, obs, self.var.set_axis(self.table.labels()), None, self.provenance())

    def provenance(self) -> dict[str, str]:
        pixels = ("those on the tissue" if self.tissue else "all") + f", in the region {self.region!r}" * (
            self.region is not None
        )
        return self.sections.provenance() | {"pixels": pixels}


def sample_masks(ions: Catalogue, tissue: bool, region: str | int | None) -> np.ndarray:
    """`[sample, row]`"""
    engine, extent = ions.engine, ions.engine.selection.extent
    samples = extent.samples if engine.options.sheet else [Sample("")]
    masks = np.array([rows_of_sample(extent, each) for each in samples], bool).reshape(len(samples), len(engine.pixels))
    if region is not None:
        masks &= engine.pixels.of_rows(extent.regions.holding(extent.regions.find(region))) if extent.regions else False
    return masks & tissue_rows(ions) if tissue and masks.any() else masks


def _of_dataset(ions: Catalogue, windows: Sequence[Window], tissue: bool, region: str | int | None) -> _Own:
    engine, masks = ions.engine, sample_masks(ions, tissue, region)
    sample, row = np.nonzero(masks)
    means = means_of(engine, windows, Shares(sample, row, np.ones(len(row))), len(masks))
    counts = masks.sum(axis=1)
    totals = masks @ engine.corrected_totals().sum / np.where(counts, counts, np.nan)
    # Rounded, as threads add in any order.
    return _Own(statistics(engine, windows), means.astype(np.float32).astype(float), counts, totals)
