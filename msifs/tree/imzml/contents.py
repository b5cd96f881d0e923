"""What an imzML pair holds for each pixel: the measured points, or else the bins or peaks that the options ask for."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from msifs.base import cache
from msifs.base.errors import OptionError
from msifs.base.ragged import joined
from msifs.base.windows import Window
from msifs.engine import Block, Engine, window_bounds
from msifs.ions.catalogue import NO_PEAKS, Catalogue
from msifs.readers.description import shared_values
from msifs.readers.protocol import Batch, as_stated

Spectrum = tuple[np.ndarray, np.ndarray]


class Spectra:
    meaning: str  # for the summary
    counts: np.ndarray  # of each row's points
    dtype: np.dtype  # of the intensities
    is_profile: bool
    shared_mz: np.ndarray | None = None  # makes the pair continuous

    def read(self, rows: slice) -> Iterator[Spectrum]:
        """Each row's m/z values and intensities."""
        raise NotImplementedError


def spectra_of(ions: Catalogue) -> Spectra:
    engine, options = ions.engine, ions.engine.options
    if options.targets or options.peaks == "all":
        return _Peaks(engine, ions.channels)
    if "peaks" in options.given():
        engine.notes.warn("--peaks N has no effect on imzML; --peaks all or --targets gives peaks")
    asks_for_an_axis = options.bins or options.bin_width or options.axis or options.reference_mz
    if engine.measured.traces_profiles and not engine.choice.profile:
        engine.notes.alert(
            "an ion is spread over several digitizer steps, so the imzML file holds profiles; --peaks all gives "
            "centroids, which METASPACE needs"
        )
    return _Bins(engine) if asks_for_an_axis else _MeasuredPoints(engine)


class _Bins(Spectra):
    shared_mz: np.ndarray

    def __init__(self, engine: Engine) -> None:
        self._engine, self.shared_mz, self.dtype = engine, engine.axis.centres, engine.dtype
        self.meaning, self.is_profile = f"{len(engine.axis):,} bins", engine.measured.traces_profiles
        self.counts = np.full(len(engine.pixels), len(engine.axis))

    def read(self, rows: slice) -> Iterator[Spectrum]:
        return ((self.shared_mz, values) for values in self._engine.bins.spectra(np.arange(rows.start, rows.stop)))


class _Peaks(Spectra):
    shared_mz: np.ndarray

    def __init__(self, engine: Engine, channels: Sequence[Window]) -> None:
        if not (windows := sorted((each for each in channels if not each.unmeasured), key=lambda each: each.mz)):
            raise OptionError(f"{engine.description.path}: {NO_PEAKS}")
        if len(engine.transitions.channels) > 1:
            cause = "has several transitions, which one spectrum cannot tell apart"
            raise OptionError(f"{engine.description.path}: {cause}; choose one with --precursor and --product")
        if any(each.mobility for each in windows):
            engine.notes.warn("the imzML file has no 1/K0, so isomers lie at one m/z; `msifs peaks` lists them")
        self._engine, self._windows, self.dtype, self.is_profile = engine, window_bounds(windows), engine.dtype, False
        self.meaning = f"{len(windows):,} {'targets' if engine.options.targets else 'peaks'}"
        self.shared_mz = np.array([each.mz for each in windows])
        self.counts = np.full(len(engine.pixels), len(windows))

    def read(self, rows: slice) -> Iterator[Spectrum]:
        engine = self._engine
        for block in engine.feed.whole(rows, engine.pixels.points):
            sums = engine.sums.of_block(self._windows, block)
            yield from ((self.shared_mz, values) for values in sums.T)


class _MeasuredPoints(Spectra):
    meaning = "the measured points (--bin-width, --peaks all or --targets gives bins or peaks)"

    def __init__(self, engine: Engine) -> None:
        self._engine, self.is_profile = engine, engine.measured.traces_profiles
        description, options = engine.description, engine.options
        if self._counts_are_stated():
            self.counts = engine.pixels.points
            is_changed = options.normalize != "none" or options.normalize_to or engine.profiles.steps
            single = description.single_precision and not is_changed
        else:
            found = engine.feed.scope.arrays("counts", self._count)
            self.counts, single = found["counts"], bool(found["single"])
        self.dtype = np.dtype(np.float32 if single else np.float64)
        if (mz := shared_values(description)) is not None and engine.alignment.shifts is None:
            low, high = options.mz_range or (0, np.inf)
            mz = mz[(mz >= low) & (mz <= high)]
            self.shared_mz = as_stated(mz) if len(mz) and (self.counts == len(mz)).all() else None
        self.counts = np.maximum(self.counts, 1)  # pyM2aia crashes on a spectrum without points

    def read(self, rows: slice) -> Iterator[Spectrum]:
        for block in self._engine.feed.whole(rows, self._engine.pixels.points):
            batch = self._served(block)
            mz = as_stated(batch.mz) if self._engine.description.has_zero_channel else batch.mz
            bounds, values = batch.offsets.tolist(), batch.intensity.astype(self.dtype, copy=False)
            for start, stop, count in zip(bounds, bounds[1:], self.counts[block.rows].tolist(), strict=False):
                spectrum = mz[start:stop], values[start:stop]
                yield spectrum if stop - start == count else self._filled(*spectrum, count)

    def _served(self, block: Block) -> Batch:
        """As `Engine.spectrum` gives them."""
        engine, options = self._engine, self._engine.options
        batch = engine.feed.served(block)
        if options.threshold is not None:
            batch = batch.where(block.cleaned.batch.intensity >= options.threshold)
        if options.mz_range:
            batch = batch.where((batch.mz >= options.mz_range[0]) & (batch.mz <= options.mz_range[1]))
        return batch

    def _counts_are_stated(self) -> bool:
        """Only a large source is taken at its word, and only if a sample bears it out."""
        engine, options = self._engine, self._engine.options
        changed = options.threshold is not None or options.mz_range or len(engine.pixels.spectra) > len(engine.pixels)
        if (
            changed
            or (engine.profiles.steps and engine.profiles.lacks_zeros)
            or engine.description.has_mobility
            or engine.is_small
        ):
            return False
        sample = engine.feed.sample()
        return np.array_equal(np.diff(sample.cleaned.batch.offsets), engine.pixels.points[sample.rows])

    def _count(self) -> cache.Arrays:
        def visit(block: Block) -> tuple[np.ndarray, bool]:
            batch = self._served(block)
            with np.errstate(over="ignore"):
                return np.diff(batch.offsets), np.array_equal(batch.intensity.astype(np.float32), batch.intensity)

        found: list[Any] = []
        self._engine.feed.scan(visit, found.append)
        counts, single = zip(*found, strict=True)
        return {"counts": joined(counts, np.int64), "single": np.array(all(single))}

    def _filled(self, mz: np.ndarray, intensity: np.ndarray, count: int) -> Spectrum:
        """An empty spectrum leaves room, as do points that were dropped or added to another. It gets zeros."""
        values = np.zeros(count, self.dtype)
        if self.shared_mz is not None:
            values[np.searchsorted(self.shared_mz, mz)] = intensity
            return self.shared_mz, values
        values[: len(mz)] = intensity
        last = mz[-1] if len(mz) else self._engine.axis.edges[0]
        return np.append(mz, last + np.spacing(last) * 2 * np.arange(1, count - len(mz) + 1)), values
