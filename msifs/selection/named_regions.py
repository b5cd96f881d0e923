"""The regions of a dataset: its own, or those of --regions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from msifs.base.errors import OptionError
from msifs.base.facts import some
from msifs.base.text import folded
from msifs.readers.description import Description


@dataclass(frozen=True)
class Regions:
    of_spectra: np.ndarray  # each one's number, or -1
    names: Mapping[int, str]
    classes: Mapping[int, str] = field(default_factory=dict)
    members: Mapping[int, np.ndarray] | None = None  # each region's spectra, where regions overlap
    outline: Callable[[int], Any] | None = None  # in the system `whole`, for those of a file

    @classmethod
    def of(cls, description: Description) -> "Regions | None":
        if description.region is None:
            return None
        areas = description.slide.areas if description.slide else []
        named = {number: area.name for number, area in enumerate(areas)} | description.region_names
        numbers = np.unique(description.region[description.region >= 0]).tolist()
        return cls(description.region, {number: named.get(number, str(number)) for number in numbers})

    def find(self, wanted: str | int) -> list[int]:
        """By name, by class, or by number. A name that is a class too stands for that whole class."""
        text = str(wanted).strip()
        by_number = [number for number in self.names if text.isdecimal() and number == int(text)]
        by_name = [number for number, name in self.names.items() if name == wanted]
        by_name = by_name or [number for number, name in self.names.items() if folded(name) == folded(text)]
        by_class = [number for number, name in self.classes.items() if folded(text) in _kinds(name)]
        if self.outline and all(name.isdecimal() for name in self.names.values()):  # the values of a label image
            return by_name
        return by_number if isinstance(wanted, int) else sorted({*by_name, *by_class}) or by_number

    def holding(self, numbers: list[int]) -> np.ndarray:
        """A mask of the spectra."""
        found = np.isin(self.of_spectra, numbers)
        for number in numbers if self.members else ():
            found[self.members[number]] = True  # type: ignore[index]
        return found

    def of_each(self, texts: Mapping[int, str], numbers: np.ndarray) -> np.ndarray:
        """Its names or classes for many numbers, with None where there is none."""
        distinct, which = np.unique(numbers, return_inverse=True)
        return np.array([texts.get(each) for each in distinct.tolist()], object)[which]


def _kinds(name: str) -> tuple[str, str]:
    """In QuPath, "Stroma: Positive" is a kind of "Stroma"."""
    return folded(name), folded(name).partition(":")[0]


def region_numbers(description: Description, regions: Regions | None, wanted: str | int) -> list[int]:
    if regions is None:
        raise OptionError(f"{description.path}: has no regions, so none can be chosen; --regions FILE names some")
    found = regions.find(wanted)
    if not found or (len(found) > 1 and not regions.classes):
        listed = some([f"{number} ({name})" for number, name in regions.names.items()])
        listed += f", in the classes {some(sorted(set(regions.classes.values())))}" * bool(regions.classes)
        text = f"has {'several' if found else 'no'} regions {str(wanted).strip()!r}; it has {listed}"
        raise OptionError(f"{description.path}: {text}")
    return found
