"""Where the photograph of a Bruker run lies, going by its teach points."""

import numpy as np

from msifs.base.errors import OptionError
from msifs.documents.photo import Photo
from msifs.documents.registrations import Optical
from msifs.documents.slide import Unaligned
from msifs.places.systems import Systems
from msifs.selection import islands
from msifs.selection.served import Extent


def photo_to_grid(extent: Extent) -> np.ndarray:
    """Of (x, y). Raises `Unaligned`."""
    description = extent.description
    if description.slide is None or description.region is None:
        raise Unaligned("it has no photograph of its own")
    placed = np.setdiff1d(np.arange(len(description.x)), list(description.damaged))
    placed = placed[~islands.strays(description)[placed]]
    matrix = description.slide.align(description.x[placed], description.y[placed], description.region[placed])
    matrix[:2, 2] += 0.5 - np.array(extent.pixels.origin)
    return matrix


def taught(whole: Extent) -> Optical:
    """For regions that were drawn on that photograph."""
    description, (height, width) = whole.description, whole.pixels.shape[-2:]
    try:
        matrix = Systems(whole).from_grid("whole") @ photo_to_grid(whole)
        if not (photo := description.slide and description.slide.photo):
            raise Unaligned("its photograph is missing")
    except Unaligned as reason:
        raise OptionError(f"{description.path}: --roi-units optical needs --optical, as {reason}") from None
    size, pitch = Photo(photo).levels[0][::-1], description.pixel_size or (1.0, 1.0)
    return Optical(photo, size, matrix, True, "its teach points hold", description.path.name, (width, height), pitch)
