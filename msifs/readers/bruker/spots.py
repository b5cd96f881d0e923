"""Spot names to positions, and stage positions to the pixel pitch."""

import re
from typing import NamedTuple

import numpy as np

from msifs.readers import lattice
from msifs.readers.description import Description

_PLAIN_STEP = 5  # a smaller one may be every other spot of a plate


class Spot(NamedTuple):
    x: int
    y: int
    region: int = 0
    on_plate: bool = False


def parse(name: str) -> Spot | None:
    """R00X012Y034 on a raster, or A18 on a plate."""
    if match := re.fullmatch(r"(?:R(\d{1,9}))?X(\d{1,12})Y(\d{1,12})", name.strip(), re.I):
        return Spot(int(match[2]), int(match[3]), int(match[1] or 0))
    if match := re.fullmatch(r"([A-Z]?)([A-Z]):?(\d{1,3})", name.strip().upper()):
        row = (26 * (ord(match[1]) - 64) if match[1] else 0) + ord(match[2]) - 65
        return Spot(int(match[3]) - 1, row, on_plate=True)
    return None


def fitted_pitch(
    x: np.ndarray, y: np.ndarray, stage_x: np.ndarray, stage_y: np.ndarray, slack: float = 0.25
) -> tuple[float, float] | None:
    """How far the stage moves per raster step, if it moves evenly. One row or column gives square pixels."""
    known = (np.abs(stage_x) < 1e9) & (np.abs(stage_y) < 1e9)
    if known.sum() < 2:
        return None
    raster, stage = np.column_stack([x, y])[known] * 1.0, np.column_stack([stage_x, stage_y])[known]
    raster, stage = raster - raster.mean(axis=0), stage - stage.mean(axis=0)
    moved = raster.any(axis=0)
    steps, _, rank, _ = np.linalg.lstsq(raster[:, moved], stage, rcond=None)
    pitch = np.hypot(*steps.T).round(2)
    if not 0 < rank == moved.sum() or pitch.min() <= 0:
        return None
    if np.abs(raster[:, moved] @ steps - stage).max() > slack * pitch.min():
        return None
    return float(pitch[0]), float(pitch[-1])


def settle_pitch(description: Description, measured: tuple[float, float] | None) -> None:
    """The measured pitch, checked against the raster of the .mis, which also stands in for it."""
    slide, region = description.slide, description.region
    if slide is None and not description.damaged and (step := _close_gaps(description)) and measured:
        measured = round(measured[0] * step[0], 2), round(measured[1] * step[1], 2)
    planned = slide.pitches(region) if slide and region is not None else set()
    description.pixel_size = measured
    if len(planned) > 1:
        description.warnings.append(
            "the areas have different raster steps, so no one pixel size is right for all (see --region)"
        )
    elif planned and measured is None:
        description.pixel_size = planned.pop()
    elif planned and measured and not np.allclose(measured, raster := planned.pop(), rtol=0.01):
        description.warnings.append(
            f"the pixel size is {measured} µm, but the .mis file states {raster} (see --pixel-size)"
        )


def _close_gaps(description: Description) -> tuple[float, float] | None:
    """Where raster numbers go in steps, makes each step a pixel."""
    fitted = lattice.fit(description.x, description.y)
    if fitted is None or min(fitted.step) < _PLAIN_STEP:
        return None
    description.x, description.y = fitted.x, fitted.y
    description.assumptions.append(f"the raster numbers go in steps of {fitted.step[0]:g}, and each step is a pixel")
    return fitted.step
