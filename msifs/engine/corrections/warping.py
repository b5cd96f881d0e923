"""--warp: each spectrum's error along m/z, from a pass that notes where it has the anchors."""

from typing import NamedTuple

import numpy as np

from msifs.base import cache
from msifs.base.notes import Notes
from msifs.peaks.scatter import Clusters
from msifs.peaks.shape import PeakShape
from msifs.selection.pixels import Pixels
from msifs.spectra import warp
from msifs.spectra.warp import Warp

_MOST_ANCHORS = 64
_SEARCH_SIGMAS, _NOTICEABLE_PPM = 5, 2.0
_QUANTILES = 0.16, 0.5, 0.84
_SHAPES = "a shift of the whole spectrum", "a straight line along m/z", "a curve along m/z"


class Errors(NamedTuple):
    """Of the anchors, as `[quantile, anchor]` in ppm: the median, and a standard deviation to either side."""

    mz: np.ndarray
    before: np.ndarray
    after: np.ndarray


def shared_anchors(shape: PeakShape) -> tuple[np.ndarray, np.ndarray]:
    """Their m/z values, spread over the axis, and how far around each it is looked for."""
    clusters = shape.clusters
    # A profile's noise has apexes all along, and so seems to recur.
    is_tall = clusters.total > 1.5 * clusters.points * shape.strong(clusters.mz)
    anchors = (Clusters(*(each[is_tall] for each in clusters)) if shape.step and is_tall.any() else clusters).anchors()
    some = np.unique(np.linspace(0, len(anchors.seen) - 1, min(len(anchors.seen), _MOST_ANCHORS)).astype(int))
    sigma = np.maximum(anchors.sigma[some], np.median(anchors.sigma)) if len(some) else np.empty(0)
    return anchors.seen[some], _SEARCH_SIGMAS * np.maximum(sigma, 0.2)


def fitted(shape: PeakShape, seen: np.ndarray, locks: dict[float, np.ndarray] | None, pixels: Pixels) -> cache.Arrays:
    """`seen` has the shared anchors' sightings, and `locks` each row's error at the lock masses that were found."""
    (mz, radius), masses = shared_anchors(shape), np.array(sorted(locks or ()))
    places = np.array([mass * (1 + 1e-6 * np.nanmedian(errors)) for mass, errors in sorted((locks or {}).items())])
    others = (np.abs(mz[:, None] / places - 1) * 1e6 > radius[:, None]).all(axis=1)  # no ion counts twice
    order = np.argsort(mz := np.r_[mz[others], masses])
    seen = np.column_stack([seen[:, others], *(errors for _, errors in sorted((locks or {}).items()))])[:, order]
    mz, is_lock = mz[order], order >= others.sum()
    common, met, constants, count = np.zeros(warp.TERMS), np.zeros(0, bool), np.zeros(len(mz)), 0
    terms = np.full((len(pixels), warp.TERMS), np.nan)
    if len(mz) and (locks is None or len(masses)):
        terms, constants, count = warp.fit(seen, mz, np.column_stack([pixels.x, pixels.y, 100 * pixels.z]))
    if len(masses):
        sigma = float(np.median(shape.sigma(masses)))
        common, met = warp.through_known(masses, constants[is_lock], max(2.0, sigma if shape.step else sigma / 2))
    found = Warp(terms, _ends(mz), common, _ends(masses))
    # An anchor of unknown mass shows only its scatter.
    before = seen - np.where(is_lock, 0, constants - (found._replace(terms=np.zeros((1, warp.TERMS))).at(mz))[0])
    shown = np.isfinite(before + found.at(mz)).any(axis=0)
    errors = [
        np.nanquantile(each[:, shown], _QUANTILES, axis=0).reshape(3, -1) for each in (before, before - found.at(mz))
    ]
    said = {"count": np.array(count), "masses": masses, "offsets": constants[is_lock], "met": met}
    said["left"] = constants[is_lock] - found._replace(terms=np.zeros((1, warp.TERMS))).at(masses)[0]
    return found._asdict() | Errors(mz[shown], *errors)._asdict() | said


def add_notes(found: cache.Arrays, notes: Notes) -> None:
    count, masses, met = int(found["count"]), found["masses"], found["met"]
    if not count:
        return
    (low, high), anchors = found["ends"].tolist(), len(found["mz"])
    why = f", as {anchors} anchor{'s show' if anchors > 1 else ' shows'} no more than that" * (count < warp.TERMS)
    level = f"; it is level below {low:.1f} and above {high:.1f}" * (count > 1)
    notes.assume(f"--warp corrects each spectrum against the others by {_SHAPES[count - 1]}{why}{level}")
    if len(masses):
        degree, errors = np.flatnonzero(np.r_[1, found["common"][1:]])[-1], found["offsets"][met]
        read = " to ".join(dict.fromkeys(f"{each:+.1f}" for each in (errors.min(), errors.max())))
        if (left := np.abs(found["left"][met]).max()) > _NOTICEABLE_PPM and met.sum() == 3:
            notes.warn(
                f"the three lock masses lie up to {left:.1f} ppm off the line that is used: one is another ion, or "
                "the error bends, which a fourth would show"
            )
        notes.assume(
            f"the lock masses read {read} ppm in all spectra alike, and are met by {_SHAPES[degree]}"
            + "; only a further one could show whether one of them is another ion" * bool(met.sum() == degree + 1 > 1)
        )
    for mass, error in zip(masses[~met].tolist(), found["offsets"][~met].tolist(), strict=True):
        notes.warn(
            f"the lock mass {mass:.10g} reads {error:+.1f} ppm, unlike the others, and is not used"
            + "; if it is right, the error bends, which a fourth would show" * (len(masses) == 3)
        )


def _ends(mz: np.ndarray) -> np.ndarray:
    return mz[[0, -1]] if len(mz) else np.ones(2)
