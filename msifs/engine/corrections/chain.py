"""All that the options do to a spectrum on its way out: recalibrating, smoothing, baseline, threshold, normalizing.

The second and third go by points, and so come out the same before the first, where one axis is still a matrix.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from msifs.base.budget import once
from msifs.base.scope import BINS, CHOICE_OF_IONS
from msifs.base.windows import Range, Window
from msifs.engine.corrections.drift import Alignment
from msifs.engine.corrections.profiles import Profiles
from msifs.engine.corrections.steps import Steps
from msifs.engine.reading.blocks import EVERYTHING, Block
from msifs.engine.reading.router import Router
from msifs.engine.reading.source import Source
from msifs.engine.reading.survey import Finding, RowCollector
from msifs.engine.stated_totals import StatedTotals
from msifs.readers.protocol import Batch
from msifs.spectra.binning import window_sums
from msifs.spectra.clean import adjust, clean, crop, medians

_UNUSABLE = {
    "tic": "a total that is not above 0, or is only noise around 0",
    "stated-tic": "no stated total above 0",
    "median": "no point above 0 to take the median of",
    "rms": "a root mean square of 0",
}


def note_undivided(source: Source, count: int, among: int, which: str = "pixels") -> None:
    """Of pixels that have signal, and nothing to divide it by."""
    if count:
        lack = _UNUSABLE[source.options.normalize]
        source.notes.warn(f"{count:,} of {among:,} {which} have {lack}, so --normalize makes all their values 0")


class Corrections:
    def __init__(
        self, source: Source, router: Router, alignment: Alignment, profiles: Profiles, stated: StatedTotals
    ) -> None:
        self._source, self._router, self._options = source, router, source.options
        self._profiles, self._stated = profiles, stated
        self.steps = Steps([*profiles.steps, *([] if alignment.shifts is None else [alignment])])
        for finding in profiles.needs:
            router.survey.include(finding)
        self._given = stated.of_rows if self._options.normalize == "stated-tic" else None  # these take no pass
        self.find_reference: Callable[[], Window] | None = None  # for --normalize-to
        self.scope = source.scope.plus(reference=lambda: self.reference and (self.reference.low, self.reference.high))
        self._normalizes = bool(self._options.normalize != "none" or self._options.normalize_to)
        self._divisors = Finding(
            self.scope.without(*CHOICE_OF_IONS, *BINS),
            "divisors",
            lambda: RowCollector(len(source.pixels), lambda block: self._own_divisors(self.steps.corrected(block))),
            lambda values: values,
            lambda: self._given is None and bool(self._options.normalize != "none" or self.find_reference),
        )
        router.survey.include(self._divisors)

    @once
    def reference(self) -> Window | None:
        return self.find_reference() if self.find_reference else None

    def visit(
        self,
        spans: list[Range],
        use: Callable[[Block], None],
        with_mobility: bool = False,
        needs: Sequence[Finding[Any]] = (),
    ) -> None:
        """As the router's, with corrected blocks whose divisors can be had."""
        measured = [self.steps.as_measured(span) for span in spans]
        needs = [*needs, self._divisors] if self._normalizes and self._given is None else needs
        needs = [*needs, *self._profiles.needs]
        self._router.visit(measured, lambda block: use(self.steps.corrected(block)), with_mobility, needs)

    def served(self, block: Block, span: Range = EVERYTHING) -> Batch:
        """A corrected block's clean points, at least those in the span, with the threshold and the normalization."""
        batch = block.cleaned.batch
        if self._normalizes or self._options.threshold is not None:
            return adjust(
                batch if span == EVERYTHING else crop(batch, *span), self._options.threshold, self.divisors(block)
            )
        return batch

    def divisors(self, block: Block) -> np.ndarray | None:
        """Of a corrected block. In place of what is not above 0 it has infinity, which gives zeros."""
        if not self._normalizes:
            return None
        known = self._divisors.known if self._given is None else self._given
        values = self._own_divisors(block) if known is None else known[block.rows]
        return np.where(values > 0, values, np.inf)

    def add_notes(self) -> None:
        """For a large source a sample speaks, until all spectra are known."""
        self._profiles.add_notes()
        if self.reference:
            self._note_reference(self.reference)
        elif self._normalizes and self._profiles.steps and self._given is None:
            known, which = self._known_divisors()
            note_undivided(self._source, int((known <= 0).sum()), len(known), which)
        elif self._options.normalize != "none" and not self._source.selection.kinds.transitions:  # they say it
            rows, totals, sampled = self._stated.seen()
            if self._given is not None:
                usable = self._given[rows] > 0
            elif self._options.normalize == "median":
                usable = totals.squares > totals.negative_squares
            else:
                usable = totals.divisors(self._options.normalize) > 0
            note_undivided(self._source, int((~usable & (totals.squares > 0)).sum()), len(rows), f"{sampled}pixels")

    def _known_divisors(self) -> tuple[np.ndarray, str]:
        known, which = self._router.find(self._divisors) if self._source.is_small else self._divisors.known, "pixels"
        if known is None:
            known, which = self._own_divisors(self.steps.corrected(self._source.sample())), "sampled pixels"
        return known, which

    def _note_reference(self, reference: Window) -> None:
        known, which = self._known_divisors()
        if count := int((known <= 0).sum()):
            self._source.notes.warn(
                f"{count:,} of {len(known):,} {which} have no signal at m/z {reference.mz:g} to normalize to, "
                "so all their values are 0"
            )

    def _own_divisors(self, block: Block) -> np.ndarray:
        assert block.span == EVERYTHING
        batch, totals, _ = block.cleaned
        if reference := self.reference:
            return window_sums(batch, np.array([reference.low]), np.array([reference.high]))[0]
        if self._options.normalize == "median":
            return medians(batch)
        return (clean(batch).totals if self._profiles.steps else totals).divisors(self._options.normalize)
