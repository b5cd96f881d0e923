"""What a reader knows without decoding a spectrum. Arrays have one entry per spectrum, in any order."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from msifs.base.errors import OptionError
from msifs.base.windows import Range
from msifs.documents.slide import Slide

# The constructor is public, and takes the fields by position in this order. New ones are keywords only.
_POSITIONAL = """self format path files x y points z plane_names timeline pixel_size corner profile law instrument ppm
shared_mz mz_range mobility_range has_mobility sliceable ms_level polarity isolation region slide fingerprint damaged
columns metadata warnings assumptions digitizer z_spacing region_names precursor product scan_range is_profile
precursor_details has_zero_channel single_precision model"""


class Digitizer(Protocol):
    """The m/z of each step in time of flight, which may differ from spectrum to spectrum."""

    def to_mz(self, spectra: np.ndarray, offsets: np.ndarray, steps: np.ndarray) -> np.ndarray: ...

    def steps_between(self, low: float, high: float) -> range:
        """Steps that cover this m/z range in every spectrum."""


@dataclass(kw_only=True)
class _Storage:
    fingerprint: str = ""  # in place of `files`, from a reader that has a file per spectrum and checks them itself
    typical_file: Path | None = None  # of such a reader, to tell how fast its storage is
    damaged: dict[int, str] = field(default_factory=dict)  # spectrum: what is wrong with it
    sliceable: bool = False  # the reader is a `SliceReader`


@dataclass(kw_only=True)
class _Places:
    z: np.ndarray | None = None  # any numbers: each distinct one is a plane
    plane_names: list[str] | None = None  # where planes are runs or repeats, indexed by z
    timeline: bool = False  # no positions: the selected spectra form one row, in the order of x
    pixel_size: tuple[float, float] | None = None  # µm
    z_spacing: float | None = None  # µm
    corner: tuple[float, float] | None = None  # µm on the target, of the outer corner of raster position (0, 0)
    region: np.ndarray | None = None
    region_names: dict[int, str] = field(default_factory=dict)  # of regions that are no areas of a slide
    slide: Slide | None = None


@dataclass(kw_only=True)
class _Points:
    profile: bool | None = None  # None where the file does not say
    shared_mz: np.ndarray | None = None  # where every spectrum has these very m/z values
    digitizer: Digitizer | None = None  # where each spectrum has a point for every step from 0 to `points`
    mz_range: Range | None = None  # as stated; it may be rounded
    has_mobility: bool = False  # the reader is a `MobilityReader`
    mobility_range: Range | None = None  # as stated
    names: list[str] | None = None  # of a list of peaks, one for each of `shared_mz`: they stand in for --targets
    has_zero_channel: bool = False  # `ZERO_CHANNEL` occurs
    single_precision: bool = False  # float32 holds every intensity
    stated_tic: np.ndarray | None = None  # the file's own total, perhaps of more points than it kept; NaN for none
    checks_totals: bool = False  # the reader itself refuses a spectrum that does not fit its stated total


@dataclass(kw_only=True)
class _Instrument:
    instrument: str = "an unknown instrument"  # its kind, for messages
    model: list[tuple[str, str, str]] = field(default_factory=list)  # PSI-MS accession, name and value
    law: str | None = None  # the mass axis that suits it
    ppm: float | None = None  # a window that suits its centroids


@dataclass(kw_only=True)
class _Kinds:
    ms_level: np.ndarray | None = None
    polarity: np.ndarray | None = None  # 1, -1, or 0 for unknown
    isolation: np.ndarray | None = None  # rows of (spectrum, lowest m/z, highest m/z)
    precursor: np.ndarray | None = None  # NaN for none; by default the middle of the spectrum's last isolation window
    precursor_details: Callable[[], dict[str, np.ndarray]] = dict  # "mz", "charge", "time" (s), "mobility"
    product: np.ndarray | None = None  # the m/z that the last analyzer let through; NaN for none
    scan_range: np.ndarray | None = None  # rows of the lowest and highest m/z that were scanned
    is_profile: np.ndarray | None = None  # 1, 0 or NaN, where the spectra differ in that


@dataclass(kw_only=True)
class _Remarks:
    columns: Callable[[], dict[str, np.ndarray]] = dict  # more for `obs`; NaN or None where missing
    metadata: Callable[[], dict[str, Any]] = dict  # for JSON; called when first wanted
    warnings: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)


@dataclass
class Description(_Storage, _Places, _Points, _Instrument, _Kinds, _Remarks):
    """These fields are needed, and those of the groups above may be added."""

    format: str
    path: Path
    files: list[Path]  # the spectra depend on these: when one changes, reads fail and caches are dropped
    x: np.ndarray  # raster numbers from any origin; y grows downwards
    y: np.ndarray
    points: np.ndarray  # at least as many as `read` returns


def _also_by_position(by_name: Callable[..., None]) -> Callable[..., None]:
    def construct(*values: Any, **named: Any) -> None:
        by_name(**signature.bind(*values, **named).arguments)

    rest = dict(inspect.signature(by_name).parameters)
    first = [rest.pop(name).replace(kind=inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in _POSITIONAL.split()]
    construct.__signature__ = signature = inspect.Signature([*first, *rest.values()])  # type: ignore[attr-defined]
    return construct


Description.__init__ = _also_by_position(Description.__init__)  # type: ignore[method-assign]


def shared_values(description: Description) -> np.ndarray | None:
    """The distinct values of `shared_mz` that are left after cleaning."""
    mz = description.shared_mz
    return None if mz is None else np.unique(mz[np.isfinite(mz) & (mz > 0)])


def require_mobility(description: Description) -> None:
    if not description.has_mobility:
        raise OptionError(f"{description.path}: has no ion mobility")


def bruker_model(name: object) -> list[tuple[str, str, str]]:
    """For `Description.model`."""
    return [("MS:1000122", "Bruker Daltonics instrument model", str(name))]
