"""METASPACE's three scores for many ions, from one pass. Most windows are nearly empty, and get no image."""

from collections.abc import Sequence

import numpy as np

from msifs.base.kernel import kernel
from msifs.base.ragged import offsets_of, ranges
from msifs.base.windows import Window
from msifs.engine import Block, Engine
from msifs.names.chaos import chaos
from msifs.places.on_tissue import lie_beside

_CELLS = 2**18
_HOPELESS = 0.01  # spectral times spatial; below it, no image is looked at


def scored(engine: Engine, bounds: np.ndarray, heights: np.ndarray, on_tissue: np.ndarray) -> dict[str, np.ndarray]:
    """`bounds` is `[ion, peak, (low, high)]`, and `heights` is `[ion, peak]`, with 0 where a pattern has ended.

    Besides the scores, "seen" has the measured heights.
    """
    windows, which = np.unique(bounds.reshape(-1, 2), axis=0, return_inverse=True)
    which, rows, is_peak = which.reshape(heights.shape), len(engine.pixels), heights > 0
    keys, pair = np.unique(which * len(windows) + which[:, :1], return_inverse=True)
    (sums, squares), (where_first, products) = _moments(engine, windows, *np.divmod(keys, len(windows)))
    seen = where_first[pair.reshape(which.shape)] * is_peak
    with np.errstate(invalid="ignore", divide="ignore"):
        spread = squares - sums**2 / rows
        spread = np.sqrt(np.where(spread > 1e-12 * squares, spread, np.nan))[which]
        covariance = products[pair.reshape(which.shape)] - sums[which] * sums[which[:, :1]] / rows
        correlations = np.nan_to_num(covariance / spread / spread[:, :1])[:, 1:]
        spatial = np.nan_to_num((correlations * heights[:, 1:]).sum(axis=1) / heights[:, 1:].sum(axis=1)).clip(0, 1)
    spectral = spectral_score(heights, seen)
    spectral[spectral == 1] = 0
    firsts = np.unique(which[spectral * spatial > _HOPELESS, 0])
    orderly, beside = np.zeros(len(windows)), np.zeros(len(windows), bool)
    orderly[firsts], beside[firsts] = of_images(engine, windows[firsts], on_tissue)
    found = {"spectral": spectral, "spatial": spatial, "chaos": orderly[which[:, 0]]}
    return found | {"msm": spectral * spatial * found["chaos"], "off_tissue": beside[which[:, 0]], "seen": seen}


def spectral_score(heights: np.ndarray, seen: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore", divide="ignore"):
        expected, seen = (each / np.linalg.norm(each, axis=1, keepdims=True) for each in (heights, seen))
    return np.nan_to_num(1 - np.abs(expected - seen).sum(axis=1) / (heights > 0).sum(axis=1))


def of_images(engine: Engine, bounds: np.ndarray, on_tissue: np.ndarray) -> tuple[Sequence[float], Sequence[bool]]:
    """Each window's chaos, and whether it lies beside the tissue. Planes lie one below the other."""

    def judged(values: np.ndarray) -> tuple[float, bool]:
        image = engine.pixels.image(values)
        image = image if image.ndim == 2 else np.vstack(list(np.pad(image, [(0, 0), (0, 3), (0, 0)])))
        return chaos(image) if np.count_nonzero(values > 0) > 1 else 0.0, bool(lie_beside(values[None], on_tissue)[0])

    windows = [Window((low + high) / 2, (high - low) / 2, bounds=(low, high)) for low, high in bounds.tolist()]
    found = [each for slab in engine.sums.slabs(windows) for each in engine.budget.map(judged, slab)]
    return [each[0] for each in found], [each[1] for each in found]


def _moments(
    engine: Engine, windows: np.ndarray, seconds: np.ndarray, firsts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each window's sum and squares. For each pair, the second's sum where the first is above 0, and their products."""
    low, high = np.ascontiguousarray(windows.T)
    origin, scale = low.min(), (_CELLS - 2) / (high.max() - low.min())
    first, last = (((each - origin) * scale).astype(np.int64) for each in (low, high))
    cells = ranges(first, last - first + 1)
    members = np.repeat(np.arange(len(low)), last - first + 1)[np.argsort(cells, kind="stable")].astype(np.int32)
    starts = offsets_of(np.bincount(cells, minlength=_CELLS)).astype(np.int32)
    pairs, totals = offsets_of(np.bincount(seconds, minlength=len(low))), np.zeros((len(low) + len(firsts), 2))

    def visit(block: Block) -> np.ndarray:
        batch, found = engine.feed.served(block), np.zeros_like(totals)
        scratch = np.zeros(len(low)), np.empty(len(low), np.int32), np.zeros(len(low), np.bool_)
        _add(
            batch.offsets,
            batch.axes,
            batch.intensity,
            origin,
            scale,
            starts,
            members,
            low,
            high,
            pairs,
            firsts,
            *scratch,
            found,
        )
        return found

    engine.feed.scan(visit, totals.__iadd__)  # type: ignore[arg-type]
    return totals[: len(low)].T, totals[len(low) :].T


@kernel
def _add(
    offsets: np.ndarray,
    mz: np.ndarray,
    intensity: np.ndarray,
    origin: float,
    scale: float,
    starts: np.ndarray,
    members: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    pairs: np.ndarray,
    firsts: np.ndarray,
    sums: np.ndarray,
    touched: np.ndarray,
    is_touched: np.ndarray,
    out: np.ndarray,
) -> None:
    for spectrum in range(len(offsets) - 1):
        masses, values = mz[offsets[spectrum] :] if len(mz) == offsets[-1] else mz, intensity[offsets[spectrum] :]
        count = 0
        for i in range(offsets[spectrum + 1] - offsets[spectrum]):
            place = (masses[i] - origin) * scale
            if 0 <= place < _CELLS:
                for at in range(starts[int(place)], starts[int(place) + 1]):
                    window = members[at]
                    if low[window] <= masses[i] <= high[window]:
                        sums[window] += values[i]
                        if not is_touched[window]:
                            touched[count], is_touched[window], count = window, True, count + 1
        for at in range(count):
            window = touched[at]
            value = sums[window]
            out[window, 0] += value
            out[window, 1] += value * value
            for pair in range(pairs[window], pairs[window + 1]):
                first = sums[firsts[pair]]
                out[len(low) + pair, 0] += value if first > 0 else 0.0
                out[len(low) + pair, 1] += value * first
        for at in range(count):
            sums[touched[at]], is_touched[touched[at]] = 0.0, False
