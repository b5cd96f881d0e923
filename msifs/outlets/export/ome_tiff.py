"""The peaks' images as one OME-TIFF, with a named channel for each."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from msifs.base import activity
from msifs.ions.catalogue import Catalogue
from msifs.ions.columns import window_labels
from msifs.tree.encoders import tiff_tags

_CLASSIC_BYTES = 2**32 - 2**26


def write(ions: Catalogue, path: Path) -> None:
    import tifffile

    engine, windows = ions.engine, ions.required()
    pixels, dtype = engine.pixels, engine.dtype
    shape = len(windows) * math.prod(pixels.shape[:-2]), *pixels.shape[-2:]

    def planes() -> Iterator[np.ndarray]:
        for slab in engine.sums.slabs(windows):
            for values in slab:
                yield from pixels.image(values).reshape(-1, *shape[1:])
                task.advance()

    tags = tiff_tags(engine, window_labels(windows), with_warnings=True)
    is_big = math.prod(shape) * dtype.itemsize > _CLASSIC_BYTES
    with activity.Task("Writing the images", len(windows)) as task:
        tifffile.imwrite(path, planes(), shape=shape, dtype=dtype, bigtiff=is_big, **tags)
