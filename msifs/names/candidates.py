"""The ions of a database, targets and decoys alike, that have one of a dataset's peaks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msifs.base.ragged import ranges
from msifs.documents.databases import Atoms, Molecule
from msifs.documents.formulas import Adduct
from msifs.names.patterns import ion_atoms, mass_of

DECOYS = 20
_MOST_OFFSET_PPM, _TELLING_PEAKS = 30, 400
_LEAST_PPM, _ENOUGH = 1.0, 20


class Calibration(NamedTuple):
    offset: float  # ppm by which the dataset reads too high
    tolerance: float
    is_sure: bool = False  # many peaks show both
    surprise: float = 0.0  # by how many standard deviations more peaks agree than by chance

    def nearest(self, peaks: np.ndarray, mz: np.ndarray, ppm: np.ndarray | float | None = None) -> np.ndarray:
        """Each calculated mass's peak, or -1."""
        padded, centres = np.r_[-np.inf, peaks, np.inf], mz * (1 + 1e-6 * self.offset)
        after = np.searchsorted(padded, centres)
        at = after - (centres - padded[after - 1] < padded[after] - centres)
        return np.where(np.abs(padded[at] / centres - 1) * 1e6 <= (self.tolerance if ppm is None else ppm), at - 1, -1)


class Ions:
    """A key is (adduct, molecule, 0 for the target or the number of a decoy), as one number."""

    def __init__(self, molecules: Sequence[Molecule], adducts: Sequence[Adduct]) -> None:
        from molmass import ELECTRON, ELEMENTS

        self.molecules, self.adducts, self.shape = molecules, adducts, (len(adducts), len(molecules), 1 + DECOYS)
        used = {part.formula for each in adducts for _, part in each.parts} | {"Na", "K", "Tc", "Pm"}
        # METASPACE's 80 implausible adducts.
        self._elements = [
            each.symbol
            for each in ELEMENTS
            if (2 <= each.number <= 83 or each.number in (90, 92)) and each.symbol not in used
        ]
        masses = np.array([sum(mass_of(symbol) * count for symbol, count in each.atoms.items()) for each in molecules])
        rng, added = np.random.default_rng(0), np.array(list(map(mass_of, self._elements)))
        self._drawn = np.array(
            [
                rng.random((len(masses), len(added)), np.float32).argpartition(DECOYS)[:, :DECOYS].astype(np.int8)
                for _ in adducts
            ]
        )
        self.mz = np.empty(self.shape)
        for own, adduct, drawn in zip(self.mz, adducts, self._drawn, strict=True):
            own[:, 0] = adduct.mz(0.0) + masses * adduct.molecules / abs(adduct.charge)
            own[:, 1:] = (adduct.molecules * masses[:, None] + added[drawn] - adduct.charge * ELECTRON.mass) / abs(
                adduct.charge
            )

    def atoms(self, key: int) -> tuple[Atoms | None, int]:
        """With the charge."""
        (number, at), decoy = divmod(key // (1 + DECOYS), len(self.molecules)), key % (1 + DECOYS)
        adduct, atoms = self.adducts[number], self.molecules[at].atoms
        if not decoy:
            return ion_atoms(atoms, adduct), adduct.charge
        atoms, element = (
            {symbol: count * adduct.molecules for symbol, count in atoms.items()},
            self._elements[self._drawn[number, at, decoy - 1]],
        )
        return atoms | {element: atoms.get(element, 0) + 1}, adduct.charge

    def calibration(self, peaks: np.ndarray, strengths: np.ndarray, usual_ppm: float) -> Calibration:
        """The error on which most strong peaks agree with a target, unless that is chance, and how closely they do."""
        targets, peaks = np.unique(self.mz[..., 0]), peaks[np.argsort(-strengths)[:_TELLING_PEAKS]]
        first, stop = np.searchsorted(
            targets, np.outer(1 + np.array([-1e-6, 1e-6]) * (_MOST_OFFSET_PPM + usual_ppm), peaks)
        )
        owners = np.repeat(np.arange(len(peaks)), stop - first)
        errors = (peaks[owners] / targets[ranges(first, stop - first)] - 1) * 1e6
        trials, best = np.arange(-_MOST_OFFSET_PPM, _MOST_OFFSET_PPM + 0.1, 0.25), (0.0, 0.0, 0.0)
        for width in (0.5, 1, usual_ppm / 4):
            fits = np.zeros((len(peaks), len(trials)))
            np.maximum.at(fits, owners, np.exp(-0.5 * ((errors[:, None] - trials) / width) ** 2))
            votes = fits.sum(axis=0)
            # Related formulas lie alike apart, so a far offset must win clearly.
            at = int(
                (votes * (1 - np.abs(trials) / (10 * _MOST_OFFSET_PPM) - 0.15 * (np.abs(trials) > usual_ppm))).argmax()
            )
            chance = votes.mean()
            if votes[at] >= 2.5:
                best = max(best, ((votes[at] - chance) / np.sqrt(chance + 0.5), float(trials[at]), width))
        surprise, offset, width = best
        if surprise < 3:
            return Calibration(0.0, usual_ppm)
        for _ in range(4):  # of each peak's nearest target
            nearest = np.lexsort((np.abs(errors - offset), owners))
            own = errors[nearest[np.diff(owners[nearest], prepend=-1) > 0]]
            own = own[np.abs(own - offset) <= max(2.5 * width, _LEAST_PPM)]
            offset, width = float(np.median(own)), 1.48 * float(np.median(np.abs(own - np.median(own))))
        is_sure = len(own) > _ENOUGH
        tolerance = float(np.clip(3 * width, _LEAST_PPM if is_sure else usual_ppm / 2, usual_ppm))
        return Calibration(offset, tolerance, is_sure, surprise)


def rates(scores: np.ndarray, is_decoy: np.ndarray) -> np.ndarray:
    """The false discovery rate among those of one adduct that score at least as high as each."""
    levels, which = np.unique(-scores, return_inverse=True)
    targets, decoys = (np.bincount(which, each, len(levels)).cumsum() for each in (~is_decoy, is_decoy))
    return np.asarray(np.minimum.accumulate(((decoys + 1) / (DECOYS * (targets + 1)))[::-1])[::-1].clip(max=1)[which])
