"""--roi: of the selected spectra, those within a file's polygons or mask."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from msifs.base.errors import OptionError
from msifs.base.notes import Notes
from msifs.base.options import Options
from msifs.documents import region_files
from msifs.selection.choosing import Chosen
from msifs.selection.pixels import Pixels


def restricted(selection: Chosen, whole: Chosen, options: Options, notes: Notes) -> Chosen:
    """The file's coordinates are those of the `whole` dataset, before options cut anything from it."""
    import shapely

    description, path = whole.description, Path(options.roi)
    pixels, size = Pixels(description, whole.spectra), options.pixel_size or description.pixel_size
    x, y = description.x - pixels.origin[0], description.y - pixels.origin[1]
    if region_files.is_geojson(path):
        outline, others = region_files.read_outline(path)
        if others:
            notes.warn(f"{others:,} points or lines in {path.name} enclose nothing, and are not used")
        in_pixels = options.roi_units == "pixels" or size is None
        scale, unit = ((1.0, 1.0), "pixels") if in_pixels or size is None else (size, "µm")
        chosen = pixels.inside(outline, scale)
        by_position = shapely.intersects_xy(outline, (x + 0.5) * scale[0], (y + 0.5) * scale[1])
        how = f"polygons, taken to be in {unit}" + ("" if in_pixels else " (--roi-units pixels suits QuPath's)")
        left, top, right, bottom = outline.bounds
        how_empty = (
            f"{how} they reach from x={left:g}, y={top:g} to x={right:g}, y={bottom:g}, and the image from 0 to "
            f"x={pixels.shape[-1] * scale[0]:g}, y={pixels.shape[-2] * scale[1]:g}"
        ).replace("polygons, taken", "taken")
    else:
        mask, how, how_empty = region_files.read_mask(path), "mask", "it is black on all of them"
        chosen, (height, width) = pixels.masked(mask, str(path)), mask.shape[-2:]
        on_mask = (mask.ndim == 2) & (x >= 0) & (x < width) & (y >= 0) & (y < height)
        by_position = on_mask & mask.reshape(-1, height, width)[0, y * on_mask, x * on_mask]
    inside = np.zeros(len(description.x), bool)
    if description.timeline:
        inside[pixels.members(np.flatnonzero(chosen))[0]] = True
    else:
        # Spectra of another kind may lie where the whole dataset has no pixel.
        rows = pixels.rows_of(description, np.arange(len(inside)))
        inside = np.where(rows >= 0, chosen[rows], by_position)
    if not inside[selection.spectra].any():
        raise OptionError(f"{path}: holds no measured pixel of {description.path.name}: {how_empty}")
    notes.assume(f"only the pixels in {path.name} are served: {chosen.sum():,} of {len(chosen):,} lie in its {how}")
    return replace(
        selection,
        spectra=selection.spectra[inside[selection.spectra]],
        of_any_kind=selection.of_any_kind & inside,
        at_any_level=selection.at_any_level & inside,
    )
