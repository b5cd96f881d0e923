"""Which ions a better explanation of their peak rules out. Decoys stand for wrong targets, and so lose alike."""

import numpy as np

from msifs.names.scores import spectral_score

_MISFIT, _LEAST_MISS, _ENOUGH = 4.0, 0.02, 20
_LIGHTER_DA, _PER_MISS = 0.0015, 10
_CLEARLY = {True: 0.5, False: 2.0}  # as the logarithm of a ratio of chances, by whether the errors are known


def misses(expected: np.ndarray, seen: np.ndarray, is_shared: np.ndarray, least: np.ndarray) -> np.ndarray:
    """One less the spectral score, without what other ions explain: too much in a shared peak, or in the first."""
    found = []
    for share in np.linspace(least, 1, 5):
        own = seen.copy()
        own[:, 0] *= share
        own = np.where(is_shared, np.minimum(own, expected * own[:, :1] / expected[:, :1]), own)
        found.append(1 - spectral_score(expected, own))
    return np.asarray(np.min(found, axis=0))


def lack_a_heavy_isotope(expected: np.ndarray, second: np.ndarray, tolerance: float) -> np.ndarray:
    """Which have a peak whose second isotope is too light, as K, S or Cl make it.

    `expected` is `[ion, (m/z, height), peak]`, and `second` has the measured distance, or NaN.
    """
    distances = expected[:, 0] - expected[:, 0, :1]
    heights = expected[:, 1] / expected[:, 1, :1] * (np.abs(distances - 2) < 0.1)
    with np.errstate(invalid="ignore", divide="ignore"):
        lighter = (heights * distances).sum(axis=1) / heights.sum(axis=1) - second
    return np.asarray(lighter > np.maximum(_LIGHTER_DA, 1e-6 * tolerance * expected[:, 0, 0]))


def ruled_out(
    owners: np.ndarray,
    is_target: np.ndarray,
    errors: np.ndarray | None,
    missed: np.ndarray,
    scores: dict[str, np.ndarray],
) -> np.ndarray:
    """`owners` are their peaks, and `errors` are in tolerances."""
    msm = (1 - missed) * scores["spatial"] * scores["chaos"]
    costs = 3 * np.log(1.01 - msm) + (0 if errors is None else 0.5 * (3 * errors) ** 2)
    # One that itself fits badly, as where a table lacks the weak isotopes, needs a wider lead.
    limits = costs + _CLEARLY[errors is not None] + _PER_MISS * missed
    np.minimum.at(limit := np.full(owners.max() + 1, np.inf), owners[is_target], limits[is_target])
    is_beaten = costs > limit[owners]
    # A wrong adduct misses the pattern by far more than the targets do whose images agree as well.
    relative = missed / (1.05 - scores["spatial"])
    usual = relative[is_target & (msm > 0.5) & ~is_beaten]
    return np.asarray(
        is_beaten | (len(usual) > _ENOUGH and relative > _MISFIT * np.median(usual)) & (missed > _LEAST_MISS)
    )
