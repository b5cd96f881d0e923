"""A tissue of ions with true patterns, some listed in a database and some not. Its patterns are not msifs's own."""

import IsoSpecPy
import numpy as np
from molmass import Formula
from scipy import ndimage

from tests.writers import imzml, ions

# The term, the resolving power at m/z 400 and how it falls, and a centroid's scatter in ppm.
INSTRUMENTS = {"Orbitrap": ("MS:1000484", 100_000, 0.5, 0.8), "timsTOF": ("MS:1003124", 40_000, 0, 2.5)}
NOISE = 12


def lines(formula, adduct, power=1e5, falls=0.5, charge=1):
    """Its peaks' m/z values and heights. Lines that are nearer than the width are one."""
    found = IsoSpecPy.IsoThreshold(1e-3, formula=Formula(formula + adduct).formula, absolute=False)
    order = np.argsort(found.np_masses())
    mz, shares = (found.np_masses()[order] - charge * 0.00054858) / charge, found.np_probs()[order]
    groups = np.cumsum(np.diff(mz, prepend=mz[0]) > mz[0] / power * (mz[0] / 400) ** falls)
    heights = np.bincount(groups, shares)
    return np.bincount(groups, shares * mz) / heights, heights / heights.max()


def write(
    path, species, instrument="Orbitrap", ppm=0.0, shape=(24, 30), seed=0, levels=(5.5, 1.2), counted=True, sharper=1
):
    """`species` has (formula, adduct) or (formula, adduct, charge). Returns each one's peaks, and their images."""
    rng, (term, power, falls, scatter) = np.random.default_rng(seed), INSTRUMENTS[instrument]
    power *= sharper
    maps = ndimage.gaussian_filter(rng.standard_normal((12, *shape)), (0, 2.5, 2.5))
    patterns = [lines(*each[:2], power, falls, *each[2:]) for each in species]
    images = [np.exp(rng.normal(*levels) + np.tensordot(rng.normal(0, 0.2, 12), maps / maps.std(), 1)) for _ in species]
    images = [heights[:, None, None] * image for (_, heights), image in zip(patterns, images, strict=True)]
    images = [rng.poisson(each) * 1.0 if counted else each.round() for each in images]
    images = [each * (each > NOISE) for each in images]
    masses, values = np.concatenate([[], *(mz for mz, _ in patterns)]), np.concatenate([np.empty((0, *shape)), *images])
    masses, spectra = masses * (1 + 1e-6 * (ppm + rng.normal(0, scatter / 4, len(masses)))), []
    for y, x in np.ndindex(shape):
        own = values[:, y, x] > 0
        mz = np.r_[masses[own] * (1 + 1e-6 * rng.normal(0, scatter, own.sum())), rng.uniform(200, 1100, 100)]
        mz, heights = np.sort(mz), np.r_[values[own, y, x], NOISE + rng.poisson(3, 100)][mz.argsort()]
        groups = np.cumsum(np.diff(mz, prepend=mz[0]) > mz / power * (mz / 400) ** falls)  # neighbours run together
        sums = np.bincount(groups, heights)
        spectra.append(
            imzml.Spectrum(
                x + 1, y + 1, np.bincount(groups, heights * mz) / sums, sums, terms=ions.POLARITY["positive"]
            )
        )
    imzml.write(path, spectra, instrument=imzml.cv(term, instrument))
    return patterns, images


def drawn(formulas, listed, unlisted, seed=0):
    """Ions of so many formulas of each kind, and the database: all formulas but the unlisted."""
    rng = np.random.default_rng(seed)
    chosen = [formulas[at] for at in rng.permutation(len(formulas))[: listed + unlisted]]
    species = [(formula, str(rng.choice(["H1", "Na1", "K1"], p=[0.5, 0.3, 0.2]))) for formula in chosen]
    return species, sorted(set(formulas) - set(chosen[listed:]))
