"""`msifs.nearest_channel`."""

from typing import Any

import numpy as np

from msifs.base.errors import OptionError, warn
from msifs.base.windows import Window
from msifs.ions.asking import target_of
from msifs.ions.ion import Ion

_FAR_DA = 0.5


def nearest_channel(image: Any, mz: Any) -> str:
    """The label of the channel nearest to an ion in images/ions or images/peaks, for `image.sel(c=...)`."""
    labels = np.asarray(image.coords["c"])
    if isinstance(name := mz.name if isinstance(mz, Ion) else mz, str) and name in labels.tolist():
        return name
    if isinstance(mz, Ion):
        mz = mz.mz if np.isnan(mz.measured_mz) else mz.measured_mz
    mz = Window.around(target_of(mz, []).mz if isinstance(mz, str) else mz, None, 0).mz
    try:
        masses = labels.astype(np.float64)
    except ValueError:
        raise OptionError(f"the channels have names, such as {str(labels[0])!r}, so choose one by its name") from None
    nearest = int(np.abs(masses - mz).argmin())
    if abs(masses[nearest] - mz) > _FAR_DA:
        warn(f"the channel nearest to m/z {mz:g} is {labels[nearest]}")
    return str(labels[nearest])
