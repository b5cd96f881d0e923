"""The second dimension: a peak's mobilogram split into its own peaks, and their collision cross sections."""

import math
from typing import NamedTuple

import numpy as np

from msifs.base.kernel import kernel
from msifs.peaks import apexes, curves
from msifs.readers.protocol import Batch
from msifs.spectra.axis import Axis

_SUM, _SQUARES, _MOMENT = range(3)
_NITROGEN_DA = 28.013
_MASON_SCHAMP = 1059.62245  # Å² √Da cm²/(V s), at the 305 K that timsTOF software assumes
_LEAST_DEVIATIONS, _LEAST_SHARE = 4.5, 0.01  # of a second mobility peak: above its noise, and of the first


class Isomers(NamedTuple):
    peak: np.ndarray  # which one each is part of
    mz: np.ndarray
    mobility: np.ndarray
    low: np.ndarray
    high: np.ndarray
    share: np.ndarray  # of the peak's intensity


def ccs(mz: np.ndarray, mobility: np.ndarray, charge: int) -> np.ndarray:
    """In Å², by Mason and Schamp, in nitrogen."""
    mass = mz * charge
    return _MASON_SCHAMP * charge * mobility / np.sqrt(mass * _NITROGEN_DA / (mass + _NITROGEN_DA))


def locate(batch: Batch, low: np.ndarray, high: np.ndarray, axis: Axis) -> tuple[np.ndarray, ...]:
    """Of the points in some ascending windows: the cell of [window, mobility], the intensity, the m/z above `low`."""
    assert batch.mobility is not None
    window = np.searchsorted(low, batch.mz, "right") - 1
    inside = (window >= 0) & (batch.mz <= high[window]) & (batch.intensity > 0)
    kept = np.flatnonzero(inside & np.isfinite(batch.intensity + batch.mobility))
    cells = window[kept] * len(axis) + np.searchsorted(axis.edges[1:-1], batch.mobility[kept], "right")
    return cells, batch.intensity[kept], batch.mz[kept] - low[window[kept]]


@kernel
def add(cells: np.ndarray, intensity: np.ndarray, offsets: np.ndarray, table: np.ndarray) -> None:
    """To `[cell, 3]`, from `locate`."""
    for i in range(len(cells)):
        table[cells[i], _SUM] += intensity[i]
        table[cells[i], _SQUARES] += intensity[i] ** 2
        table[cells[i], _MOMENT] += intensity[i] * offsets[i]


def split(table: np.ndarray, low: np.ndarray, axis: Axis) -> Isomers:
    """`table` is `[window, mobility, 3]`. A window without a clear mobility peak stays whole."""
    sigma, rows = _width(table[:, :, _SUM]), []
    weights, padding = curves.hat(1.15 * sigma), math.ceil(5 * sigma)
    # The outer cells are open-ended.
    edges = np.concatenate([[0.0], axis.edges[1:-1], [2 * axis.edges[-1]]])
    for window, (sums, squares, moments) in enumerate(table.transpose(0, 2, 1).astype(np.float64)):
        if not sums.any():
            continue
        inner = slice(padding, -padding)
        answer = curves.filtered(np.pad(sums, padding), weights)[inner]
        smooth = curves.filtered(np.pad(sums, padding), curves.bell(sigma / 2))[inner]
        tops = curves.maxima(answer)
        heights = answer[tops] - np.maximum(curves.saddles(answer, tops, len(sums)), 0)
        noise = np.sqrt(curves.filtered(np.pad(squares, padding), weights**2)[inner][tops])
        tops = tops[(heights > _LEAST_DEVIATIONS * noise) & (heights > _LEAST_SHARE * heights.max(initial=0))]
        valleys = [0, *(a + int(smooth[a:b].argmin()) for a, b in zip(tops, tops[1:], strict=False)), len(sums)]
        parts = [_extent(smooth, top, valleys[at], valleys[at + 1], sigma) for at, top in enumerate(tops.tolist())]
        for part in parts or [slice(0, len(sums))]:
            if total := sums[part].sum():
                centre = low[window] + moments[part].sum() / total, sums[part] @ axis.centres[part] / total
                rows.append((window, *centre, edges[part.start], np.nextafter(edges[part.stop], 0), total / sums.sum()))
    window, *columns = np.array(rows).reshape(-1, 6).T
    return Isomers(window.astype(int), *columns)


def _width(sums: np.ndarray) -> float:
    """The sigma of a mobility peak, in cells, from the strongest windows."""
    strongest = sums[np.argsort(-sums.sum(axis=1))[:40]].astype(np.float64)
    strongest /= np.maximum(strongest.max(axis=1, keepdims=True, initial=0), 1e-300)
    widths = []
    for row in strongest:
        _, sigmas, _ = apexes.blobs(np.pad(curves.filtered(row, curves.bell(1)), 2 * len(row)), 0.0, whole=True)
        widths += sigmas[:1].tolist()
    return max(0.7, math.sqrt(max(np.median(widths) ** 2 - 1, 0))) if widths else 1 + sums.shape[1] / 200


def _extent(smooth: np.ndarray, top: int, first: int, stop: int, sigma: float) -> slice:
    """Out to where the peak has sunk into what surrounds it, but no further than the valleys."""
    floor = np.median(smooth[max(first, round(top - 12 * sigma)) : min(stop, round(top + 12 * sigma) + 1)])
    sunk = smooth <= min(floor, smooth[top] / 10) + 0.005 * smooth[top]
    start, end = max(first, top - math.ceil(3.5 * sigma)), min(stop, top + math.ceil(3.5 * sigma) + 1)
    while start > max(first, top - 10 * sigma) and not sunk[start - 1]:
        start -= 1
    while end < min(stop, top + 10 * sigma) and not sunk[end]:
        end += 1
    return slice(start, end)
