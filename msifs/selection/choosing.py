"""Which of a source's spectra the options select. What is left out is said in the notes."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from msifs.base import limits
from msifs.base.errors import OptionError, SourceError
from msifs.base.notes import Notes
from msifs.base.options import Options
from msifs.readers.description import Description
from msifs.selection import islands, kinds
from msifs.selection.kinds import Kinds
from msifs.selection.named_regions import Regions, region_numbers


@dataclass(frozen=True)
class Chosen:
    description: Description  # with the planes that --repeats makes
    spectra: np.ndarray
    kinds: Kinds
    of_any_kind: np.ndarray  # a mask of the intact spectra that the options admit
    at_any_level: np.ndarray  # the same, whatever their MS level

    def within(self, inside: np.ndarray) -> "Chosen":
        masks = self.of_any_kind & inside, self.at_any_level & inside
        return Chosen(self.description, self.spectra[inside[self.spectra]], self.kinds, *masks)


def select(
    description: Description,
    options: Options,
    notes: Notes,
    undecodable: Callable[[], dict[int, str]],
    by_scans: bool,
    regions: Regions | None = None,
) -> Chosen:
    """`undecodable` finds the damage that only shows in reading. `by_scans` is for `kinds.settle`."""
    path = description.path
    if options.mobility and not description.has_mobility:
        raise OptionError(f"{path}: has no ion mobility, so --mobility does not apply")
    damaged = description.damaged | undecodable() if options.skip_damaged else description.damaged
    intact = ~np.isin(np.arange(len(description.x)), list(damaged))
    keep = (
        _near(description, notes) if options.region is None else _in_region(description, regions, options.region, notes)
    )
    if options.repeats != "planes":
        keep &= _in_section(description, options)
    keep &= kinds.asked_for(description, options)
    if not keep.any():
        raise OptionError(f"{path}: the options select no spectrum")
    at_any_level = keep & intact
    keep &= _at_level(
        description, options, at_any_level if options.skip_damaged and at_any_level.any() else keep, notes
    )
    found = kinds.settle(description, options, notes, np.flatnonzero(keep), by_scans)
    description, spectra = _repeats(description, options, found)
    if options.repeats == "planes":
        spectra = spectra[_in_section(description, options)[spectra]]

    if len(hit := spectra[~intact[spectra]]) and not options.skip_damaged:
        more = f" ({len(hit):,} of {len(spectra):,} spectra are damaged)" if len(hit) > 1 else ""
        advice = "; --skip-damaged serves the intact ones" if len(damaged) < len(keep) else ""
        raise SourceError(f"{path}: {damaged[hit[0]]}{more}{advice}")
    of_any_kind = keep & intact
    if len(hit):  # the rest of a sum would be a wrong value
        places = kinds.positions(description, spectra)
        spectra = spectra[~np.isin(places, places[~intact[spectra]])]
        if not len(spectra):
            raise SourceError(f"{path}: no spectrum is intact: {damaged[hit[0]]}")
    if damaged:
        notes.warn(f"damaged spectra are left out ({len(damaged):,}), first {damaged[min(damaged)]}")
    of_any_kind[np.setdiff1d(found.spectra, spectra, assume_unique=True)] = False
    kinds.note_alternation(found.traits, notes, spectra)
    return Chosen(description, spectra, found, of_any_kind, at_any_level)


def turns(places: np.ndarray) -> np.ndarray:
    """For each spectrum, how many came before it at its position."""
    order = np.argsort(places, kind="stable")
    found = np.empty(len(places), np.int64)
    found[order] = np.arange(len(places)) - np.searchsorted(places[order], places[order])
    return found


def _repeats(description: Description, options: Options, found: Kinds) -> tuple[Description, np.ndarray]:
    spectra = found.spectra
    if options.repeats in ("add", "mean"):
        return description, spectra
    places = kinds.positions(description, spectra)
    if options.repeats != "planes":
        return description, spectra[(turns(places) if options.repeats == "first" else turns(places[::-1])[::-1]) == 0]
    if not turns(places).any():
        return description, spectra
    every_turn = np.zeros(len(description.x), np.int64)
    for group in (spectra, *(each.spectra for each in found.transitions)):
        every_turn[group] = turns(kinds.positions(description, group))
    depth = np.zeros(len(every_turn), np.int64) if description.z is None else description.z
    planes, which = np.unique(np.column_stack([depth, every_turn]), axis=0, return_inverse=True)
    z, names = which.ravel(), description.plane_names
    labels = [
        ("" if description.z is None else f"{names[int(at)] if names else f'z = {at:g}'}, ") + f"repeat {number + 1:g}"
        for at, number in planes.tolist()
    ]
    return replace(description, z=z, plane_names=labels, z_spacing=None), spectra


def _near(description: Description, notes: Notes) -> np.ndarray:
    far = islands.strays(description)
    if not far.any() or np.abs([description.x[far], description.y[far]]).max() > limits.COORDINATE:
        return np.ones(len(far), bool)  # such a position is damage, and is refused by name
    first = np.flatnonzero(far)[0]
    notes.warn(
        f"{far.sum():,} spectra lie far from all others, first at x={description.x[first]}, y={description.y[first]}, "
        f"and are left out, as the image would be nearly empty (--region {islands.STRAYS} serves them)"
    )
    return ~far


def _in_section(description: Description, options: Options) -> np.ndarray:
    planes = np.unique(description.z) if description.z is not None and options.section is not None else np.zeros(1)
    if (options.section or 0) >= len(planes):
        raise OptionError(
            f"{description.path}: has the sections 0 to {len(planes) - 1}, and no section {options.section}"
        )
    if description.z is None or options.section is None:
        return np.ones(len(description.x), bool)
    return np.asarray(description.z == planes[options.section])


def _in_region(description: Description, regions: Regions | None, wanted: str | int, notes: Notes) -> np.ndarray:
    numbers = region_numbers(description, regions, wanted)
    assert regions is not None
    if len(numbers) == 1:
        notes.assume(f"only region number {numbers[0]}, named {regions.names[numbers[0]]!r}, is served")
    else:
        notes.assume(f"only the {len(numbers):,} regions of the class {wanted!r} are served")
    return regions.holding(numbers)


def _at_level(description: Description, options: Options, keep: np.ndarray, notes: Notes) -> np.ndarray:
    levels = np.ones(len(keep), np.int8) if description.ms_level is None else description.ms_level
    present = np.unique(levels[keep]).tolist()
    level = options.ms_level or present[0]
    if level not in present:
        raise OptionError(f"{description.path}: has no spectra of MS level {level}, only {present}")
    if others := int((levels[keep] != level).sum()):
        notes.assume(f"MS level {level} is served; {others:,} other spectra are not (see --ms-level)")
    elif level > 1 and not (options.ms_level or options.precursor):
        notes.assume(f"there are only spectra of MS level {level}, so these are served")
    return levels == level
