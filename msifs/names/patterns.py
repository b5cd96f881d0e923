"""An ion's isotope pattern, as an instrument of some resolving power shows it."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from msifs.base.kernel import kernel
from msifs.documents.databases import Atoms
from msifs.documents.formulas import Adduct

PEAKS = 4
_LEAST = 5e-4  # of the tallest, for a line of the fine structure


class Resolution(NamedTuple):
    at_400: float  # m/z over the width at half height
    falls: float  # with this power of m/z

    def at(self, mz: float) -> float:
        return float(self.at_400 * (400 / mz) ** self.falls)


@cache
def _isotopes(symbol: str) -> tuple[list[float], list[float]]:
    """From molmass, which weighs all other formulas too."""
    from molmass import ELEMENTS

    found: list[Any] = [each for each in ELEMENTS[symbol].isotopes.values() if each.abundance > 0]
    return [each.mass for each in found], [each.abundance for each in found]


@cache
def mass_of(symbol: str) -> float:
    """That of its commonest isotope."""
    masses, shares = _isotopes(symbol)
    return masses[int(np.argmax(shares))]


def ion_atoms(atoms: Atoms, adduct: Adduct) -> Atoms | None:
    """None where it cannot lose so much."""
    found = {symbol: count * adduct.molecules for symbol, count in atoms.items()}
    for times, part in adduct.parts:
        for symbol, count in part.atoms.items():
            found[symbol] = found.get(symbol, 0) + times * count
    found = {symbol: count for symbol, count in found.items() if count}
    return found if found and min(found.values()) > 0 else None


def pattern(atoms: Atoms, charge: int, resolution: Resolution) -> np.ndarray:
    """`[(m/z, height), peak]` of the four tallest, in m/z order. The tallest has the height 1."""
    import IsoSpecPy
    from molmass import ELECTRON

    masses, shares = zip(*map(_isotopes, atoms), strict=True)
    lines = IsoSpecPy.IsoThreshold(
        _LEAST, atomCounts=list(atoms.values()), isotopeMasses=masses, isotopeProbabilities=shares
    )
    mz = (lines.np_masses() - charge * ELECTRON.mass) / abs(charge)
    order = np.argsort(mz)
    found = np.zeros((2, len(mz)))
    count = _merged(mz[order], lines.np_probs()[order], mz[0] / resolution.at(mz[0]) / 2.355, found)
    found = found[:, np.sort(np.argsort(-found[1, :count])[:PEAKS])]
    found[1] /= found[1].max()
    return found


@kernel
def _merged(mz: np.ndarray, shares: np.ndarray, sigma: float, out: np.ndarray) -> int:
    """Lines that climb to one top of their envelope are one peak."""
    count, last = 0, -1.0
    for line in range(len(mz)):
        top = mz[line]
        for _ in range(40):
            total, moment = 0.0, 0.0
            for other in range(len(mz)):
                away = (mz[other] - top) / sigma
                if abs(away) < 5:
                    weight = shares[other] * np.exp(-0.5 * away * away)
                    total, moment = total + weight, moment + weight * away
            top += sigma * moment / total
            if abs(moment) < 0.003 * total:
                break
        count, last = count + (top - last > 0.5 * sigma), top
        out[1, count - 1] += shares[line]
        out[0, count - 1] += (mz[line] - out[0, count - 1]) * shares[line] / out[1, count - 1]
    return count
