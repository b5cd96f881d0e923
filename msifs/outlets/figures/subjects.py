"""What a figure shows: ions, each with its words and its values in every dataset."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from msifs.base.errors import OptionError
from msifs.base.windows import Window
from msifs.ions.catalogue import Catalogue
from msifs.ions.ion import where_found
from msifs.tree.layout import Layout

_DIVISORS = {
    "tic": "total ion current",
    "rms": "root mean square",
    "median": "median",
    "stated-tic": "stated total ion current",
}
_MOST_IONS = 100


@dataclass(frozen=True)
class Channel:
    name: str
    caption: str
    quantity: str  # for the colour bar
    values: Mapping[str, np.ndarray]  # by dataset, for each row. A dataset that did not measure it is absent.
    windows: Mapping[str, Window] = field(default_factory=dict)  # likewise

    def where_found(self, dataset: str) -> str:
        return where_found(self.windows[dataset]) if dataset in self.windows else ""


def total_ion_current(layouts: Mapping[str, Layout]) -> Channel:
    return Channel("", "Total ion current", "intensity", {name: each.engine.tic() for name, each in layouts.items()})


def shown(layouts: Mapping[str, Layout], wanted: Any, ppm: Any, da: Any, mobility: Any, names: Any) -> list[Channel]:
    """`wanted` holds ions as `Dataset.ion` takes them. None is the total ion current."""
    if wanted is None:
        return [total_ion_current(layouts)]
    wanted = [wanted] if isinstance(wanted, str) or not np.iterable(wanted) else list(wanted)
    names = [""] * len(wanted) if names is None else [names] if isinstance(names, str) else list(names)
    if not 0 < len(wanted) <= _MOST_IONS:
        raise OptionError(f"a figure takes 1 to {_MOST_IONS} ions, not {len(wanted):,}")
    if len(names) != len(wanted):
        raise OptionError(f"there are {len(wanted)} ions, but {len(names)} names")
    found, why_not = {}, {}
    for key, layout in layouts.items():
        found[key] = measured = layout.ions.measure([_asked(layout.ions, one, ppm, da, mobility) for one in wanted])
        texts = map(layout.ions.finder.why_unmeasured, *measured)
        why_not[key] = [text and f"{layout.engine.description.path}: {text}" for text in texts]
    quantity, channels = quantity_of(layout.engine.options.given()), []
    for at, name in enumerate(names):
        own = {key: (windows[at], images[at]) for key, (windows, images) in found.items()}
        causes = {key: why_not[key][at] for key in own}
        if all(causes.values()):
            raise OptionError(next(iter(causes.values())))
        windows = {key: window for key, (window, _) in own.items() if not causes[key]}
        values = {key: own[key][1] for key in windows}
        first = next(iter(windows.values()))
        channels.append(Channel(str(name) or first.name, str(first), quantity, values, windows))
    return channels


def _asked(ions: Catalogue, what: Any, ppm: Any, da: Any, mobility: Any) -> Window:
    """In a figure, an m/z that is a target's stands for that target, with its name and what it states."""
    window = ions.asked(what, ppm, da, mobility)
    if window.name or not (name := ions.name_near(window.mz)):
        return window
    target = ions.asked(name, mobility=mobility)
    if ppm is None and da is None and getattr(target, "is_stated", True) and target.low <= window.mz <= target.high:
        return target
    return target if hasattr(target, "precursor") else replace(window, name=name, mobility=target.mobility)


def quantity_of(options: Mapping[str, Any]) -> str:
    """What values are, with these options given."""
    reference = options.get("normalize_to")
    divisor = (
        (reference if isinstance(reference, str) else f"m/z {reference:g}")
        if reference
        else _DIVISORS.get(options.get("normalize", ""))
    )
    return f"intensity / {divisor}" if divisor else "intensity"
