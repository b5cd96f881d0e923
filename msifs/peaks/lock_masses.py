"""Which points are a lock mass.

The peaks that the spectra share say how far each has drifted against the others. With that taken out, every ion near
a lock mass keeps its place, and noise has none. One of these ions is taken as the lock mass for the whole run, and
only its points move a spectrum. All places are in ppm from the lock mass.
"""

from typing import NamedTuple

import numpy as np

from msifs.base.ragged import ranges
from msifs.peaks.scatter import within
from msifs.peaks.shape import PeakShape
from msifs.readers.protocol import Batch
from msifs.spectra.clean import ranks
from msifs.spectra.recalibration import SEARCH_PPM

_ISOTOPE_REACH_DA = 0.45
_ABOVE_NOISE = 3.0  # times the height that noise seldom exceeds: it never gets there
_COMMON, _RAREST = 0.15, 0.002  # shares of the spectra
_DWARFED = 500  # a rare ion with so much less signal than another in its spectra is no rival to that
_BY_CHANCE = 0.01  # the share of an ion's faint points that may be noise
_SLOPES = np.geomspace(0.25, 4, 61)  # how much more one m/z may drift than the shared peaks do
_ADVICE = "a second --lock-mass tells them apart"


class Drift(NamedTuple):
    """Of each spectrum against the others."""

    shift: np.ndarray
    known: np.ndarray  # from its own shared peaks, and not from the spectra before and after it
    doubt: np.ndarray  # by so much the shift may be wrong

    @classmethod
    def of(cls, shifts: np.ndarray, order: np.ndarray) -> "Drift":
        """`shifts` has NaN where it is not known, and `order` sorts the spectra as they were measured."""
        known, turn = np.isfinite(shifts), np.argsort(order)
        if known.sum() < 2:
            return cls(np.zeros(len(shifts)), np.zeros(len(shifts), bool), np.zeros(len(shifts)))
        turns, values = np.flatnonzero(known[order]), shifts[order][known[order]]
        after = np.searchsorted(turns, turn).clip(1, len(turns) - 1)
        gap = np.minimum(np.abs(turns[after] - turn), np.abs(turns[after - 1] - turn))
        jitter, whole = np.quantile(np.abs(np.diff(values)), 0.99), np.ptp(np.quantile(values, [0.01, 0.99]))
        doubt = jitter + whole * np.minimum(1.5, 3 * gap / len(turns))
        return cls(np.interp(turn, turns, values), known, np.where(known, 0.0, doubt))


class Locked(NamedTuple):
    shifts: np.ndarray  # by which each spectrum reads too high; NaN without a lock mass
    warnings: list[str]
    assumptions: list[str]


