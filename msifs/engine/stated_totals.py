"""The totals that a file states for its spectra: a divisor, and a check on what is read."""

from contextlib import suppress

import numpy as np

from msifs.base import cache
from msifs.base.budget import once
from msifs.base.errors import OptionError, SourceError
from msifs.engine.reading.router import Router
from msifs.engine.reading.source import Source
from msifs.engine.tic import SourceTotals
from msifs.spectra.clean import Totals

_EXACT, _FAR = 1e-3, 0.1  # shares of a stated total


class StatedTotals:
    def __init__(self, source: Source, router: Router) -> None:
        self._source, self._router = source, router
        description, pixels = source.description, source.pixels
        self.of_spectra = self.of_rows = None
        # Some writers put 0 for every spectrum.
        if (stated := description.stated_tic) is not None and (stated[pixels.spectra] > 0).any():
            self.of_spectra = np.where(np.isnan(stated) & (description.points == 0), 0.0, stated)
            sums = np.add.reduceat(self.of_spectra[pixels.spectra], pixels.starts[:-1])
            self.of_rows = sums / np.diff(pixels.starts) if pixels.averaged else sums
        elif source.options.normalize == "stated-tic":
            raise OptionError(
                f"{description.path}: states no total for its spectra, which --normalize stated-tic needs; "
                "--normalize tic adds up their points"
            )

    def seen(self) -> tuple[np.ndarray, Totals, str]:
        """Rows, their points' totals, and a word for them: of a large source a sample, until its first pass."""
        if found := self._router.totals.known or self._cheaply:
            return np.arange(len(self._source.pixels)), found.of(slice(None)), ""
        return self._sampled["rows"], Totals(*self._sampled["table"]), "sampled "

    def add_notes(self, is_profile: bool) -> None:
        source = self._source
        if self.of_rows is None or source.description.checks_totals or source.options.mobility:
            return
        (rows, totals, sampled), pixels = self.seen(), source.pixels
        stated = self.of_rows[rows]
        usable, has_signal = (stated > 0) & (pixels.points[rows] > 0), totals.squares > 0
        silent, error = usable & ~has_signal, np.abs(totals.sum - stated)
        exact, far = usable & (error <= _EXACT * stated), usable & (error > _FAR * stated)
        if 2 * exact.sum() > (usable & has_signal).sum():
            # If many differ by a little, the writer dropped points, and so some may differ by a lot.
            drops_points = (usable & ~exact & ~far).sum() > 1 + 0.02 * usable.sum()
            wrong = silent if drops_points else far
        else:
            # The totals are of more than the file kept, and a pixel may have none of the picked peaks.
            turn = pixels.spectra[pixels.starts[:-1]][rows]
            ends_the_file = (turn[silent] > turn[has_signal].max(initial=-1)).all()
            has_lost_mz = (totals.points == 0) & (pixels.points[rows] > 1)
            wrong = silent & (is_profile | ends_the_file | has_lost_mz)
        if wrong.any():
            what, first = "spectra" if len(pixels.spectra) == len(pixels) else "pixels", rows[wrong][0]
            how = "hold only zeros" if (silent >= wrong).all() else "add up to something else"
            source.notes.warn(
                f"{wrong.sum():,} of {len(rows):,} {sampled}{what} contradict their stated totals: they {how}, "
                f"first at x={pixels.x[first]}, y={pixels.y[first]}. The file may be damaged, or not copied to its end"
            )

    @once
    def _cheaply(self) -> SourceTotals | None:
        with suppress(SourceError):  # whoever needs the damaged spectrum will hear of it
            return self._router.find(self._router.totals) if self._source.is_small else None
        return None

    @once
    def _sampled(self) -> cache.Arrays:
        def build() -> cache.Arrays:
            sample = self._source.sample()
            return {"rows": np.asarray(sample.rows), "table": np.array(sample.cleaned.totals)}

        return self._source.cache.arrays("sampled-totals", build)
