"""A window of measured m/z, as ion images and the channels of images/peaks have it."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from msifs.base.errors import OptionError
from msifs.base.options import checked_range

Range = tuple[float, float]


@dataclass(frozen=True)
class Window:
    mz: float
    tolerance: float  # Da to either side, both ends included
    name: str = ""
    mobility: tuple[float, float] | None = None
    bounds: tuple[float, float] | None = None  # in place of the tolerance, where they lie unevenly about the m/z
    in_da: bool = field(default=False, compare=False)  # as it was asked for
    unmeasured: bool = False  # the dataset cannot have it, as with the other polarity, so its sums are NaN

    @classmethod
    def around(cls, mz: float, ppm: Any, da: float | None, mobility: Any = None) -> "Window":
        if (ppm is None) == (da is None):
            raise OptionError("give the tolerance either in ppm or in Da")
        try:
            mz = float(mz)
            amount = float(da if ppm is None else ppm)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            raise OptionError("an m/z and its tolerance are single numbers") from None
        tolerance = amount if ppm is None else mz * amount * 1e-6
        if not 0 < mz < math.inf:
            raise OptionError(f"an m/z must be a number above 0, not {mz}")
        if not 0 <= tolerance < math.inf:
            raise OptionError(f"a tolerance must be a number of 0 or more, not {amount}")
        return cls(
            mz, tolerance, "", None if mobility is None else checked_range("mobility", mobility), in_da=ppm is None
        )

    def resized(self, like: "Window") -> "Window":
        """Another width, and all else as it is: the name, the mobility range, and a transition's precursor."""
        return replace(self, tolerance=like.tolerance, bounds=None, in_da=like.in_da)

    def __str__(self) -> str:
        """What is summed, in the user's words."""
        ppm = self.tolerance / max(self.mz, 1e-300) * 1e6
        width = f"{self.tolerance:.3g} Da" if ppm >= 999.5 or self.in_da else f"{ppm:.3g} ppm"
        return f"m/z {self.mz:.4f} ± {width}{self.gate_in_words}"

    @property
    def gate_in_words(self) -> str:
        return ", 1/K0 {:.3f} to {:.3f}".format(*self.mobility) if self.mobility else ""

    @property
    def low(self) -> float:
        return self.bounds[0] if self.bounds else self.mz - self.tolerance

    @property
    def high(self) -> float:
        return self.bounds[1] if self.bounds else self.mz + self.tolerance


class JointIon(NamedTuple):
    """One ion in one or more datasets."""

    window: Window
    own: dict[str, Window]  # in each dataset that measured it, as their calibrations differ a little
    polarity: str = ""
    ms_level: int = 1
    precursor: float | None = None
