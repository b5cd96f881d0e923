"""Ions against each other, and regions against each other. Values come as slabs of `[window, pixel]`."""

from collections.abc import Iterable, Iterator

import numpy as np

from msifs.base.ragged import partition

_VALUES_AT_ONCE = 2_000_000
Columns = dict[str, np.ndarray]


def correlations(slabs: Iterable[np.ndarray], reference: np.ndarray) -> np.ndarray:
    """Pearson's, of each window with the reference, over the pixels where both are known. NaN where one is flat."""
    found = [np.empty(0)]
    for values in _pieces(slabs):
        known = np.isfinite(values) & np.isfinite(reference)
        with np.errstate(invalid="ignore", divide="ignore"):
            own, other = _centred(values, known), _centred(reference, known)
            found.append((own * other).sum(axis=1) / np.sqrt((own**2).sum(axis=1) * (other**2).sum(axis=1)))
    return np.concatenate(found).clip(-1, 1)


def differences(slabs: Iterable[np.ndarray], first: np.ndarray, second: np.ndarray) -> Columns:
    """Between two masks. `auc` is the chance that a pixel of the first has more than one of the second."""
    from scipy.stats import rankdata

    found, count, others = [np.empty((3, 0))], int(first.sum()), int(second.sum())
    for values in _pieces(slabs):
        a, b = values[:, first], values[:, second]
        ranks = rankdata(np.hstack([a, b], dtype=float), axis=1)[:, :count].sum(axis=1)  # ranks take the values' type
        auc = (ranks - count * (count + 1) / 2) / (count * others)
        found.append(np.array([a.mean(axis=1, dtype=float), b.mean(axis=1, dtype=float), auc]))
    mean_first, mean_second, auc = np.hstack(found)
    with np.errstate(invalid="ignore", divide="ignore"):
        fold = np.log2(mean_first / mean_second)
    return {"mean_first": mean_first, "mean_second": mean_second, "log2_fold_change": fold, "auc": auc}


def most_different_first(found: Columns) -> np.ndarray:
    """Many ions part two structures almost fully, and among those the fold change decides."""
    return np.lexsort((-np.abs(found["log2_fold_change"]), -np.abs(found["auc"] - 0.5).round(2)))


def _centred(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    values = np.where(known, values, 0).astype(np.float64)
    mean = values.sum(axis=1, keepdims=True) / known.sum(axis=1, keepdims=True)
    centred = np.where(known, values - mean, 0)
    return centred * (np.abs(centred).max(axis=1, keepdims=True) > 1e-12 * np.abs(mean))  # less is rounding


def _pieces(slabs: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    for slab in slabs:
        yield from (slab[part] for part in partition(np.full(len(slab), slab.shape[1]), _VALUES_AT_ONCE))
