"""Cached values that depend on options. Keys hold every option, so that none can be forgotten."""

from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

from msifs.base import cache
from msifs.base.budget import once
from msifs.base.options import OF_SPEED, Options

# Groups of inputs that a costly value may do `without`. The property test of warm against cold checks each such claim.
CHOICE_OF_IONS = "targets", "adduct", "snap", "ppm", "peaks", "snr", "min_frequency", "charge"
SCALING = "normalize", "normalize_to", "reference", "dtype"
BINS = "axis", "bin_width", "reference_mz", "bins", "method", "mz_range", "edges"
RECALIBRATION = "align", "lock_mass", "warp"
PROFILES = "smooth", "baseline", "baseline_width"
_NO_VALUE: tuple[str, ...] = *OF_SPEED, "table", "pixel_size", "z_spacing"
_NO_VALUE += "roi", "roi_units", "regions", "optical", "tissue", "sheet"  # an entry is of the pixels they select


class Scope:
    def __init__(self, entry: cache.Entry, inputs: Mapping[str, Any]) -> None:
        """An input may be a function, which is called when a key is first needed."""
        self._entry, self._inputs = entry, inputs

    @classmethod
    def of(cls, entry: cache.Entry, options: Options) -> "Scope":
        return cls(entry, asdict(options)).without(*_NO_VALUE)

    def plus(self, **inputs: Any) -> "Scope":
        return Scope(self._entry, {**self._inputs, **inputs})

    def without(self, *names: str) -> "Scope":
        return Scope(self._entry, {name: value for name, value in self._inputs.items() if name not in names})

    @once
    def key(self) -> str:
        values = [each() if callable(each) else each for each in self._inputs.values()]
        return cache.digest(self._entry.path.name, list(self._inputs), *values)

    def arrays(self, name: str, build: Callable[[], cache.Arrays]) -> cache.Arrays:
        return self._entry.arrays(f"{name}-{self.key}", build)

    def load(self, name: str) -> cache.Arrays | None:
        return self._entry.load(f"{name}-{self.key}")

    def save(self, name: str, arrays: cache.Arrays) -> bool:
        return self._entry.save(f"{name}-{self.key}", arrays)
