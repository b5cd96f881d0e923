"""What the sections of a study show of each other's calibration, so that one mass means one ion in all."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from msifs.base.budget import once
from msifs.base.notes import Notes
from msifs.ions.catalogue import Catalogue
from msifs.ions.meaning import MOST_OFFSET_PPM
from msifs.peaks.offsets import offset_ppm
from msifs.peaks.shape import PeakShape

_COMPARED_PEAKS, _MOST_LEVELS = 500, 24
_PRICE_OF_DISSENT = 0.25  # ppm of error, for each ppm by which most sections would be off


class Sampled(NamedTuple):
    """What a section's sample shows."""

    peaks: np.ndarray
    strongest: np.ndarray
    usual_ppm: float
    shape: PeakShape
    offset_in_list: float | None

    @classmethod
    def of(cls, ions: Catalogue) -> "Sampled":
        finder, engine = ions.finder, ions.engine
        masses = finder.sampled_masses(), finder.sampled_masses(_COMPARED_PEAKS)
        return cls(*masses, engine.measured.table_ppm, engine.peak_shape, finder.offset_in_list)


class Calibration:
    """Common peaks tell how the sections differ, but not which is right. The masses that are asked for decide that."""

    def __init__(self, sampled: Callable[[], dict[str, Sampled]], notes: dict[str, Notes]) -> None:
        """The sections are of one kind."""
        self._sampled, self._notes = sampled, notes
        self._levels: dict[tuple[float, ...], float] = {}

    def offset(self, section: str, masses: Sequence[float]) -> float:
        """In ppm."""
        if section not in self.relative:
            return 0.0
        if (level := self._levels.get(key := tuple(masses))) is None:
            level = self._levels[key] = self._true_level(np.array(masses))
        return self.relative[section] - level

    @once
    def _sections(self) -> dict[str, Sampled]:
        return self._sampled()

    @once
    def relative(self) -> dict[str, float]:
        """Against the section that has most peaks, for those that share enough with it."""
        common = max(self._sections.values(), key=lambda each: len(each.peaks)).strongest
        found = {
            at: offset_ppm(common, own.peaks, own.usual_ppm, 2 * MOST_OFFSET_PPM) for at, own in self._sections.items()
        }
        return {at: offset for at, offset in found.items() if offset is not None}

    def _true_level(self, masses: np.ndarray) -> float:
        """The relative offset at which a section is right: the one that finds most masses, and those best."""
        offsets = np.array(list(self.relative.values()))
        for at, offset in self.relative.items():
            if (shown := self._sections[at].offset_in_list) is not None:
                return offset - shown
        middle, usual = float(np.median(offsets)), min(each.usual_ppm for each in self._sections.values())
        company = (np.abs(offsets - offsets[:, None]) <= usual).sum(axis=1)
        common = np.unique(offsets[2 * company >= company.max()].round(1))
        levels = [middle, *common[:: 1 + len(common) // _MOST_LEVELS].tolist()]

        def cost(level: float) -> tuple[int, float]:
            errors = np.concatenate([self._errors(at, masses, own - level) for at, own in self.relative.items()])
            return -len(errors), float(errors.sum() / max(len(errors), 1) + _PRICE_OF_DISSENT * abs(level - middle))

        best = min(levels, key=cost)
        for level in levels:
            if abs(level - best) > usual and cost(level)[0] == cost(best)[0] < 0:
                self._note_tie(masses, best, level)
        return best

    def _note_tie(self, masses: np.ndarray, level: float, rival: float) -> None:
        """Unless all sections have the same peaks for the masses either way."""
        for at, own in self.relative.items():
            one, other = (self._nearest(at, masses, own - each) for each in (level, rival))
            if len(differing := np.flatnonzero(np.isfinite(one + other) & (one != other))):
                first = differing[0]
                self._notes[at].warn(
                    f"the sections' calibrations differ by {abs(level - rival):.0f} ppm, and it is not clear which is "
                    f"right: m/z {masses[first]:.4f} is taken to be the peak at {one[first]:.4f}, but may be that at "
                    f"{other[first]:.4f} (more --targets, or --lock-mass, settle it)"
                )

    def _errors(self, section: str, masses: np.ndarray, offset: float) -> np.ndarray:
        """In ppm, of those masses that have a peak within the reach."""
        errors = np.abs((self._nearest(section, masses, offset) / masses - 1) * 1e6 - offset)
        return errors[np.isfinite(errors)]

    def _nearest(self, section: str, masses: np.ndarray, offset: float) -> np.ndarray:
        """Each one's peak within the reach, or NaN."""
        own = self._sections[section]
        peaks, centres = np.r_[-np.inf, own.peaks, np.inf], masses * (1 + offset * 1e-6)
        after = np.searchsorted(peaks, centres)
        nearest = np.where(centres - peaks[after - 1] < peaks[after] - centres, peaks[after - 1], peaks[after])
        reach = masses * 1e-6 * max(own.usual_ppm, float(own.shape.window(np.median(masses))))
        return np.where(np.abs(nearest - centres) <= reach, nearest, np.nan)
