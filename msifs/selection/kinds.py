"""Kinds of spectra. Two that differ in a trait, such as polarity or precursor, measure different things.

Where the spectra of one pixel differ in a trait, only one kind is served. Where only pixels differ, all are served,
with a warning and a column in `obs`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from msifs.base.errors import OptionError
from msifs.base.notes import Notes
from msifs.base.options import Options
from msifs.readers import lattice
from msifs.readers.description import Description
from msifs.readers.protocol import SAME_MZ, meets

_MOST_LISTED = 12
_SAME_RANGE, _MOST_SETTINGS = 0.5, 8  # Da; more scan ranges than this, all overlapping, are only the observed ones
_MOST_TRANSITION_POINTS = 32


@dataclass(frozen=True)
class Trait:
    plural: str
    values: np.ndarray  # [spectrum, part]; NaN where it is not stated
    option: Callable[..., str]  # from the parts, the option that selects them
    columns: tuple[str, ...]  # in obs
    tolerance: float = 0.0
    words: dict[float, str] | None = None  # for obs
    asked: float | None = None  # the nearest kind is then served, and not the first

    def classes(self, spectra: np.ndarray) -> np.ndarray:
        """Equal for those that are alike."""
        return lattice.cells(*(classes(column, self.tolerance) for column in self.values[spectra].T))

    def varies(self, spectra: np.ndarray) -> bool:
        return bool(np.ptp(np.nan_to_num(self.values[spectra], nan=-9), axis=0).max() > self.tolerance)

    def options(self, spectra: np.ndarray) -> list[str]:
        """One for each kind, in the order of the file."""
        firsts = spectra[np.sort(np.unique(self.classes(spectra), return_index=True)[1])]
        return ["those that state none" if np.isnan(row).any() else self.option(*row) for row in self.values[firsts]]


@dataclass(frozen=True)
class Transition:
    precursor: float
    product: float
    spectra: np.ndarray


@dataclass
class Kinds:
    spectra: np.ndarray  # no two at one position differ, unless an option says so
    window: float | None = None  # where frames hold several precursors: the one whose scans are served
    transitions: list[Transition] = field(default_factory=list)
    traits: list[Trait] = field(default_factory=list)  # in which the pixels differ


def classes(values: np.ndarray, tolerance: float) -> np.ndarray:
    """Numbers for runs of values that are no wider than twice the tolerance. NaN is a class too."""
    distinct, which = np.unique(values, return_inverse=True)
    numbers, number, start = [], -1, -np.inf
    for previous, value in zip([-np.inf, *distinct.tolist()], distinct.tolist(), strict=False):
        if not (value - previous <= tolerance and value - start <= 2 * tolerance):
            number, start = number + 1, value
        numbers.append(number)
    return np.array(numbers, np.int64)[which]


def isolating(description: Description, low: float, high: float) -> np.ndarray:
    """Which spectra have an isolation window that touches this range."""
    found = np.zeros(len(description.x), bool)
    if description.isolation is not None:
        found[description.isolation[meets(description.isolation, low, high), 0].astype(np.int64)] = True
    return found


def asked_for(description: Description, options: Options) -> np.ndarray:
    """A mask of the spectra that the options admit, at any MS level."""
    count, path = len(description.x), description.path
    tests = {}
    if options.polarity:
        sign = 1 if options.polarity == "positive" else -1
        tests[f"has no spectra that are marked as {options.polarity}"] = _near(description.polarity, sign, 0)
    if mz := options.precursor_mz:
        tests[f"no isolation window holds m/z {mz:g}"] = isolating(description, mz, mz)
    if mz := options.product:
        tests[f"has no spectra of the product m/z {mz:g}"] = _near(description.product, mz, 5 * SAME_MZ)
    if (ends := options.scan_range) and ends != "all":
        matching = _near(description.scan_range, ends, _SAME_RANGE)
        tests[f"has no spectra with the scan range {ends[0]:g}-{ends[1]:g}"] = matching
    if options.spectra and "TSF" not in description.format:
        tests["--spectra applies only to timsTOF TSF runs, and to files with both kinds"] = _near(
            description.is_profile, options.spectra == "profile", 0
        )
    keep = np.ones(count, bool)
    for complaint, passing in tests.items():
        if not passing.any():
            raise OptionError(f"{path}: {complaint}")
        keep &= passing
    return keep


def settle(description: Description, options: Options, notes: Notes, spectra: np.ndarray, by_scans: bool) -> Kinds:
    """For spectra of one MS level. `by_scans` says that the precursors of one spectrum can be told apart."""
    found = Kinds(spectra)
    precursors = _precursors(description, options, by_scans)
    if by_scans and precursors is not None and options.precursor != "all":
        _one_window(description, options, notes, found)
        precursors[found.spectra, 0] = found.window or precursors[found.spectra, 0]
    for trait in _traits(description, options, precursors):
        if trait.plural == "precursors" and options.precursor != "all":
            found.transitions = _transitions(description, trait, found.spectra)
        if trait.varies(found.spectra) and not _is_added(trait, description, options, found.spectra):
            found.spectra = _one_per_pixel(description, trait, notes, found.spectra)
        if trait.varies(found.spectra) and not _clashes(description, trait, found.spectra):
            found.traits.append(trait)
    return found


def note_alternation(traits: list[Trait], notes: Notes, spectra: np.ndarray) -> None:
    for trait in traits:
        if trait.varies(spectra):
            notes.warn(
                f"the pixels have different {trait.plural}, so they cannot be compared; obs tells them apart by "
                f"{' and '.join(trait.columns)}, and each is served alone with {_listed(trait.options(spectra))}"
            )


def obs_columns(traits: list[Trait], spectra: np.ndarray) -> dict[str, np.ndarray]:
    return {
        name: np.array([trait.words.get(each) for each in column.tolist()], object) if trait.words else column
        for trait in traits
        for name, column in zip(trait.columns, trait.values[spectra].T, strict=True)
    }


def positions(description: Description, spectra: np.ndarray) -> np.ndarray:
    """Equal for spectra at one position."""
    columns = description.x, description.y, description.z
    return lattice.cells(*(column[spectra] for column in columns if column is not None))


def _traits(description: Description, options: Options, precursors: np.ndarray | None) -> list[Trait]:
    signs, shapes = {1.0: "positive", -1.0: "negative"}, {1.0: "profile", 0.0: "line"}
    found = []
    if (polarity := description.polarity) is not None:
        stated = np.where(polarity == 0, np.nan, polarity)[:, None]
        found.append(Trait("polarities", stated, lambda sign: f"--polarity {signs[sign]}", ("polarity",), 0, signs))
    if description.is_profile is not None:
        stated = description.is_profile[:, None]
        found.append(Trait("types", stated, lambda kind: f"--spectra {shapes[kind]}", ("spectrum_type",), 0, shapes))
    if precursors is not None:
        choice = "--precursor {:.10g}".format
        for at, (plural, column) in enumerate(
            [("precursors", "precursor_mz"), ("first precursors", "first_precursor_mz")]
        ):
            found.append(Trait(plural, precursors[:, at, None], choice, (column,), SAME_MZ, asked=options.precursor_mz))
    if description.product is not None:
        choice = "--product {:.10g}".format
        found.append(
            Trait("products", description.product[:, None], choice, ("product_mz",), SAME_MZ, asked=options.product)
        )
    if (ranges := description.scan_range) is not None:
        overlap = np.fmax.reduce(ranges[:, 0]) < np.fmin.reduce(ranges[:, 1])
        if not (overlap and precursors is None and lattice.cells(*ranges.T).max() >= _MOST_SETTINGS):
            choice = "--scan-range {:.10g}-{:.10g}".format
            found.append(Trait("scan ranges", ranges, choice, ("scan_low", "scan_high"), _SAME_RANGE))
    return found


def _is_added(trait: Trait, description: Description, options: Options, spectra: np.ndarray) -> bool:
    if trait.plural == "scan ranges" and options.scan_range == "all":
        return True
    # The scan range of MS/MS follows its precursor.
    is_msms = description.ms_level is not None and description.ms_level[spectra[0]] > 1
    return options.precursor == "all" and is_msms and trait.plural not in ("polarities", "types")


def _clashes(description: Description, trait: Trait, spectra: np.ndarray) -> bool:
    intact = spectra[~np.isin(spectra, list(description.damaged))]  # the others may have no position
    places = positions(description, intact)
    return len(intact) > 0 and bool(lattice.cells(places, trait.classes(intact)).max() > places.max())


def _one_per_pixel(description: Description, trait: Trait, notes: Notes, spectra: np.ndarray) -> np.ndarray:
    which, values = trait.classes(spectra), trait.values[spectra, 0]
    away = np.nan_to_num(np.abs(values - (trait.asked or np.nan)), nan=np.inf)
    if away.min() <= SAME_MZ and not description.timeline:  # named exactly, where isolation windows overlap
        return spectra[which == which[away.argmin()]]
    if not _clashes(description, trait, spectra):
        return spectra
    kept = spectra[which == which[away.argmin()]]
    _say_chosen(notes, trait.plural, trait.options(kept)[0], trait.options(spectra))
    return kept


def _say_chosen(notes: Notes, plural: str, chosen: str, options: list[str]) -> None:
    adding = {"scan ranges": "--scan-range", "polarities": None, "types": None}.get(plural, "--precursor")
    notes.warn(
        f"pixels have spectra of {len(options):,} {plural}, which are not added: only {chosen} is served; the others "
        f"are {_listed([each for each in options if each != chosen])}"
        + (f" ({adding} all adds them)" if adding else "")
    )


def _precursors(description: Description, options: Options, by_scans: bool) -> np.ndarray | None:
    """`[spectrum, last or first]`. The first is NaN where there is only one."""
    if not len(windows := _windows(description, options if by_scans else None)):
        return None
    found = np.full((len(description.x), 2), np.nan)
    spectra, firsts, counts = np.unique(windows[:, 0].astype(np.int64), return_index=True, return_counts=True)
    first, last = windows[firsts, 1], windows[firsts + counts - 1, 1]
    if by_scans:  # a frame of several is of no one precursor
        spread = np.maximum.reduceat(windows[:, 1], firsts) - np.minimum.reduceat(windows[:, 1], firsts)
        found[spectra, 0] = np.where(spread <= 2 * SAME_MZ, last, np.nan)
    else:
        found[spectra, 0] = last if description.precursor is None else description.precursor[spectra]
        found[spectra, 1] = np.where(counts > 1, first, np.nan)
    return found


def _windows(description: Description, options: Options | None) -> np.ndarray:
    """Rows of a spectrum and a window's middle, by spectrum. With options, only the windows that they ask for."""
    rows = np.empty((0, 3)) if description.isolation is None else description.isolation
    rows = rows[meets(rows, mz, mz)] if options and (mz := options.precursor_mz) else rows
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    return np.column_stack([rows[:, 0], rows[:, 1:3].mean(axis=1).round(8)])