class LockMasses:
    def __init__(self, shape: PeakShape, masses: tuple[float, ...], usual_ppm: float) -> None:
        """`usual_ppm` is the error that such an instrument usually has."""
        self._shape, self._usual, self.masses = shape, usual_ppm, np.unique(masses)
        window = shape.window(self.masses)
        short_of_isotopes = np.maximum(window, _ISOTOPE_REACH_DA / self.masses * 1e6)
        self._search = max(SEARCH_PPM, float(np.minimum(3 * window, short_of_isotopes).max()))
        self._radius = self._search + 1.5 * float(window.max())  # an ion at the end of the search drifts beyond it

    def points(self, centroids: Batch) -> np.ndarray:
        """Those near a mass that stand above the noise, as rows of the mass's number, spectrum, place and height."""
        found = []
        for number, (mass, least) in enumerate(zip(self.masses, self._shape.strong(self.masses), strict=True)):
            start, stop = ranks(centroids, mass * (1 + 1e-6 * self._radius * np.array([-1, 1]))).T
            at = ranges(centroids.offsets[:-1] + start, stop - start)
            spectra, heights = np.repeat(np.arange(len(centroids)), stop - start), centroids.intensity[at]
            columns = np.full(len(at), number), spectra, (centroids.mz[at] / mass - 1) * 1e6, heights
            found.append(np.column_stack(columns)[heights > least])
        return np.vstack(found)

    def locked(self, points: np.ndarray, drift: Drift) -> Locked:
        """From the `points` of all spectra."""
        around, alone = self._each_alone(points, drift)
        chosen = _agreeing(around, alone)
        found = Locked(np.full(len(drift.shift), np.nan), [], [])
        sums, weights = np.zeros((2, len(drift.shift)))
        for each, ion in chosen.items():
            shifts = each.shifts(ion)
            sums += np.nan_to_num(shifts) / each.sigma**2
            weights += np.isfinite(shifts) / each.sigma**2
        np.divide(sums, weights, found.shifts, where=weights > 0)
        self._explain(around, alone | chosen, chosen, found)
        return found

    def one_by_one(self, points: np.ndarray, drift: Drift) -> dict[float, np.ndarray]:
        """Each spectrum's error at each mass that was found, or NaN, for errors that need not agree."""
        found = {each.mass: each.shifts(ion) for each, ion in self._each_alone(points, drift)[1].items()}
        return {mass: errors for mass, errors in found.items() if np.isfinite(errors).any()}

    def _each_alone(self, points: np.ndarray, drift: Drift) -> tuple[list["_Surroundings"], "_Choice"]:
        around = [
            _Surroundings(self._shape, mass, points[points[:, 0] == number, 1:], drift, self._search, self._radius)
            for number, mass in enumerate(self.masses.tolist())
        ]
        return around, {each: ion for each in around if (ion := each.likeliest(self._usual)) is not None}

    def _explain(self, around: list["_Surroundings"], seen: "_Choice", chosen: "_Choice", found: Locked) -> None:
        for each in around:
            if each not in seen and len(each.ions) > 1:
                listed = ", ".join(f"{place:+.1f}" for place in each.ions)
                found.warnings.append(
                    f"the lock mass {each.mass:.10g} is not used, as it could be any of the ions at {listed} ppm "
                    f"from it; {_ADVICE}"
                )
            elif each not in seen and chosen:
                found.warnings.append(f"the lock mass {each.mass:.10g} is not found in the spectra")
        if len(chosen) == 1:
            ((each, ion),) = chosen.items()
            each.doubts(ion, self._usual, found)
        places = [each.ions[ion] for each, ion in seen.items()]
        noticeable = [max(2.0, each.width / 3) + 4 * each.error(ion) for each, ion in seen.items()]
        if len(seen) > 1 and (np.ptp(places) > max(noticeable) or len(chosen) < len(seen)):
            errors = ", ".join(f"{each.mass:.10g} reads {each.ions[ion]:+.1f} ppm" for each, ion in seen.items())
            used = " and ".join(f"{each.mass:.10g}" for each in chosen)
            found.warnings.append(
                f"the lock masses disagree ({errors}), so the error changes along m/z, or one is another ion; "
                f"each spectrum is moved as a whole, by {'the mean of ' * (len(chosen) > 1)}{used} "
                "(--warp follows them)"
            )


