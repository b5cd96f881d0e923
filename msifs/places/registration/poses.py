"""Finds poses, which take the system `global` to an image's pixels: a search of all, and a fit of the best.

A pose's score is the squared correlation, summed over all pairs of an ion's and a colour's detail. That is blind to
sign, and to which ion looks like which stain.
"""

from typing import NamedTuple

import numpy as np

from msifs.base.budget import Budget
from msifs.places.registration.scenes import Detail, Ions, Stain
from msifs.places.systems import applied

_ANGLES = 48
_TILES, _TILE_SEARCH, _AGREEING = 25, 5, 1.5  # their number, and cells
_STIFFNESS = 0.01  # against shear and stretch, which a section hardly has


class Pose(NamedTuple):
    score: float
    matrix: np.ndarray
    stain: Stain


class Search:
    """Every angle, both mirrors and every shift, at one scale after another."""

    def __init__(self, ions: Ions, budget: Budget) -> None:
        from scipy.ndimage import map_coordinates

        self._ions, self._budget = ions, budget
        cells = np.argwhere(ions.known)[:, ::-1] + 0.5
        middle = (cells.min(axis=0) + cells.max(axis=0)) / 2
        self._half = half = int(np.hypot(*(cells - middle).T).max()) + 1
        grid = np.indices((2 * half, 2 * half))[::-1].reshape(2, -1).T + 0.5
        self._turns, templates = [], []
        for angle in np.linspace(0, 2 * np.pi, _ANGLES, endpoint=False):
            for mirror in (1, -1):
                turn = np.array([[np.cos(angle), -np.sin(angle), 0], [np.sin(angle), np.cos(angle), 0], [0, 0, 1]])
                turn[:, 0] *= mirror
                turn[:2, 2] = half - turn[:2, :2] @ middle
                places = applied(np.linalg.inv(turn), grid).T[::-1] - 0.5
                templates.append([map_coordinates(each, places, order=1).reshape(2 * half, -1) for each in ions.detail])
                self._turns.append(turn)
        self._templates = np.array(templates, np.float32)

    def poses(self, stain: Stain) -> list[Pose]:
        """The two best for each turn, as a slide may have sections that are alike. The stain has the ions' scale."""
        from scipy import fft

        half, (height, width) = self._half, stain.values.shape[1:]
        shape = [fft.next_fast_len(max(side + half, 2 * half), real=True) for side in (height, width)]
        spectra = fft.rfft2(Detail.of(stain.values, np.ones((height, width), bool)).values, shape)
        lines, columns = (np.arange(side) - half for side in (height, width))  # the middle stays on the image

        def best_of(turn: int) -> list[Pose]:
            # Along x first, while only the template's own lines are filled.
            template = fft.fft(fft.rfft(self._templates[turn], shape[1]), shape[0], axis=-2).conj()
            scores = np.zeros((height, shape[1]), np.float32)
            for own in template:
                each = fft.irfft(fft.ifft(spectra * own, axis=-2, overwrite_x=True)[:, lines], shape[1])
                scores += np.einsum("cyx,cyx->yx", each, each)
            scores, found = scores[:, columns], []
            for _ in range(2):
                y, x = np.unravel_index(scores.argmax(), scores.shape)
                shifted = np.array([[1, 0, columns[x]], [0, 1, lines[y]], [0, 0, 1]]) @ self._turns[turn]
                found.append(Pose(float(scores[y, x]), stain.to_image @ shifted / [*[self._ions.step] * 2, 1], stain))
                scores[max(y - 4, 0) : y + 5, max(x - 4, 0) : x + 5] = 0
            return found

        return [pose for found in self._budget.map(best_of, range(len(self._turns))) for pose in found]


def distinct(poses: list[Pose], ions: Ions, count: int, cells: float) -> list[Pose]:
    """The best, each so many cells from every better one."""
    kept: list[Pose] = []
    corners = ions.corners()
    corners = (corners + corners.mean(axis=0)) / 2
    for pose in sorted(poses, key=lambda each: -each.score):
        moves = (applied(np.linalg.solve(each.matrix, pose.matrix), corners) - corners for each in kept)
        if all(np.hypot(*each.T).mean() > cells * ions.step for each in moves):
            kept.append(pose)
            if len(kept) == count:
                break
    return kept