def _one_window(description: Description, options: Options, notes: Notes, found: Kinds) -> None:
    """PASEF and PRM fragment several precursors in one frame, each in scans of its own."""
    windows = _windows(description, options)
    owners, middles = windows[np.isin(windows[:, 0], found.spectra)].T
    which = classes(middles, SAME_MZ)
    if not len(which) or lattice.cells(owners, which).max() + 1 == len(np.unique(owners)):
        return
    listed = [f"--precursor {each:.10g}" for each in middles[np.sort(np.unique(which, return_index=True)[1])]]
    if description.timeline:  # there an image is a chromatogram, which is made of whole frames
        return notes.warn(f"each frame's precursors are added; one is served alone with {_listed(listed)}")
    away = np.abs(middles - (options.precursor_mz or middles[0]))
    found.window = float(middles[away.argmin()])
    found.spectra = np.unique(owners[np.abs(middles - found.window) <= SAME_MZ]).astype(np.int64)
    if not options.precursor_mz or away.min() > SAME_MZ:
        _say_chosen(notes, "precursors", f"--precursor {found.window:.10g}", listed)


def _transitions(description: Description, precursor: Trait, spectra: np.ndarray) -> list[Transition]:
    """In the order of the file, where every spectrum is the count of one product of one precursor."""
    if description.product is None or description.points[spectra].max() > _MOST_TRANSITION_POINTS:
        return []
    pairs = np.column_stack([precursor.values[spectra, 0], description.product[spectra]])
    if np.isnan(pairs).any():
        return []
    which = lattice.cells(*(classes(column, SAME_MZ) for column in pairs.T))
    firsts = np.sort(np.unique(which, return_index=True)[1]).tolist()
    return [Transition(*pairs[at].tolist(), spectra=spectra[which == which[at]]) for at in firsts]  # type: ignore[misc]


def _near(values: np.ndarray | None, wanted: object, tolerance: float) -> np.ndarray:
    if values is None:
        return np.zeros(1, bool)
    return (np.abs(values - np.asarray(wanted, float)) <= tolerance).reshape(len(values), -1).all(axis=1)


def _listed(options: list[str]) -> str:
    more = f" and {len(options) - _MOST_LISTED:,} more" if len(options) > _MOST_LISTED else ""
    return ", ".join(options[:_MOST_LISTED]) + more
