"""METASPACE's measure of spatial chaos: near 1 for an image of few pieces, and low for scattered pixels."""

import numpy as np

from msifs.base.kernel import kernel

_LEVELS = 30


def chaos(image: np.ndarray) -> float:
    """All thresholds at once: closing the image of levels closes each, and pieces only join as the level falls."""
    top, positive = np.float32(image.max(initial=0)), np.count_nonzero(image > 0)
    if not positive:
        return 0.0
    levels = np.zeros(np.add(image.shape, 2), np.uint8)
    _levels(
        image.astype(np.float32, copy=False), top * np.arange(_LEVELS, dtype=np.float32) / np.float32(_LEVELS), levels
    )
    grown = np.full_like(levels, _LEVELS)
    grown[1:-1, 1:-1] = np.max(
        [levels[1:-1, :-2], levels[1:-1, 1:-1], levels[1:-1, 2:], levels[:-2, 1:-1], levels[2:, 1:-1]], axis=0
    )
    grown = np.minimum(np.minimum(grown[:-2], grown[1:-1]), grown[2:])
    levels[1:-1, 1:-1] = np.minimum(np.minimum(grown[:, :-2], grown[:, 1:-1]), grown[:, 2:])
    flat = levels.ravel()
    pieces = _pieces(flat, np.argsort(flat, kind="stable"), image.shape[1] + 2, np.full(len(flat), -1, np.int32))
    score = 1 - pieces / _LEVELS / positive
    return float(score) if 0 < score < 1 - 1e-5 else 0.0


@kernel
def _levels(image: np.ndarray, thresholds: np.ndarray, out: np.ndarray) -> None:
    """How many thresholds each pixel is above."""
    for y in range(image.shape[0]):
        for x in range(image.shape[1]):
            value = image[y, x]
            if value > 0:
                level = max(min(int(value / thresholds[1]), _LEVELS), 1)
                while level < _LEVELS and value > thresholds[level]:
                    level += 1
                out[y + 1, x + 1] = level - (value <= thresholds[level - 1])


@kernel
def _pieces(levels: np.ndarray, order: np.ndarray, width: int, leaders: np.ndarray) -> int:
    """Summed over all levels. A pixel is a piece up to its level, less each join that it makes."""
    total = 0
    for at in range(len(order) - 1, -1, -1):
        pixel = order[at]
        if not levels[pixel]:
            break
        own, joins = pixel, 0
        leaders[pixel] = pixel
        for side in range(4):
            other = pixel + (1 if side < 2 else width) * (1 if side & 1 else -1)
            if leaders[other] >= 0:
                while leaders[other] != other:
                    leaders[other] = leaders[leaders[other]]
                    other = leaders[other]
                if other != own:
                    leaders[own], own, joins = other, other, joins + 1
        total += (1 - joins) * int(levels[pixel])
    return total
