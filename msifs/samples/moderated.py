"""A linear model for each peak, with variances that are moderated as limma's `eBayes` does it (Smyth 2004)."""

from typing import NamedTuple

import numpy as np
from scipy import special


class Fit(NamedTuple):
    """Of the design's first column, for each peak. NaN where it cannot be told."""

    effect: np.ndarray
    unscaled: np.ndarray  # its standard error, for a variance of 1
    variance: np.ndarray
    freedom: np.ndarray

    def plain_p(self) -> np.ndarray:
        return self._p(self.variance, self.freedom)

    def moderated_p(self) -> np.ndarray:
        known = np.isfinite(self.effect)
        if known.sum() < 2:
            return self.plain_p()
        variances, freedom = self.variance[known], self.freedom[known]
        variances = np.maximum(variances, 1e-5 * (np.median(variances) or 1))
        logs = np.log(variances) - special.digamma(freedom / 2) + np.log(freedom / 2)
        excess = logs.var(ddof=1) - special.polygamma(1, freedom / 2).mean()
        if excess <= 0:  # they differ no more than chance makes them
            return self._p(variances.mean(), freedom.sum())
        half = _trigamma_inverse(excess)
        prior = np.exp(logs.mean() + special.digamma(half) - np.log(half))
        total = self.freedom + 2 * half
        return self._p((self.freedom * self.variance + 2 * half * prior) / total, np.minimum(total, freedom.sum()))

    def _p(self, variance: np.ndarray, freedom: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(2 * special.stdtr(freedom, -np.abs(self.effect / self.unscaled) / np.sqrt(variance)))


def freedom_of(design: np.ndarray) -> int | None:
    """What is left for the variance. None if the other columns explain the first."""
    rank = np.linalg.matrix_rank(design)
    return int(len(design) - rank) if rank > np.linalg.matrix_rank(design[:, 1:]) else None


def fit(design: np.ndarray, values: np.ndarray) -> Fit:
    """`values` is `[subject, peak]`, with NaN where a peak was not measured. The first column is 1 or 0 by group."""
    found = Fit(*np.full((4, values.shape[1]), np.nan))
    patterns, which = np.unique(np.isfinite(values), axis=1, return_inverse=True)
    for number, rows in enumerate(patterns.T):
        own, peaks = design[rows], np.flatnonzero(which.ravel() == number)
        if min(own[:, 0].sum(), (1 - own[:, 0]).sum()) >= 2 and (freedom := freedom_of(own)):
            known = values[np.ix_(rows, peaks)]
            terms = (solver := np.linalg.pinv(own, 1e-10)) @ known
            found.effect[peaks], found.unscaled[peaks] = terms[0], np.linalg.norm(solver[0])
            found.variance[peaks], found.freedom[peaks] = ((known - own @ terms) ** 2).sum(axis=0) / freedom, freedom
    return found


def adjusted(p: np.ndarray) -> np.ndarray:
    """By Benjamini and Hochberg, among those that are known."""
    q, order = np.full(len(p), np.nan), np.argsort(p)[: np.isfinite(p).sum()]
    q[order] = np.minimum.accumulate((p[order] * len(order) / np.arange(1, len(order) + 1))[::-1])[::-1]
    return q


def _trigamma_inverse(value: float) -> float:
    found = 0.5 + 1 / value
    for _ in range(50):  # Newton's method on the reciprocal, which is nearly straight
        at = special.polygamma(1, found)
        found += at * (1 - at / value) / special.polygamma(2, found)
    return float(found)
