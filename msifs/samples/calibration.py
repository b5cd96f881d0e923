"""What the sections of a study show of each other's calibration, so that one mass means one ion in all."""

from collections.abc import Sequence

import numpy as np

from msifs.base.budget import once
from msifs.ions.catalogue import Catalogue
from msifs.ions.meaning import MOST_OFFSET_PPM
from msifs.peaks.offsets import offset_ppm

_COMPARED_PEAKS = 500
_PRICE_OF_DISSENT = 0.25  # ppm of error, for each ppm by which most sections would be off


class Calibration:
    """Common peaks tell how the sections differ, but not which is right. The masses that are asked for decide that."""

    def __init__(self, sections: Sequence[Catalogue]) -> None:
        """They are of one polarity."""
        self._sections = sections
        self._levels: dict[tuple[float, ...], float] = {}

    def offset(self, section: int, masses: Sequence[float]) -> float:
        """In ppm."""
        if section not in self._relative:
            return 0.0
        if (level := self._levels.get(key := tuple(masses))) is None:
            level = self._levels[key] = self._true_level(np.array(masses))
        return self._relative[section] - level

    @once
    def _peaks(self) -> list[np.ndarray]:
        return [each.finder.sampled_masses() for each in self._sections]

    @once
    def _relative(self) -> dict[int, float]:
        """Against the section that has most peaks, for those that share enough with it."""
        richest = max(self._sections, key=lambda each: len(each.finder.sampled_masses()))
        common = richest.finder.sampled_masses(_COMPARED_PEAKS)
        found = {
            at: offset_ppm(common, peaks, each.engine.measured.table_ppm, 2 * MOST_OFFSET_PPM)
            for at, (each, peaks) in enumerate(zip(self._sections, self._peaks, strict=True))
        }
        return {at: offset for at, offset in found.items() if offset is not None}

    def _true_level(self, masses: np.ndarray) -> float:
        """The relative offset at which a section is right: the one that finds most masses, and those best."""
        offsets = np.array(list(self._relative.values()))
        for at, offset in self._relative.items():
            if (shown := self._sections[at].finder.offset_in_list) is not None:
                return offset - shown
        middle, usual = float(np.median(offsets)), min(each.engine.measured.table_ppm for each in self._sections)
        company = (np.abs(offsets - offsets[:, None]) <= usual).sum(axis=1)
        levels = [middle, *np.unique(offsets[2 * company >= company.max()].round(1)).tolist()]

        def cost(level: float) -> tuple[int, float]:
            errors = np.concatenate([self._errors(at, masses, own - level) for at, own in self._relative.items()])
            return -len(errors), float(errors.sum() / max(len(errors), 1) + _PRICE_OF_DISSENT * abs(level - middle))

        best = min(levels, key=cost)
        for level in levels:
            if abs(level - best) > usual and cost(level)[0] == cost(best)[0] < 0:
                self._note_tie(masses, best, level)
        return best

    def _note_tie(self, masses: np.ndarray, level: float, rival: float) -> None:
        """Unless all sections have the same peaks for the masses either way."""
        for at, own in self._relative.items():
            one, other = (self._nearest(at, masses, own - each) for each in (level, rival))
            if len(differing := np.flatnonzero(np.isfinite(one + other) & (one != other))):
                first = differing[0]
                self._sections[at].engine.notes.warn(
                    f"the sections' calibrations differ by {abs(level - rival):.0f} ppm, and it is not clear which is "
                    f"right: m/z {masses[first]:.4f} is taken to be the peak at {one[first]:.4f}, but may be that at "
                    f"{other[first]:.4f} (more --targets, or --lock-mass, settle it)"
                )

    def _errors(self, section: int, masses: np.ndarray, offset: float) -> np.ndarray:
        """In ppm, of those masses that have a peak within the reach."""
        errors = np.abs((self._nearest(section, masses, offset) / masses - 1) * 1e6 - offset)
        return errors[np.isfinite(errors)]

    def _nearest(self, section: int, masses: np.ndarray, offset: float) -> np.ndarray:
        """Each one's peak within the reach, or NaN."""
        peaks, centres = np.r_[-np.inf, self._peaks[section], np.inf], masses * (1 + offset * 1e-6)
        after = np.searchsorted(peaks, centres)
        nearest = np.where(centres - peaks[after - 1] < peaks[after] - centres, peaks[after - 1], peaks[after])
        reach = masses * 1e-6 * self._sections[section].widths.reach_ppm(float(np.median(masses)))
        return np.where(np.abs(nearest - centres) <= reach, nearest, np.nan)
