"""The corrections that change a spectrum's points, as steps that a block goes through."""

from collections.abc import Sequence
from functools import reduce
from typing import Protocol

from msifs.base.budget import once
from msifs.base.windows import Range
from msifs.engine.reading.blocks import EVERYTHING, Block, Rows
from msifs.readers.protocol import Batch
from msifs.spectra.clean import Cleaned


class Step(Protocol):
    def __call__(self, batch: Batch, rows: Rows, is_whole: bool) -> Batch:
        """Clean spectra to clean spectra. Unless they are whole, they hold `as_measured` of the span that matters."""

    def as_measured(self, span: Range) -> Range:
        """What the step needs to see, to get this span right."""


class Steps:
    def __init__(self, steps: Sequence[Step]) -> None:
        self.steps = steps

    def __call__(self, batch: Batch, rows: Rows, is_whole: bool) -> Batch:
        return reduce(lambda found, step: step(found, rows, is_whole), self.steps, batch)

    def as_measured(self, span: Range) -> Range:
        return span if span == EVERYTHING else reduce(lambda own, step: step.as_measured(own), self.steps[::-1], span)

    def corrected(self, block: Block) -> Block:
        return _Corrected(block, self) if self.steps else block


class _Corrected(Block):
    """Its `span` and its totals stay those of the measured values. With ion mobility, only m/z values are corrected."""

    def __init__(self, measured: Block, steps: Steps) -> None:
        self.rows, self.span, self._measured, self._steps = measured.rows, measured.span, measured, steps

    @once
    def cleaned(self) -> Cleaned:
        found = self._measured.cleaned
        return found._replace(batch=self._changed(found.batch))

    @property
    def with_mobility(self) -> Batch:
        return self._changed(self._measured.with_mobility)

    def within(self, span: Range) -> Block:
        return _Corrected(self._measured.within(self._steps.as_measured(span)), self._steps)

    def only(self, rows: slice) -> Block:
        return _Corrected(self._measured.only(rows), self._steps)

    def sorted_within_mobility(self, limits: Range) -> Batch:
        return self._changed(self._measured.sorted_within_mobility(limits))

    def _changed(self, batch: Batch) -> Batch:
        return self._steps(batch, self.rows, self.span == EVERYTHING)
