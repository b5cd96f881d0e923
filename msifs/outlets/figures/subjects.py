"""What a figure shows: ions, each with its words and its values in every dataset."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any

import numpy as np

from msifs.base.errors import OptionError
from msifs.base.windows import Window
from msifs.ions.catalogue import Catalogue
from msifs.tree.layout import Layout

_DIVISORS = {"tic": "total ion current", "rms": "root mean square", "median": "median"}
_MOST_IONS = 100


@dataclass(frozen=True)
class Channel:
    name: str
    caption: str
    quantity: str  # for the colour bar
    values: Mapping[str, np.ndarray]  # by dataset, for each row. A dataset that did not measure it is absent.


def total_ion_current(layouts: Mapping[str, Layout]) -> Channel:
    return Channel("", "Total ion current", "intensity", {name: each.engine.tic() for name, each in layouts.items()})


def shown(layouts: Mapping[str, Layout], wanted: Any, ppm: Any, da: Any, mobility: Any, names: Any) -> list[Channel]:
    """`wanted` holds m/z values, or the names of targets. None is the total ion current."""
    if wanted is None:
        return [total_ion_current(layouts)]
    wanted = [wanted] if isinstance(wanted, str) or not np.iterable(wanted) else list(wanted)
    names = [""] * len(wanted) if names is None else [names] if isinstance(names, str) else list(names)
    if not 0 < len(wanted) <= _MOST_IONS:
        raise OptionError(f"a figure takes 1 to {_MOST_IONS} ions, not {len(wanted):,}")
    if len(names) != len(wanted):
        raise OptionError(f"there are {len(wanted)} ions, but {len(names)} names")
    engines = {name: each.engine for name, each in layouts.items()}
    # One window for all datasets, and the widest, so that none loses signal.
    windows = [
        max((window_for(one.ions, each, ppm, da, mobility) for one in layouts.values()), key=lambda one: one.tolerance)
        for each in wanted
    ]
    images = {name: engine.sums.images(windows) for name, engine in engines.items()}
    quantity = quantity_of(next(iter(engines.values())).options.given())
    channels = []
    for at, (window, name) in enumerate(zip(windows, names, strict=True)):
        causes = {key: one.ions.widths.unmeasured(window, images[key][at]) for key, one in layouts.items()}
        if not (values := {key: images[key][at] for key in engines if not causes[key]}):
            raise OptionError(next(f"{engines[key].description.path}: {cause}" for key, cause in causes.items()))
        channels.append(Channel(str(name) or window.name, str(window), quantity, values))
    return channels


def window_for(ions: Catalogue, wanted: Any, ppm: Any, da: Any, mobility: Any) -> Window:
    """A target lends its name, and its window unless another is asked for."""
    targets = ions.targets
    if isinstance(wanted, str):
        listed = [each for each in targets if each.name == wanted]
        if len(listed) != 1:
            alike = get_close_matches(wanted, {each.name for each in targets} - {wanted}, 1)
            hint = f"; did you mean {alike[0]!r}?" if alike else " (see --targets)"
            raise OptionError(f"{wanted!r} is neither an m/z nor the name of one target{hint}")
    else:
        mz = ions.widths.window(wanted, ppm, da).mz
        listed = [each for each in targets if each.low <= mz <= each.high]
    if len(listed) != 1:
        return ions.widths.window(wanted, ppm, da, mobility)
    (target,), asked = (
        listed,
        ions.widths.window(listed[0].mz if isinstance(wanted, str) else wanted, ppm, da, mobility),
    )
    window = target if ppm is None and da is None else replace(target.resized(asked), mz=asked.mz)
    return replace(window, mobility=asked.mobility or target.mobility)


def quantity_of(options: Mapping[str, Any]) -> str:
    """What values are, with these options given."""
    reference = options.get("normalize_to")
    divisor = f"m/z {reference:g}" if reference else _DIVISORS.get(options.get("normalize", ""))
    return f"intensity / {divisor}" if divisor else "intensity"
