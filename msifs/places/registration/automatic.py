"""From ion images and a photograph to the best pose, and whether it can be trusted."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from msifs.base import activity
from msifs.base.budget import Budget
from msifs.documents.photo import Photo
from msifs.places.registration import poses
from msifs.places.registration.poses import Pose
from msifs.places.registration.scenes import Ions, Stain
from msifs.places.systems import applied

_SIDES = 36, 100, 200  # cells, for the search, the verdict and the last fit
_SCALE_STEP = 1.14
_STAGES = 0.5, 2.0, 4.2, 8.5  # the image's side over the measured area's, where the scale is not known
_MOST_CELLS = 3_000_000
_LEAD, _SMALL_LEAD, _AGREEING, _LEAST_TILES = 1.5, 1.25, 0.5, 6


class Match(NamedTuple):
    matrix: np.ndarray  # from the system `global` to the image's pixels
    confident: bool
    verdict: str


def match(
    images: np.ndarray,
    measured: np.ndarray,
    pitch: tuple[float, float],
    photo: Photo,
    scale: float | None,
    budget: Budget,
) -> Match:
    """`scale` is the image's pixel in the units of `pitch`. If it leads nowhere, others are tried."""
    coarse, fine, finest = (Ions.of(images, measured, pitch, side) for side in _SIDES)
    search, finalists = poses.Search(coarse, budget), list[Pose]()

    def closer(ions: Ions, pose: Pose, rounds: int) -> Pose:
        step = np.sqrt(abs(np.linalg.det(pose.matrix))) * ions.step
        stain = Stain.of(photo, step, applied(pose.matrix, ions.corners()))
        return poses.fitted(ions, pose.matrix, stain, rounds, may_shear=True)

    with activity.Task(f"Registering {photo.path.name}", len(_STAGES)) as task:
        for steps in _scales(coarse, photo, scale):
            found = [pose for step in steps for pose in search.poses(Stain.of(photo, step))]
            found = [
                poses.fitted(coarse, *each[1:], 7, may_shear=False) for each in poses.distinct(found, coarse, 12, 2)
            ]
            finalists += [closer(fine, each, 8) for each in poses.distinct(found, coarse, 3, 2)]
            best, *rivals = poses.distinct(finalists, coarse, 2, 2)
            lead, (agreeing, tiles) = (
                best.score / max([1e-9, *(each.score for each in rivals)]),
                poses.agreement(fine, best),
            )
            task.advance()
            # A brain's mirror image scores nearly as well, but its parts each want another shift.
            is_clear = lead >= _LEAD or (
                lead >= _SMALL_LEAD and agreeing >= max(0.75 * tiles, 1.5 * poses.agreement(fine, rivals[0])[0])
            )
            if confident := is_clear and agreeing >= max(_AGREEING * tiles, _LEAST_TILES):
                break
    against = f"{lead:.1f} times as well as any other" if lead < 100 else "far better than any other"
    verdict = f"{agreeing} of {tiles} parts of the section agree with the best pose, which fits {against}"
    return Match(closer(finest, best, 12).matrix if confident else best.matrix, confident, verdict)


def _scales(ions: Ions, photo: Photo, scale: float | None) -> Iterator[np.ndarray]:
    """A cell's side in the image's pixels. The likelier and cheaper ones come first."""
    area, cells = float(np.prod(photo.levels[0], dtype=float)), float(ions.known.sum())
    if scale and cells / 8 < (covered := area * (scale / ions.step) ** 2) < _MOST_CELLS:
        yield ions.step / scale * (np.array([1, 0.92, 1.08]) if covered < _MOST_CELLS / 30 else np.ones(1))
    ratios = _STAGES[0] * _SCALE_STEP ** np.arange(100)
    for least, most in zip(_STAGES, _STAGES[1:], strict=False):
        yield np.sqrt(area / cells) / ratios[(ratios >= least) & (ratios < most)]
