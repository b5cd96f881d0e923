"""From what a user gives, be it an m/z, a target's name, a formula or an `Ion`, to an ion that is still to be found."""

import re
from collections.abc import Sequence
from dataclasses import replace
from difflib import get_close_matches
from numbers import Real
from typing import Any

from msifs.base.errors import OptionError
from msifs.base.options import checked_range
from msifs.base.windows import Window
from msifs.documents.formulas import species
from msifs.documents.target_lists import Target
from msifs.engine import Engine
from msifs.ions.ion import Ion, IonWindow, window_of
from msifs.readers.protocol import SAME_MZ, ZERO_CHANNEL

_TRANSITION = re.compile(r"[\d.]+ > [\d.]+")


def target_of(text: str, listed: Sequence[Target]) -> Target:
    """By name, or else as a number or a formula."""
    named = {each for each in listed if each.name == text} or {each for each in listed if text in _other_names(each)}
    if len(named) == 1:
        return named.pop()
    if named:
        masses = ", ".join(sorted(f"{each.mz:.4f} {each.adduct}".strip() for each in named))
        raise OptionError(f"{text!r} is the name of several targets, at m/z {masses}; give the m/z of one")
    if re.fullmatch(r"[+-]?\d*\.?\d+\.?([eE][+-]?\d+)?", text.strip(), re.A):
        return Target(float(text.strip().rstrip(".")))
    alike = get_close_matches(text, {each.name for each in listed}, 1)
    try:
        if found := species(text):
            name = f"{found.formula} {found.adduct}"
            return Target(found.mz, name, formula=found.formula, adduct=found.adduct, polarity=found.polarity)
    except OptionError:
        if not alike:
            raise
    hint = f"; did you mean {alike[0]!r}?" if alike else ' (see --targets) or a formula like "C42H82NO8P [M+H]+"'
    raise OptionError(f"{text!r} is no m/z value, and not the name of one target{hint}")


def _other_names(target: Target) -> list[str]:
    """Of a row of isomers, as in "PC 34:1; PE 37:1", each will do, with or without the adduct."""
    whole = target.name.removesuffix(f" {target.adduct}")
    names = [whole, *whole.split("; ")]
    return [*names, *(f"{name} {target.adduct}" for name in names)] if whole else []


def asked(
    engine: Engine, listed: Sequence[Target], what: Any, ppm: Any = None, da: Any = None, mobility: Any = None
) -> Window:
    transitions = {each.name: each for each in engine.transitions.channels}
    if isinstance(what, Window):  # asked for already
        window = what
    elif isinstance(what, Ion):
        own = window_of(what)
        window = _in(engine, own.as_asked()) if isinstance(own, IonWindow) else asked(engine, listed, own.name)
    elif isinstance(what, str):
        window = transitions.get(what) or of_target(engine, target_of(what, listed))
    else:
        window = of_target(engine, Target(what))
    if ppm is not None or da is not None:
        window = window.resized(Window.around(window.mz, ppm, da))
    return window if mobility is None else replace(window, mobility=checked_range("mobility", mobility))


def of_target(engine: Engine, target: Target) -> Window:
    channels, options = engine.transitions.channels, engine.options
    for each in channels if target.name or target.precursor else ():
        is_same = abs(each.precursor - (target.precursor or 0)) <= SAME_MZ and abs(each.mz - target.mz) <= SAME_MZ
        if each.name == target.name or is_same:
            return replace(each, name=target.name or each.name)
    own = None if options.snap else target.window
    is_channel = engine.description.has_zero_channel and isinstance(target.mz, Real) and target.mz == 0
    window = own or Window.around(
        ZERO_CHANNEL if is_channel else target.mz, options.ppm or engine.measured.table_ppm, None
    )
    known = {name: getattr(target, name) for name in ("name", "mobility", "formula", "adduct", "polarity", "fdr")}
    ion = IonWindow(**vars(window) | known, is_stated=bool(own or options.ppm))
    # Another transition may have the same product, and its counts are not this one's.
    is_missing = bool(channels and (target.precursor or _TRANSITION.fullmatch(target.name)))
    return replace(ion, unmeasured=True) if is_missing else _in(engine, ion)


def _in(engine: Engine, ion: IonWindow) -> IonWindow:
    polarity = ion.polarity and engine.selection.polarity()
    return replace(ion, unmeasured=bool(polarity and ion.polarity not in polarity))
