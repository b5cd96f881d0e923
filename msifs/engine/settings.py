"""What is settled when a dataset opens, from its description and a small sample: kind, corrections and axis."""

import numpy as np

from msifs.base import cache
from msifs.base.ragged import MOST_ROWS, partition
from msifs.base.windows import Range
from msifs.engine.corrections.chain import Corrections
from msifs.engine.corrections.drift import Alignment
from msifs.engine.corrections.profiles import Profiles
from msifs.engine.measured import Measured
from msifs.engine.reading.router import Router
from msifs.engine.reading.source import Source
from msifs.engine.stated_totals import StatedTotals
from msifs.peaks.spectrum_type import Kind
from msifs.readers.description import shared_values
from msifs.spectra.axis_choice import Spectra, choose
from msifs.spectra.clean import clean, ends

_EMPTY_RANGE = 100.0, 101.0


class Settings:
    """None of it depends on what the cache holds, so every mount with the same options serves the same."""

    def __init__(self, source: Source, router: Router, span: Range | None) -> None:
        """`span` is the range that an automatic axis covers, by default the data's."""
        self._source, self._router, self.span = source, router, span
        description, options = source.description, source.options
        self.stated = StatedTotals(source, router)
        self.measured = measured = Measured(source)
        self.profiles = Profiles(source, measured)
        self.alignment = Alignment(source, router, measured)
        self.corrections = Corrections(source, router, self.alignment, self.profiles, self.stated)
        shared = description.shared_mz if self.alignment.shifts is None else None
        spectra = Spectra(measured.kind is Kind.PROFILE, measured.kind is Kind.UNIT_MASS, shared)
        self.choice = choose(description, options, spectra, lambda: measured.sampling, self._settled_span)
        self._add_notes()

    def _add_notes(self) -> None:
        source, notes = self._source, self._source.notes
        description, options, mz = source.description, source.options, source.description.mz_range
        self.measured.add_notes()
        if options.method and self.choice.law == "native":
            notes.warn(
                "--method has no effect, as all spectra have the same m/z values; --bin-width or --bins rebins them"
            )
        if options.mz_range and not mz and source.is_small:
            mz = ends(source.sample().cleaned.batch)
        for name, asked, present in (
            ("mz-range", options.mz_range, mz),
            ("mobility", options.mobility, description.mobility_range),
        ):
            if asked and present and present[0] <= present[1] and (asked[0] > present[1] or asked[1] < present[0]):
                notes.warn(f"--{name} misses the data, which lies from {present[0]:g} to {present[1]:g}")
        if description.has_mobility and not options.mobility:
            notes.assume("spectra are summed over ion mobility (--mobility keeps a range)")

    def _settled_span(self) -> Range:
        self.span = self.span or self.alignment.as_corrected(self.profiles.grown(self._data_range()))
        return self.span

    def _data_range(self) -> Range:
        source, description = self._source, self._source.description
        known = [description.mz_range] if description.mz_range else []
        if (mz := shared_values(description)) is not None:
            known = [(mz.min(initial=np.inf), mz.max(initial=-np.inf))]
        elif not source.is_small and (known or description.sliceable):
            known.append(tuple(source.cache.arrays("likely-ends", self._likely_ends)["ends"]))
        else:
            known.append(tuple(self._router.find(self._router.totals).ends))
        low, high = min(each[0] for each in known), max(each[1] for each in known)
        if not low <= high:
            source.notes.warn("the spectra hold no points and the file states no m/z range, so the axis is arbitrary")
            return _EMPTY_RANGE
        return float(low), float(high)

    def _likely_ends(self) -> cache.Arrays:
        """Without a pass. The first pass checks them."""
        source = self._source
        sample = source.sample().cleaned.batch
        found = [ends(sample)]
        if not source.description.mz_range:
            # A spectrum's first and last points are its ends only if it is stored clean, and alone in its pixel.
            repeats = len(source.pixels.spectra) > len(source.pixels)
            if repeats or not np.array_equal(source.sample().stored.mz, sample.mz):
                return {"ends": self._router.find(self._router.totals).ends}
            for rows in partition(np.zeros(len(source.pixels), int), 1, MOST_ROWS):
                points = source.pixels.points[rows]
                found.append(ends(clean(source.slices(rows, 0, np.minimum(points, 1))).batch))
                found.append(ends(clean(source.slices(rows, np.maximum(points - 1, 0), points)).batch))
        return {"ends": np.array([min(low for low, _ in found), max(high for _, high in found)])}