def fitted(ions: Ions, matrix: np.ndarray, stain: Stain, rounds: int, may_shear: bool) -> Pose:
    """By Gauss-Newton, with the map from colours to ions fitted anew in each step."""
    y, x = np.indices(ions.known.shape) + 0.5
    middle, radius = np.array([x[ions.known].mean(), y[ions.known].mean()]), max(ions.known.shape) / 2
    x, y, best = (x - middle[0]) / radius, (y - middle[1]) / radius, Pose(-1.0, matrix, stain)
    for left in range(rounds, -1, -1):
        detail, known = stain.under(ions, matrix)
        own, others = ions.detail[:, known], detail.values[:, known]
        if (score := float(((own @ others.T / ions.known.sum()) ** 2).sum())) > best.score or may_shear:
            best = Pose(score, matrix, stain)
        if not left or known.sum() < 30 or min(known.shape) < 3:
            break
        expected = _as_ions(ions, detail, known)
        dy, dx = (each[:, known] for each in np.gradient(expected, axis=(1, 2)))
        u, v = x[known], y[known]
        slopes = np.reshape([dx, dy, dx * u + dy * v, dy * u - dx * v, dx * u - dy * v, dx * v + dy * u], (6, -1))
        gram = slopes @ slopes.T
        gram += np.diag([1e-4] * 4 + [_STIFFNESS if may_shear else 1e6] * 2) * (gram.trace() / 6 + 1e-9)
        # Noise flattens the steps that the slopes ask for.
        steps = 1.5 * np.linalg.solve(gram, slopes @ (own - expected[:, known]).ravel())
        steps /= max(1.0, np.abs(steps).max())
        grow, turn, stretch, shear = steps[2:] / radius
        change = np.array([[1 + grow + stretch, shear - turn, 0], [shear + turn, 1 + grow - stretch, 0], [0, 0, 1]])
        change[:2, 2] = (middle + steps[:2] - change[:2, :2] @ middle) * ions.step
        matrix = matrix @ change
        if np.abs(steps).max() < 0.01:
            break
    return best


def agreement(ions: Ions, pose: Pose) -> tuple[int, int]:
    """How many tiles find the pose's own shift best, each by itself, and how many have detail to go by."""
    detail, known = pose.stain.under(ions, pose.matrix)
    side, reach = max(np.sqrt(known.sum() / _TILES), 6), _TILE_SEARCH
    y, x = np.nonzero(known)
    if not len(y):
        return 0, 0
    tiles = np.unique(np.column_stack([(y - y.min()) // side, (x - x.min()) // side]), axis=0, return_inverse=True)[
        1
    ].ravel()
    expected = np.pad(_as_ions(ions, detail, known), [(0, 0), (reach, reach), (reach, reach)])
    shifts, own, scores = np.indices((2 * reach + 1,) * 2).reshape(2, -1).T, ions.detail[:, y, x], []
    for down, right in shifts:
        moved = expected[:, y + down, x + right]
        norms = np.sqrt(np.bincount(tiles, (moved**2).sum(axis=0)) + 1e-9)
        scores.append(np.bincount(tiles, (own * moved).sum(axis=0)) / norms)
    sizes = np.bincount(tiles)
    strengths = np.bincount(tiles, detail.strength[y, x]) / sizes
    counts = (sizes > 0.4 * side**2) & (strengths > 0.1 * np.quantile(strengths, 0.75))
    agrees = np.hypot(*(shifts[np.argmax(scores, axis=0)] - reach).T) <= _AGREEING
    return int((agrees & counts).sum()), int(counts.sum())


def _as_ions(ions: Ions, detail: Detail, known: np.ndarray) -> np.ndarray:
    """The ions' detail, as far as the colours foretell it."""
    own, others = ions.detail[:, known], detail.values[:, known]
    gram = others @ others.T
    weights = np.linalg.solve(gram + (1e-3 * gram.trace() + 1e-9) * np.eye(len(gram)), others @ own.T)
    return np.einsum("ci,cyx->iyx", weights, detail.values)
