"""`msifs.nearest_channel`."""

import warnings
from typing import Any

import numpy as np

from msifs.base.errors import MsifsWarning, OptionError
from msifs.base.windows import Window

_FAR_DA = 0.5


def nearest_channel(image: Any, mz: float) -> str:
    """The label of the channel nearest to an m/z in images/ions or images/peaks, for `image.sel(c=...)`."""
    mz, labels = Window.around(mz, None, 0).mz, np.asarray(image.coords["c"])
    try:
        masses = labels.astype(np.float64)
    except ValueError:
        raise OptionError(f"the channels have names, such as {str(labels[0])!r}, so choose one by its name") from None
    nearest = int(np.abs(masses - mz).argmin())
    if abs(masses[nearest] - mz) > _FAR_DA:
        warnings.warn(f"the channel nearest to m/z {mz:g} is {labels[nearest]}", MsifsWarning, stacklevel=2)
    return str(labels[nearest])
