"""Reaction monitoring: each pair of precursor and product is a channel, although several may share a product."""

from dataclasses import dataclass

import numpy as np

from msifs.base.budget import once
from msifs.base.ragged import joined, partition
from msifs.base.windows import Window
from msifs.engine.corrections.chain import note_undivided
from msifs.engine.reading.source import BLOCK_POINTS, Source
from msifs.readers.protocol import Batch
from msifs.selection.choosing import turns
from msifs.spectra.clean import adjust, clean, medians

_UNIT_RESOLUTION_DA = 0.5


@dataclass(frozen=True)
class TransitionChannel(Window):
    precursor: float = np.nan
    number: int = 0


class Transitions:
    def __init__(self, source: Source, stated: np.ndarray | None) -> None:
        """`stated` has the file's total for each spectrum."""
        self._stated = stated
        self._source, self._listed = source, source.selection.kinds.transitions
        self.channels = [_channel(number, each.precursor, each.product) for number, each in enumerate(self._listed)]
        if len(self.channels) > 1:
            source.notes.assume(f"images/peaks has a channel for each of the {len(self.channels):,} transitions")

    @once
    def values(self) -> np.ndarray:
        """`[transition, row]`. A pixel is normalized as if its transitions were one spectrum."""
        options = self._source.options
        table = np.array([self._sums(each.spectra) for each in self._listed])
        if mz := options.normalize_to:
            away = [(abs(each.precursor - mz), abs(each.product - mz)) for each in self._listed]
            nearest = int(np.argmin(np.min(away, axis=1)))
            divisors = table[nearest] * (min(away[nearest]) <= _UNIT_RESOLUTION_DA)
        elif options.normalize == "median":
            flat = table.T.ravel()
            divisors = medians(Batch.of(np.full(table.shape[1], len(table)), flat, flat))
        elif options.normalize == "stated-tic":
            divisors = self.stated_tic
        elif options.normalize != "none":
            divisors = table.sum(axis=0) if options.normalize == "tic" else np.sqrt((table**2).mean(axis=0))
        else:
            return table
        if not options.normalize_to:
            note_undivided(self._source, int((~(divisors > 0) & table.any(axis=0)).sum()), table.shape[1])
        return table / np.where(divisors > 0, divisors, np.inf) + 0.0

    @once
    def stated_tic(self) -> np.ndarray | None:
        """Of all transitions in each row."""
        if (stated := self._stated) is None:
            return None
        members = (self._members(each.spectra) for each in self._listed)
        return np.sum([self._by_row(rows, stated[spectra]) for spectra, rows in members], axis=0)

    def _members(self, spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those that are served, and their rows."""
        source, pixels, repeats = self._source, self._source.pixels, self._source.options.repeats
        spectra = spectra[source.selection.at_any_level[spectra]]
        if source.description.timeline:
            rows = np.where(np.isin(spectra, pixels.spectra), np.searchsorted(pixels.spectra, spectra), -1)
        else:
            rows = pixels.rows_of(source.description, spectra)
        if repeats in ("first", "last"):
            rows = np.where((turns(rows) if repeats == "first" else turns(rows[::-1])[::-1]) == 0, rows, -1)
        return spectra[rows >= 0], rows[rows >= 0]

    def _sums(self, spectra: np.ndarray) -> np.ndarray:
        source, (spectra, rows), sums = self._source, self._members(spectra), []
        for part in partition(source.description.points[spectra], BLOCK_POINTS):
            with source.reading(part.stop - part.start):
                batch = adjust(clean(source.reader.read(spectra[part])).batch, source.options.threshold, None)
            sums.append(np.bincount(batch.owners(), batch.intensity, len(batch)))
        return self._by_row(rows, joined(sums))

    def _by_row(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        pixels, repeats = self._source.pixels, self._source.options.repeats
        totals = np.bincount(rows, values, len(pixels))
        return totals / np.bincount(rows, minlength=len(pixels)).clip(1) if repeats == "mean" else totals


def _channel(number: int, precursor: float, product: float) -> TransitionChannel:
    name = f"{precursor:.10g} > {product:.10g}"
    return TransitionChannel(product, min(_UNIT_RESOLUTION_DA, product / 4), name, precursor=precursor, number=number)