class _Surroundings:
    """The points near one lock mass, and the ions that they belong to."""

    def __init__(
        self, shape: PeakShape, mass: float, points: np.ndarray, drift: Drift, search: float, radius: float
    ) -> None:
        self.mass, self.sigma, self._least = mass, max(float(shape.sigma(mass)), 1.0), float(shape.strong(mass))
        self.width = max(float(shape.still_window(mass)), 2.0)  # holds an ion that does not drift
        self.window = max(float(shape.window(mass)), self.width + float(np.quantile(np.abs(drift.shift), 0.95)))
        self._rows, self._measured, self._heights = points[:, 0].astype(np.int64), points[:, 1], points[:, 2]
        self._count, self._radius = len(drift.shift), radius
        known, doubt, shift = drift.known[self._rows], drift.doubt[self._rows], drift.shift[self._rows]
        self._places = places = self._measured - shift * self._slope(self._measured[known], shift[known])
        # Spectra whose drift is known have the first say: in the others an ion may seem to have several places.
        self.ions, self._reach = np.empty((2, 0))
        self._add(*self._recurring(places[known]))
        self._add(*self._recurring(places[~known & (self._owners(doubt) < 0)]))
        clusters = (shape.clusters.mz / mass - 1) * 1e6
        # The sample's recurring peaks count too, unless they are only another ion where it had drifted to.
        is_weak = shape.clusters.total <= _ABOVE_NOISE * self._least * shape.clusters.points
        stray = np.sort(places[self._owners(doubt) < 0])
        self._add(clusters[(is_weak | (within(stray, clusters, self.width) > 1)) & (np.abs(clusters) <= search)])
        self._add_single_points(doubt)
        self._owner = self._owners(doubt)
        self.is_unconfirmed = False
        if drift.known.mean() < 0.5 and not (self._shares() >= _COMMON).any():
            self._take_lone_points()
        self.totals = np.bincount(self._owner + 1, self._heights, len(self.ions) + 1)[1:]
        self._is_rare = (self._shares() < _COMMON) & ~np.isin(self.ions, clusters)
        self._in_search = np.abs(self.ions) <= search

    def likeliest(self, usual: float) -> int | None:
        """The ion at the mass, or else the strongest near it. None where a nearer one has as good a claim."""
        if not self._in_search.any():
            return None
        top = int(np.where(self._in_search, self.totals, -1).argmax())
        distances = np.abs(self.ions)
        nearest = min([top, *(rivals := self.rivals(top))], key=lambda ion: distances[ion])
        if distances[nearest] <= max(self.window, usual):
            return nearest
        return top if all(self._outshines(top, ion) for ion in rivals if distances[ion] < distances[top]) else None

    def rivals(self, ion: int) -> list[int]:
        """The other ions that might be the lock mass."""
        dwarfed = self._is_rare & (self.totals * _DWARFED < self.totals[ion])
        others = [each for each in np.flatnonzero(self._in_search).tolist() if each != ion]
        return [each for each in others if not (dwarfed[each] and self._outshines(ion, each))]

    def doubts(self, ion: int, usual: float, found: Locked) -> None:
        """Says what no other lock mass rules out."""
        place = self.ions[ion]
        taken = f"the ion at {place:+.1f} ppm from {self.mass:.10g} is taken as that lock mass"
        is_near = abs(place) <= max(self.window, usual)
        rivals = [
            each
            for each in self.rivals(ion)
            if self.totals[each] > self.totals[ion]
            or (not is_near and (abs(self.ions[each]) < abs(place) or self.totals[each] > self.totals[ion] / 50))
        ]
        if self.is_unconfirmed:
            found.warnings.append(
                f"each spectrum's only point near {self.mass:.10g} is taken as that lock mass, although the spectra "
                "share too few peaks to confirm it"
            )
        elif rivals:
            text = f"{taken}, and not that at {self.ions[max(rivals, key=self.totals.item)]:+.1f} ppm; {_ADVICE}"
            (found.assumptions if abs(place) <= self.width else found.warnings).append(text)
        elif not is_near:
            found.assumptions.append(taken)

    def shifts(self, ion: int) -> np.ndarray:
        """Where each spectrum has it, or NaN."""
        own = self._owner == ion
        if own.any():
            # Noise can fall on its place where it is missing, so its faint points count only if that is unlikely.
            faint = self._heights <= min(_ABOVE_NOISE * self._least, float(np.median(self._heights[own])) / 4)
            noise = (faint & (self._owner < 0)).sum() * self._reach[ion] / self._radius
            by_chance = noise * (1 - self._share(own & ~faint))
            own &= ~faint | (by_chance < _BY_CHANCE * (own & faint).sum())
        rows, places, heights = self._rows[own], self._measured[own], self._heights[own]
        tallest, order = np.zeros(self._count), np.argsort(heights)
        tallest[rows[order]] = places[order]
        heights = heights * (np.abs(places - tallest[rows]) <= self.width)
        with np.errstate(invalid="ignore"):
            return np.bincount(rows, heights * places, self._count) / np.bincount(rows, heights, self._count)

    def error(self, ion: int) -> float:
        """Of its place."""
        places = self._places[self._owner == ion]
        return float(places.std() / np.sqrt(len(places))) if len(places) > 1 else self.sigma

    def _slope(self, places: np.ndarray, shifts: np.ndarray) -> float:
        """1, unless another makes the points gather much better."""
        places, shifts = (each[:: 1 + len(each) // 20_000] for each in (places, shifts))
        gathered = [self._density(places - slope * shifts)[1].max() for slope in (1, *_SLOPES)]
        return float(_SLOPES[np.argmax(gathered[1:])]) if max(gathered) > 2 * gathered[0] + 12 else 1.0

    def _density(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Even steps, and the number of points within a quarter of the width of each."""
        cells = int(np.clip(20 * self._radius / self.width, 5, 100_000))
        counts, edges = np.histogram(places, cells, (-self._radius, self._radius))
        return (edges[1:] + edges[:-1]) / 2, np.convolve(counts, np.ones(5), "same")

    def _recurring(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where more points gather than chance explains, and how far each such heap is spread."""
        steps, density = self._density(places)
        chance = np.minimum(density, 2 * np.median(density) + 2).mean()
        needed = max(min(chance + 5 * np.sqrt(chance) + 3, self._count // 2 + 1), _RAREST * self._count)
        tops: list[int] = []
        for at in sorted(np.flatnonzero(density >= needed).tolist(), key=lambda at: -density[at]):
            # A valley must part it from every higher heap, or it is only that one's flank.
            for top in tops:
                valley = density[min(at, top) : max(at, top)].min()
                is_far = abs(steps[at] - steps[top]) > 3 * self.width
                if valley > max(min(density[at] - 3 * np.sqrt(density[at]), density[at] / 2), 0 if is_far else -1):
                    break
            else:
                tops.append(at)
        centres, spreads = np.empty((2, len(tops)))
        for number, top in enumerate(tops):
            low = density < density[top] / 3
            first, last = steps[:top][low[:top]].max(initial=steps[0]), steps[top:][low[top:]].min(initial=steps[-1])
            centres[number], spreads[number] = np.median(places[(places >= first) & (places <= last)]), last - first
        return centres, spreads

    def _add(self, places: np.ndarray, spreads: np.ndarray | float = 0.0) -> None:
        """Those that are not among the ions yet."""
        new = (np.abs(places[:, None] - self.ions) > self._reach).all(axis=1)
        reach = np.broadcast_to(np.maximum(spreads, 1.5 * self.width), len(places))
        self.ions, self._reach = np.append(self.ions, places[new]), np.append(self._reach, reach[new])

    def _add_single_points(self, doubt: np.ndarray) -> None:
        """Right at the mass, a few tall points are enough to count as an ion."""
        if np.abs(self.ions).min(initial=np.inf) < 3 * self.width:
            return
        stray = (self._owners(doubt) < 0) & (self._heights > _ABOVE_NOISE * self._least)
        at_it = stray & (np.abs(self._places) <= 1.5 * self.width)
        if self._share(at_it) >= _RAREST and at_it.sum() > max(stray.sum() / 2, not len(self.ions)):
            self._add(np.median(self._places[at_it], keepdims=True))

    def _take_lone_points(self) -> None:
        """Where nothing tells the drift. Chance puts just one point into 37% of the spectra at most."""
        for least in (_ABOVE_NOISE * self._least, self._least):
            lone = self._heights > least
            lone &= np.bincount(self._rows, lone)[self._rows] == 1
            if lone.sum() > 0.5 * self._count + 2:
                self.ions, self._reach = np.median(self._places[lone], keepdims=True), np.array([self._radius])
                self._owner = np.where(lone, 0, -1)
                self.is_unconfirmed = True
                return

    def _owners(self, doubt: np.ndarray) -> np.ndarray:
        """Each point's ion, or -1."""
        if not len(self.ions):
            return np.full(len(self._places), -1)
        order = np.argsort(self.ions)
        nearest = order[np.searchsorted((self.ions[order][1:] + self.ions[order][:-1]) / 2, self._places)]
        return np.where(np.abs(self._places - self.ions[nearest]) <= self._reach[nearest] + doubt, nearest, -1)

    def _share(self, points: np.ndarray) -> float:
        """Of the spectra, that have one of these."""
        return len(np.unique(self._rows[points])) / self._count

    def _shares(self) -> np.ndarray:
        return np.array([self._share(self._owner == ion) for ion in range(len(self.ions))])

    def _outshines(self, ion: int, other: int) -> bool:
        """Whether it is twice as high in most spectra that have the other."""
        own, others = (np.bincount(self._rows, self._heights * (self._owner == each)) for each in (ion, other))
        return bool(2 * (own > 2 * others)[others > 0].sum() >= (others > 0).sum())


_Choice = dict[_Surroundings, int]  # an ion for each of some lock masses


def _agreeing(around: list[_Surroundings], alone: _Choice) -> _Choice:
    """The most masses that have an ion at one error. Between equals, those likeliest alone, and the least error."""
    present = [each for each in around if len(each.ions)]
    proposed = [*alone.items(), *((each, int(each.totals.argmax())) for each in present)]
    best: _Choice = {}
    most = 0, 0, 0.0
    for proposer, ion in proposed:
        error, group = proposer.ions[ion], {}
        for each in present:
            away = np.abs(each.ions - error)
            if away.min() <= max(1.2 * each.width, 1.2 * proposer.width, 6.0):
                group[each] = int(away.argmin())
        likeliest = sum(alone.get(each) == own for each, own in group.items())
        if (likeliest or len(group) > 1) and (score := (len(group), likeliest, -abs(error))) > most:
            best, most = group, score
    return best
