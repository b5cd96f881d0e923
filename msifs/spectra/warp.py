"""An error that changes along m/z, as up to three Legendre terms for each spectrum, fitted to its anchors.

A spectrum has few anchors, so each term is pulled towards that of the neighbouring pixels, as far as the pixels are
found to agree. All errors are in ppm.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from msifs.base.kernel import kernel
from msifs.readers.protocol import Batch

TERMS = 3
_NEIGHBOURS, _ROUNDS = 12, 5
_TUKEY, _LEAST_SCATTER = 4.7, 0.05
_TRIAL_ROWS, _WORTH_A_TERM = 3000, 0.98  # of the scatter that is left without it


class Warp(NamedTuple):
    terms: np.ndarray  # [row, term], over `ends`; NaN where a row stays as it is
    ends: np.ndarray  # the outermost anchors, beyond which no curve goes on
    common: np.ndarray  # the terms of what all rows share, over `common_ends`: that takes known masses
    common_ends: np.ndarray

    def errors(self, rows: Any, offsets: np.ndarray, mz: np.ndarray) -> np.ndarray:
        """At each point of the spectra of these rows."""
        out = np.empty(len(mz))
        _errors(offsets, mz, np.ascontiguousarray(self.terms[rows]), *self[1:], out)
        return out

    def at(self, mz: np.ndarray) -> np.ndarray:
        """`[row, m/z]`"""
        return self.terms @ _basis(mz, self.ends).T + _basis(mz, self.common_ends) @ self.common

    def extremes(self) -> tuple[float, float]:
        """No error lies beyond them."""
        terms = np.nan_to_num(self.terms + self.common * [1, 0, 0])
        spread = np.abs(terms[:, 1:]).sum(axis=1) + np.abs(self.common[1:]).sum()
        return float((terms[:, 0] - spread).min()), float((terms[:, 0] + spread).max())


class Fit(NamedTuple):
    terms: np.ndarray
    constants: np.ndarray  # how far each anchor is off in all rows alike
    used: int  # how many terms were worth fitting


def sightings(centroids: Batch, mz: np.ndarray, radius: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """`[spectrum, anchor]`: the error of the strongest point within the radius of its shift, or NaN."""
    out = np.full((len(centroids), len(mz)), np.nan, np.float32)
    _sightings(centroids.offsets, centroids.mz, centroids.intensity, mz, radius, np.nan_to_num(shifts), out)
    return out


def fit(seen: np.ndarray, mz: np.ndarray, places: np.ndarray) -> Fit:
    """From `sightings`, and each row's position. A term must help on sightings that are held back."""
    middle = max(0, len(seen) - _TRIAL_ROWS) // 2
    some, basis = slice(middle, middle + _TRIAL_ROWS), _basis(mz, mz[[0, -1]])
    held, near = np.random.default_rng(0).random(seen[some].shape) < 0.2, _neighbours(places[some])
    count, best = 1, np.inf
    for trial in range(1, min(TERMS, len(mz)) + 1):
        found = _fitted(np.where(held, np.nan, seen[some]), basis[:, :trial], near)
        misses = np.abs(seen[some] - np.nan_to_num(found.terms) @ basis.T - found.constants)[
            held & np.isfinite(seen[some])
        ]
        if len(misses) >= 20 and (left := np.sort(misses)[: len(misses) * 4 // 5].mean()) < _WORTH_A_TERM * best:
            count, best = trial, left
    return _fitted(seen, basis[:, :count], _neighbours(places))


def through_known(mz: np.ndarray, errors: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """The fewest terms that meet most of these errors within the tolerance, and which of them they meet."""
    basis, rng = _basis(mz, mz[[0, -1]]), np.random.default_rng(0)
    best: tuple[float, np.ndarray, np.ndarray] = -1.0, basis, np.ones(len(mz), bool)
    # A curve takes more masses than it has terms, or it would meet a wrong ion too.
    for count in range(1, min(len(mz), TERMS if len(mz) > TERMS else 2) + 1):
        for _ in range(200):
            chosen = rng.choice(len(mz), count, replace=False)
            away = basis[:, :count] @ np.linalg.lstsq(basis[chosen, :count], errors[chosen])[0] - errors
            if (score := np.maximum(1 - (away / tolerance) ** 2, 0).sum() - 0.05 * count) > best[0]:
                best = score, basis[:, :count], np.abs(away) <= tolerance
    least, met = best[1].shape[1], best[2]
    if len(mz) == 3 and least == 2:  # any two lie on a line, so none can be told to be the wrong one
        met = np.ones(3, bool)
    # Wide peaks allow a wide tolerance for a wrong ion, but their centres are known far better than that.
    for count in range(least, max(least, min(met.sum(), TERMS if met.sum() > TERMS else 2)) + 1):
        terms = np.linalg.lstsq(basis[met, :count], errors[met])[0]
        if np.abs(basis[met, :count] @ terms - errors[met]).max() <= max(2.0, tolerance / 30):
            break
    return np.pad(terms, (0, TERMS - len(terms))), met


def _basis(mz: np.ndarray, ends: np.ndarray) -> np.ndarray:
    return legendre.legvander(np.clip((2 * mz - ends.sum()) / max(ends[1] - ends[0], 1e-9), -1, 1), TERMS - 1)


def _neighbours(places: np.ndarray) -> Any:
    """A sparse matrix that adds up each row's nearest others."""
    from scipy import sparse, spatial

    count = min(_NEIGHBOURS, len(places) - 1)
    others = spatial.KDTree(places).query(places, np.arange(1, count + 2))[1][:, 1:]
    return sparse.csr_array(
        (np.ones(others.size), others.ravel(), count * np.arange(len(places) + 1)), (len(places),) * 2
    )


def _fitted(seen: np.ndarray, basis: np.ndarray, near: Any) -> Fit:
    """By reweighted least squares."""
    is_seen, count, rows = np.isfinite(seen), basis.shape[1], len(seen)
    squares, identity = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1), np.eye(count)
    terms, constants = np.zeros((rows, count)), _medians(seen, 0)
    terms[:, 0] = _medians(seen - constants, 1)
    for _ in range(_ROUNDS):
        constants = _medians(seen - terms @ basis.T, 0)
        values = np.where(is_seen, seen - constants, 0)
        misses = np.where(is_seen, values - terms @ basis.T, np.nan)
        scatter = 1.48 * _medians(np.abs(misses), 0)
        scatter = np.maximum(np.maximum(scatter, np.median(scatter) / 2), _LEAST_SCATTER)
        weights = np.nan_to_num(np.maximum(1 - (misses / (_TUKEY * scatter)) ** 2, 0) ** 2 / scatter**2)
        gram, moments = weights @ squares, (weights * values) @ basis
        around = _solved((near @ gram).reshape(rows, count, count) + 1e-4 * identity, near @ moments)
        gram = gram.reshape(rows, count, count)
        # How far a term differs from the neighbours', beyond what scatter explains. A mean, as a jump is no outlier.
        own = np.einsum("rii->ri", gram)
        pulls = moments - np.einsum("rij,rj->ri", gram, around)
        spread = np.maximum(((pulls**2).sum(axis=0) - own.sum(axis=0)) / np.maximum((own**2).sum(axis=0), 1e-300), 1e-3)
        terms = around + _solved(gram + identity / spread, pulls)
    is_known = np.count_nonzero(weights, axis=1) >= min(2, (len(basis) + 1) // 2)
    level = terms[is_known].mean(axis=0) if is_known.any() else np.zeros(count)
    terms = np.where(is_known[:, None], np.pad(terms - level, [(0, 0), (0, TERMS - count)]), np.nan)
    left = (weights * (values - np.nan_to_num(terms[:, :count]) @ basis.T - basis @ level))[is_known].sum(axis=0)
    return Fit(terms, constants + basis @ level + left / np.maximum(weights[is_known].sum(axis=0), 1e-300), count)


def _solved(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.linalg.solve(matrices, vectors[..., None])[..., 0]


def _medians(values: np.ndarray, axis: int) -> np.ndarray:
    """Of the known values; 0 where there are none."""
    ranked, counts = np.sort(values, axis), np.isfinite(values).sum(axis, keepdims=True)
    lower, upper = (np.take_along_axis(ranked, at, axis).squeeze(axis) for at in ((counts - 1) // 2, counts // 2))
    return np.nan_to_num(lower + upper) / 2


@kernel
def _errors(
    offsets: np.ndarray,
    mz: np.ndarray,
    terms: np.ndarray,
    ends: np.ndarray,
    common: np.ndarray,
    common_ends: np.ndarray,
    out: np.ndarray,
) -> None:
    for spectrum in range(len(terms)):
        own = terms[spectrum]
        for i in range(offsets[spectrum], offsets[spectrum + 1]):
            out[i] = 0.0 if np.isnan(own[0]) else _curve(mz[i], own, ends) + _curve(mz[i], common, common_ends)


@kernel
def _curve(mz: float, terms: np.ndarray, ends: np.ndarray) -> float:
    place = min(max((2 * mz - ends[0] - ends[1]) / max(ends[1] - ends[0], 1e-9), -1.0), 1.0)
    return terms[0] + terms[1] * place + terms[2] * (1.5 * place * place - 0.5)


@kernel
def _sightings(
    offsets: np.ndarray,
    mz: np.ndarray,
    intensity: np.ndarray,
    anchors: np.ndarray,
    radius: np.ndarray,
    shifts: np.ndarray,
    out: np.ndarray,
) -> None:
    for spectrum in range(len(out)):
        at, first, stop = offsets[spectrum], offsets[spectrum], offsets[spectrum + 1]
        for anchor in range(len(anchors)):
            low = anchors[anchor] * (1 + (shifts[spectrum] - radius[anchor]) * 1e-6)
            while at > first and mz[at - 1] >= low:
                at -= 1
            tallest = 0.0
            while at < stop and mz[at] <= anchors[anchor] * (1 + (shifts[spectrum] + radius[anchor]) * 1e-6):
                if mz[at] >= low and intensity[at] > tallest:
                    tallest, out[spectrum, anchor] = intensity[at], (mz[at] / anchors[anchor] - 1) * 1e6
                at += 1
