"""The options of `msifs.open` and of the commands, defined once. Imports nothing heavy, for `--help`."""

import math
import os
import re
import shlex
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields
from numbers import Integral, Real
from typing import Any

from msifs.base import limits
from msifs.base.errors import OptionError
from msifs.base.text import printable, readable
from msifs.base.version import __version__

_LAWS = ("constant", "linear-tof", "reflector-tof", "orbitrap", "fticr")
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12, "ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}
_JOINTS = {"pixel_size": "x", "scan_range": "-"}
_LEAST_MEMORY = 32 * 10**6
FILES = "targets", "roi", "regions", "optical", "sheet"
OF_SPEED = "memory", "index", "scheduler"  # they change no result


def _option(default: Any, kind: Any, text: str, metavar: str | None = None) -> Any:
    """`kind` is a type, a tuple of choices, "range" (two ascending numbers), "ion", "ions" or "texts"."""
    return field(default=default, metadata={"kind": kind, "help": text, "metavar": metavar})


@dataclass(frozen=True)
class Options:
    axis: str | None = _option(None, _LAWS, "How bin width grows with m/z. Default: by instrument.")
    bin_width: float | None = _option(None, float, "Bin width at the reference m/z. Default: 0.005.", "DA")
    reference_mz: float | None = _option(None, float, "The m/z at which --bin-width holds. Default: 1000.", "MZ")
    bins: int | None = _option(None, int, "Number of bins, in place of --bin-width.", "N")
    mz_range: tuple[float, float] | None = _option(
        None, "range", "The m/z range that the bins cover. Default: all of the data."
    )
    method: str | None = _option(
        None,
        ("nearest", "conservative"),
        "Each point into one bin, or shared among those it overlaps. Default: nearest for centroids only.",
    )
    treat_as: str | None = _option(
        None, ("centroid", "profile"), "Lists of peaks, or whole curves. Default: what the spectra look like."
    )
    align: bool = _option(False, bool, "Correct each spectrum's m/z drift against peaks that the spectra share.")
    lock_mass: Any = _option(None, "ions", "Correct m/z values against this known ion. May be repeated.", "MZ")
    warp: bool = _option(False, bool, "Let --align or --lock-mass correct an error that changes along m/z.")
    smooth: int | None = _option(None, int, "Smooth profiles over N points to either side (Savitzky-Golay).", "N")
    baseline: str | None = _option(
        None, ("auto", "snip"), "Subtract each profile's baseline: auto leaves true sums, and snip is MALDIquant's."
    )
    baseline_width: int | None = _option(None, int, "The half-width of snip, in points. Default: 100.", "N")
    normalize: str = _option(
        "none",
        ("none", "tic", "rms", "median", "stated-tic"),
        "Divide each spectrum by its total, root mean square, median, or its total as the file states. Default: none.",
    )
    normalize_to: Any = _option(None, "ion", "Divide each spectrum by this ion's signal.", "MZ")
    threshold: float | None = _option(None, float, "Leave out points of lower intensity.", "INTENSITY")
    dtype: str = _option("float32", ("float32", "float64"), "Type of the values. Default: float32.")
    pixel_size: Any = _option(None, str, "The distance between pixels in µm: 20, or 20x30 for x and y.", "UM")
    z_spacing: float | None = _option(None, float, "Distance between sections in µm.", "UM")
    roi: Any = _option(
        None, str, "Serve the pixels in a file's regions: GeoJSON, ImageJ, a spot list or a mask.", "FILE"
    )
    regions: Any = _option(None, str, "Name the regions by such a file, for --region and the tables.", "FILE")
    roi_units: str | None = _option(
        None,
        ("global", "pixels", "optical"),
        "What files of regions are in: µm, the dataset's pixels, or those of --optical. Default: by the file.",
    )
    optical: Any = _option(
        None, str, "A stained image: what `msifs register` saved, the image itself, or Space Ranger's folder.", "FILE"
    )
    tissue: bool = _option(False, bool, "Serve only the pixels on the tissue, and not the matrix beside it.")
    sheet: Any = _option(
        None, str, "A study's samples (CSV, TSV or xlsx): a row for each, with its dataset and group.", "FILE"
    )
    section: int | None = _option(None, int, "Serve one plane of 3D data, counted from 0.", "N")
    region: str | int | None = _option(None, str, "Serve one region, by name or number.", "NAME")
    mobility: tuple[float, float] | None = _option(
        None, "range", "Keep this range of ion mobility, in 1/K0. Default: all, summed."
    )
    ms_level: int | None = _option(None, int, "1 is intact ions, and 2 is MS/MS. Default: the lowest there is.", "N")
    precursor: Any = _option(None, str, "MS/MS whose isolation window holds this m/z; all adds them.", "MZ|all")
    product: float | None = _option(None, float, "MS/MS of this product m/z. Default: the first.", "MZ")
    scan_range: Any = _option(None, str, "Spectra with this scan range; all adds them.", "LO-HI|all")
    repeats: str = _option(
        "add", ("add", "mean", "first", "last", "planes"), "What spectra at one position become. Default: add."
    )
    polarity: str | None = _option(None, ("positive", "negative"), "Keep one polarity of a run that has both.")
    spectra: str | None = _option(None, ("line", "profile"), "Peak lists or whole curves, where a file has both.")
    by_time: bool = _option(False, bool, "Place an imzML file's spectra by their times, where its lines are uneven.")
    meander: bool = _option(False, bool, "Every second line of a line scan ran backwards.")
    recalibration: bool = _option(True, bool, "Apply a timsTOF run's calibration.sqlite. Default: yes.")
    rapiflex_axis: str = _option("linear", ("linear", "sqrt"), "Spacing of rapifleX points. Default: linear.")
    skip_damaged: bool = _option(False, bool, "Serve the intact spectra and leave the others unmeasured.")
    targets: Any = _option(
        None, str, "Your list of m/z values (CSV, TSV or xlsx), in place of the picked peaks.", "FILE"
    )
    adduct: Any = _option(None, "texts", "For targets that are formulas or neutral masses. May be repeated.", "[M+H]+")
    snap: bool = _option(False, bool, "Look for each target's ion, whatever window the list states.")
    peaks: int | str = _option(200, str, "The N strongest peaks in images/peaks (default: 200), or all.", "N|all")
    snr: float | None = _option(None, float, "How many times the noise a peak must reach. Default: any.", "RATIO")
    min_frequency: float = _option(0.0, float, "The share of the pixels, 0 to 1, that must have a peak.", "SHARE")
    charge: int = _option(1, int, "The ions' charge, for collision cross sections. Default: 1.", "Z")
    ppm: float | None = _option(None, float, "Sum exactly this far to either side of an m/z. Default: its peak.", "PPM")
    table: str = _option(
        "auto",
        ("auto", "full", "peaks", "none"),
        "Which intensities a mount's table holds. Default: all, if they are few.",
    )
    memory: str | int = _option("2GB", str, "How much memory to use. Default: 2GB.", "SIZE")
    index: str = _option(
        "auto",
        ("auto", "always", "never"),
        "Keep a packed copy in the cache folder, for quick images. Default: if it helps.",
    )
    scheduler: str | None = _option(
        None, str, "A dask cluster that shares the filesystem, for a copy or a study's datasets.", "ADDRESS"
    )

    def __post_init__(self) -> None:
        for option in fields(self):
            value = getattr(self, option.name)
            if value is not None or option.default is not None:
                object.__setattr__(self, option.name, _checked(option.name, option.metadata["kind"], value))
        if self.pixel_size is not None:
            object.__setattr__(self, "pixel_size", _pitch(self.pixel_size))
        if self.scan_range not in (None, "all"):
            object.__setattr__(self, "scan_range", _scan_range(self.scan_range))
        for name in FILES:
            if (path := getattr(self, name)) is not None and not is_inline(path):
                if not isinstance(path, str | os.PathLike):
                    raise OptionError(f"{flag(name)} takes the path of a file, not {path!r}")
                object.__setattr__(self, name, os.path.abspath(os.path.expanduser(path)))
        if self.roi_units not in (None, "global") and not (self.roi or self.regions or self.optical or self.sheet):
            raise OptionError("--roi-units has a meaning only with --roi or --regions")
        if self.bins is not None and self.bin_width is not None:
            raise OptionError("--bins and --bin-width exclude each other: give one")
        if self.bins is not None and self.bins > limits.BINS:
            raise OptionError(f"--bins {self.bins:,} is above the limit of {limits.BINS:,}")
        if self.normalize_to and self.normalize != "none":
            raise OptionError("--normalize and --normalize-to exclude each other: give one")
        if self.baseline_width and self.baseline != "snip":
            raise OptionError("--baseline-width has a meaning only with --baseline snip")
        if self.smooth is not None and not 2 <= self.smooth <= limits.SMOOTHING:
            raise OptionError(f"--smooth takes 2 to {limits.SMOOTHING:,} points, as it fits a cubic, not {self.smooth}")
        if (self.baseline_width or 0) > limits.SNIP_WIDTH:
            raise OptionError(f"--baseline-width {self.baseline_width:,} is above the limit of {limits.SNIP_WIDTH:,}")
        if self.min_frequency > 1:
            raise OptionError(f"--min-frequency is a share from 0 to 1, not {self.min_frequency:g}")
        if isinstance(self.peaks, int) and self.peaks > limits.CHANNELS:
            raise OptionError(f"--peaks {self.peaks:,} is above the limit of {limits.CHANNELS:,}")
        if self.mz_range is not None and self.mz_range[0] <= 0:
            raise OptionError("--mz-range must start above 0")
        if self.precursor is not None and self.ms_level == 1:
            raise OptionError("--precursor selects MS/MS, so it cannot go with --ms-level 1")
        if self.memory_bytes < _LEAST_MEMORY:
            raise OptionError(f"--memory {self.memory} is too little: give at least 32MB")

    @classmethod
    def of(cls, given: dict[str, Any]) -> "Options":
        """Options from keyword arguments, where None means the default."""
        known = [option.name for option in fields(cls)]
        if unknown := sorted(set(given) - set(known)):
            raise OptionError(f"unknown option {unknown[0]!r}; the options are {', '.join(known)}")
        return cls(**{name: value for name, value in given.items() if value is not None})

    @property
    def memory_bytes(self) -> int:
        return parse_size(self.memory, "--memory")

    @property
    def precursor_mz(self) -> float | None:
        return None if self.precursor == "all" else self.precursor

    def given(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        defaults = asdict(Options())
        return {name: value for name, value in asdict(self).items() if value != defaults[name]}


def is_inline(value: Any) -> bool:
    """Whether an option holds, in place of a path, what was given in Python as JSON."""
    return isinstance(value, str) and re.match(r'\{\s*"', value) is not None


def provenance(source: str, options: Options) -> dict[str, str]:
    """How values are made, for a file's metadata."""
    given = {name: value for name, value in options.given().items() if name not in (*OF_SPEED, "table")}
    return {"version": __version__, "source": printable(readable(source)), "options": printable(as_flags(given))}


def check_format(format: str) -> None:
    if format not in ("zarr", "imzml"):
        raise OptionError(f"the format is 'zarr' or 'imzml', not {format!r}")


def as_flags(given: dict[str, Any]) -> str:
    """Options as they are typed."""
    words = []
    for name, value in given.items():
        if isinstance(value, bool):
            words.append(flag(name if value else f"no_{name}"))
        elif is_inline(value):
            words.append(f"{flag(name)} '(given in Python)'")
        elif name in ("lock_mass", "adduct"):
            words += [f"{flag(name)} {shlex.quote(str(each))}" for each in value]
        else:
            values = value if isinstance(value, tuple | list) else [value]
            texts = [f"{each:.12g}" if isinstance(each, float) else shlex.quote(str(each)) for each in values]
            words.append(f"{flag(name)} {_JOINTS.get(name, ' ').join(texts)}")
    return " ".join(words)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def parse_size(size: str | int, what: str) -> int:
    match = re.fullmatch(r"(\d+(?:\.\d+)?) *([kmgt]i?)?b?", str(size).strip().lower())
    if not match:
        raise OptionError(f"{what} {size!r} is no size: write it like 500MB or 2GB")
    return int(float(match[1]) * _UNITS[match[2] or ""])


def format_size(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"


def checked_range(name: str, value: Any) -> tuple[float, float]:
    try:
        low, high = map(float, value)
    except (TypeError, ValueError):
        raise OptionError(f"{name} takes two numbers, not {value!r}") from None
    if not low <= high:
        raise OptionError(f"{name} {low:g} {high:g} is no range: give the lower number first")
    return low, high


def _checked(name: str, kind: Any, value: Any) -> Any:
    if isinstance(kind, tuple) and value not in kind:
        raise OptionError(f"{flag(name)} must be one of {', '.join(kind)}, not {value!r}")
    if kind == "range":
        low, high = checked_range(flag(name), value)
        if not -math.inf < low < high < math.inf:
            raise OptionError(f"{flag(name)} {low:g} {high:g} is no range: give two different, finite numbers")
        return low, high
    if kind == "ion":  # an m/z, a target's name, a formula or an Ion
        with suppress(ValueError):
            value = float(value) if isinstance(value, str) else getattr(value, "mz", value)
        return value if isinstance(value, str) and value else _checked(name, float, value)
    if kind in ("ions", "texts"):
        values = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
        return tuple(_checked(name, "ion", each) if kind == "ions" else str(each) for each in values) or None
    if name == "peaks" and value != "all":
        kind, value = int, int(value) if isinstance(value, str) and value.lstrip("-").isdecimal() else value
    if name == "precursor" and value != "all":
        kind = float
        with suppress(ValueError):
            value = float(value) if isinstance(value, str) else value
    if kind in (int, float):
        if not isinstance(value, Integral if kind is int else Real) or not math.isfinite(value):
            raise OptionError(f"{flag(name)} takes a {'whole' if kind is int else 'finite'} number, not {value!r}")
        may_be_zero = name in ("threshold", "section", "snr", "min_frequency")
        if kind(value) < 0 or (value == 0 and not may_be_zero):
            raise OptionError(f"{flag(name)} must be {'0 or more' if may_be_zero else 'above 0'}, not {value}")
        return kind(value)
    if kind is bool:
        if value not in (True, False):
            raise OptionError(f"{name} must be True or False, not {value!r}")
        return bool(value)
    if name in ("region", "memory") and not isinstance(value, str):
        if not isinstance(value, Real) or value % 1:
            raise OptionError(f"{flag(name)} takes text or a whole number, not {value!r}")
        return int(float(value))
    return value


def _scan_range(value: Any) -> tuple[float, float]:
    return checked_range("--scan-range", re.split(r"[-\s]+", value.strip()) if isinstance(value, str) else value)


def _pitch(value: Any) -> tuple[float, float]:
    parts = value.lower().split("x") if isinstance(value, str) else [value] if isinstance(value, Real) else value
    try:
        sizes = [float(part) for part in parts]
    except (TypeError, ValueError):
        sizes = []
    if len(sizes) not in (1, 2) or not all(0 < size < math.inf for size in sizes):
        raise OptionError(f"--pixel-size must be a length in µm above 0, like 20 or 20x30, not {value!r}")
    return sizes[0], sizes[-1]
