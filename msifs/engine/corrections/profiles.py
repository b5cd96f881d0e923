"""--smooth and --baseline as steps. The index keeps the points as they were measured."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from msifs.base import cache
from msifs.base.budget import once
from msifs.base.errors import OptionError
from msifs.base.scope import BINS, CHOICE_OF_IONS, RECALIBRATION, SCALING
from msifs.base.windows import Range
from msifs.engine.corrections.steps import Step, Steps
from msifs.engine.measured import Measured
from msifs.engine.reading.blocks import EVERYTHING, Block, Rows
from msifs.engine.reading.source import Source
from msifs.engine.reading.survey import Finding, RowCollector
from msifs.peaks.spectrum_type import Kind
from msifs.readers.description import shared_values
from msifs.readers.protocol import Batch, Matrix
from msifs.spectra import baseline, filters
from msifs.spectra.axis import Axis
from msifs.spectra.binning import Binning, window_sums
from msifs.spectra.clean import ends

_SNIP_WIDTH = 100
_ZEROS_BESIDE = 24  # points, so that a peak's window is whole when its baseline is subtracted
_MOST_POINTS = 2_000_000
_SHOWN_SPECTRA, _SHOWN_PEAKS = 16, 100
_MUCH_BASELINE = 0.2  # of the median peak


@dataclass(frozen=True)
class _Filter:
    change: Callable[[Batch], Batch]
    as_measured: Callable[[Range], Range] = lambda span: span

    def __call__(self, batch: Batch, rows: Rows, is_whole: bool) -> Batch:
        return self.change(batch)


class Profiles:
    def __init__(self, source: Source, measured: Measured) -> None:
        self._source, self._measured, self._options = source, measured, source.options
        self._scope = source.scope.without(*CHOICE_OF_IONS, *SCALING, *BINS, *RECALIBRATION, "threshold")
        self._shared = shared_values(source.description)
        self.needs: list[Finding[Any]] = []  # before a part of a spectrum can be corrected
        self.steps: list[Step] = []
        options = self._options
        if not (options.smooth or options.baseline):
            return
        if cause := self._why_not():
            raise OptionError(f"{source.description.path}: {'--smooth' if options.smooth else '--baseline'} {cause}")
        self.steps = self._up_to_the_baseline(options.baseline)
        if options.baseline == "auto":
            self.steps.append(auto := _Auto(self._gaps_and_tops[0], Steps(self.steps.copy())))
            size = len(source.pixels), len(auto.gaps.centres)
            auto.levels = Finding(
                self._scope, "levels", lambda: RowCollector(size, auto.of_block, np.float32), lambda values: values
            )
            self.needs.append(auto.levels)
        elif options.baseline:  # what one point lowers can lower others thousands of points away
            self.steps.append(_Filter(lambda batch: filters.less_snip(batch, self._snip_width), lambda _: EVERYTHING))
        if self.lacks_zeros:
            self.steps.append(_Filter(lambda batch: batch.where(batch.intensity != 0)))

    @once
    def lacks_zeros(self) -> bool:
        """Whether the file leaves them out, going by the sample."""
        if self._shared is not None or self._source.description.digitizer:
            return False
        batch = self._source.sample().cleaned.batch
        steps = np.diff(batch.mz) / self._measured.sampling.step_at(batch.mz[:-1])
        return bool((steps[np.diff(batch.owners()) == 0] > filters.GAP_STEPS).any())

    @property
    def can_have_baseline(self) -> bool:
        return not self._why_not()

    @property
    def has_baseline(self) -> bool:
        """Enough to matter."""
        return self._share > _MUCH_BASELINE

    def grown(self, span: Range) -> Range:
        """What holds the corrected points of spectra within this span."""
        if not (self.steps and self.lacks_zeros):
            return span
        low, high = np.clip(self._wider(span, self._zeros_needed(self._options.baseline)), *self._scanned).tolist()
        return min(low, span[0]), max(high, span[1])

    def example(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """A usual spectrum's m/z values, its intensities, and its baseline: as the options have it, or else `auto`."""
        if not self.can_have_baseline:
            return None
        sample = self._source.sample().cleaned
        spectrum = sample.batch.spectra(np.argsort(sample.totals.sum, kind="stable")[[len(sample.batch) // 2]])
        before, after = self._before_and_after(spectrum)
        return before.mz, before.intensity, before.intensity - after.intensity

    def add_notes(self) -> None:
        if not self._options.baseline and self.has_baseline:
            self._source.notes.warn(
                f"the spectra stand on a baseline, which is about {self._share:.0%} of the median peak's value and so "
                "hides differences; --baseline auto subtracts it"
            )

    @once
    def _share(self) -> float:
        """Of the median peak's sum, that is baseline."""

        def build() -> cache.Arrays:
            sample, tops = self._source.sample().cleaned.batch, self._gaps_and_tops[1]
            tops = tops[:_SHOWN_PEAKS]
            reach = tops * self._measured.shape().window(tops) * 1e-6
            both = self._before_and_after(sample.spectra(np.arange(0, len(sample), 1 + len(sample) // _SHOWN_SPECTRA)))
            before, after = (window_sums(each, tops - reach, tops + reach).sum(axis=1) for each in both)
            shares = 1 - after[before > 0] / before[before > 0]
            return {"share": np.median(shares) if len(shares) else np.zeros(())}

        return 0.0 if self._why_not() else float(self._scope.arrays("baseline-share", build)["share"])

    def _before_and_after(self, whole: Batch) -> tuple[Batch, Batch]:
        before = Steps(self._up_to_the_baseline(self._options.baseline or "auto"))(whole, slice(None), True)
        if self._options.baseline == "snip":
            return before, filters.less_snip(before, self._snip_width)
        gaps = self._gaps_and_tops[0]
        return before, gaps.subtracted(before, gaps.levels(before))

    def _why_not(self) -> str:
        if self._source.description.has_mobility:
            return (
                "is for plain profiles, but this run's points each have an ion mobility, and no baseline beneath them"
            )
        if self._measured.kind is not Kind.PROFILE:
            return (
                "is for profiles, which are whole curves, but these spectra are lists of peaks, or centroids "
                "(--spectra profile chooses the curves where a file has both)"
            )
        if self._measured.shape().step is None:
            return "is for evenly sampled profiles, but the steps between these points are not even"
        return ""

    @property
    def _snip_width(self) -> int:
        return self._options.baseline_width or _SNIP_WIDTH

    def _up_to_the_baseline(self, method: str | None) -> list[Step]:
        smooth, steps = self._options.smooth or 0, list[Step]()
        if self.lacks_zeros:
            most, step_at, scanned = self._zeros_needed(method), self._measured.sampling.step_at, self._scanned
            fill = partial(filters.with_zeros, step_at=step_at, most=most, scanned=scanned)
            steps.append(_Filter(fill, partial(self._wider, points=2 * most + 2)))
        if smooth:
            steps.append(
                _Filter(partial(filters.smoothed, half_width=smooth), partial(self._wider, points=2 * smooth + 1))
            )
        return steps

    def _zeros_needed(self, method: str | None) -> int:
        """Twice the smoothing's reach, so that the zeros that it spreads into have zeros beyond them."""
        return 2 * (self._options.smooth or 0) + {"snip": self._snip_width, "auto": _ZEROS_BESIDE, None: 1}[method]

    @once
    def _scanned(self) -> Range:
        """Where points crowd up to an end, the scan ends there. Beyond a last lone peak, zeros were left out."""
        if stated := self._source.description.mz_range:
            return stated
        batch = self._source.sample().cleaned.batch
        (low, high), steps = ends(batch), self._measured.sampling.step_at(batch.mz)
        tenth = (high - low) / 10
        first, last = (steps[np.abs(batch.mz - end) < tenth].sum() > 0.2 * tenth * len(batch) for end in (low, high))
        return low if first else low / 2, high if last else np.inf

    def _wider(self, span: Range, points: int) -> Range:
        """By at least so many points to either side."""
        if (mz := self._shared) is not None:
            first, last = np.searchsorted(mz, span) + (-points - 1, points)
            return min(span[0], float(mz[max(first, 0)])), max(span[1], float(mz[min(last, len(mz) - 1)]))
        high, step_at = span[1], self._measured.sampling.step_at
        for _ in range(2):  # the step grows with m/z, and may be longer in one spectrum than in the sample
            margin = 3 * points * float(step_at(np.array(high))) if high < np.inf else np.inf
            high = span[1] + margin
        return max(span[0] - margin, 0.0), high

    @once
    def _gaps_and_tops(self) -> tuple[baseline.Gaps, np.ndarray]:
        def build() -> cache.Arrays:
            mz, mean = self._sampled_mean()
            sigmas = np.minimum(mz * self._measured.shape().spread(mz) * 1e-6 / np.gradient(mz), len(mz))
            gaps, tops = baseline.find_gaps(mz, mean, sigmas)
            return gaps._asdict() | {"tops": mz[tops]}

        found = self._scope.without("baseline", "baseline_width", "smooth").arrays("gaps", build)
        return baseline.Gaps(*(found[name] for name in baseline.Gaps._fields)), found["tops"]

    def _sampled_mean(self) -> tuple[np.ndarray, np.ndarray]:
        batch, sampling = self._source.sample().cleaned.batch, self._measured.sampling
        if isinstance(batch, Matrix):
            return batch.axis, batch.values.mean(axis=0)
        low, high = ends(batch)
        axis = Axis.regular(
            sampling.law, low, high, int(np.clip(sampling.finest(sampling.law, low, high), 2, _MOST_POINTS))
        )
        Binning(axis, np.float64, sampling.envelope())(batch).add_to(total := np.zeros(len(axis)))
        return axis.centres, total * sampling.step_at(axis.centres) / np.diff(axis.edges) / len(batch)


class _Auto:
    levels: Finding[np.ndarray]

    def __init__(self, gaps: baseline.Gaps, before: Steps) -> None:
        self.gaps, self._before = gaps, before

    def __call__(self, batch: Batch, rows: Rows, is_whole: bool) -> Batch:
        known = self.levels.known
        assert is_whole or known is not None
        return self.gaps.subtracted(batch, self.gaps.levels(batch) if known is None else known[rows])

    def as_measured(self, span: Range) -> Range:
        return span

    def of_block(self, block: Block) -> np.ndarray:
        return self.gaps.levels(self._before.corrected(block).cleaned.batch)
