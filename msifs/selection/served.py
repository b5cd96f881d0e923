"""The front of this room: from what a reader describes to the pixels that are served."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from msifs.base import limits
from msifs.base.budget import once
from msifs.base.errors import OptionError
from msifs.base.notes import Notes
from msifs.base.options import Options
from msifs.documents.registrations import Optical
from msifs.documents.sheets import Sample
from msifs.readers.description import Description
from msifs.selection import islands
from msifs.selection.choosing import Chosen, select
from msifs.selection.named_regions import Regions
from msifs.selection.pixels import Pixels

_KINDS = "polarity", "ms_level", "precursor", "product", "scan_range"


@dataclass(frozen=True)
class Extent:
    """All that it takes to lay a place on a dataset's pixels."""

    description: Description
    pixels: Pixels
    whole: Pixels  # before options cut anything from it
    notes: Notes
    units: str | None  # of files, from --roi-units
    optical: Optical | None = None
    regions: Regions | None = None
    samples: Sequence[Sample] = ()  # its rows of --sheet


class Placing(Protocol):
    """The options that name places, from the room that understands those. Masks are of all spectra."""

    on_tissue: np.ndarray | None

    def placed(self, whole: Extent) -> Extent:
        """With its image and its regions."""

    def inside(self, whole: Extent) -> np.ndarray | None: ...


class Selection:
    def __init__(
        self,
        as_read: Description,
        options: Options,
        undecodable: Callable[[], dict[int, str]],
        by_scans: bool,
        placing: Placing | None = None,
    ) -> None:
        """`undecodable` and `by_scans` are for `select`."""
        self._options, self._undecodable, self._by_scans = options, undecodable, by_scans
        self._whole = replace(
            islands.with_regions(as_read),
            pixel_size=options.pixel_size or as_read.pixel_size,
            z_spacing=options.z_spacing or as_read.z_spacing,
            corner=None if options.pixel_size else as_read.corner,
        )
        self.notes = notes = Notes(as_read.path, as_read.warnings, as_read.assumptions)
        whole = placing.placed(self._uncut) if placing else None
        self.regions = whole.regions if whole else Regions.of(self._whole)
        chosen, grid = select(self._whole, options, notes, undecodable, by_scans, self.regions), None
        if placing and whole and (inside := placing.inside(whole)) is not None:
            chosen = self._within(chosen, inside, "--roi")
        if placing and placing.on_tissue is not None:
            grid = Pixels(chosen.description, chosen.spectra)
            chosen = self._within(chosen, placing.on_tissue, "the tissue")
        self.kinds, self.of_any_kind, self.at_any_level = chosen.kinds, chosen.of_any_kind, chosen.at_any_level
        self.description = replace(chosen.description, z_spacing=options.z_spacing or chosen.description.z_spacing)
        self.pixels = Pixels(self.description, chosen.spectra, options.repeats == "mean", grid)
        is_cut = whole or any(getattr(options, name) is not None for name in ("region", "section", *_KINDS))
        uncut = self._uncut.pixels if is_cut else self.pixels
        whole = whole or Extent(self._whole, uncut, uncut, notes, options.roi_units, None, self.regions)
        self.extent = replace(whole, description=self.description, pixels=self.pixels)
        self._add_notes()

    def polarity(self) -> str | None:
        stated = self.description.polarity
        signs = () if stated is None else np.unique(stated[self.pixels.spectra])
        return " and ".join(name for sign, name in ((1, "positive"), (-1, "negative")) if sign in signs) or None

    def retention_times(self) -> np.ndarray | None:
        """In seconds, for each row of a run without positions."""
        times = self.description.columns().get("retention_time") if self.description.timeline else None
        return None if times is None else self.pixels.of_rows(times)

    def ms_level(self) -> int:
        levels = self.description.ms_level
        return 1 if levels is None else int(levels[self.pixels.spectra[0]])

    def precursor(self) -> float | None:
        """That of MS/MS spectra. Of several, the lowest."""
        description, spectra = self.description, self.pixels.spectra
        stated = np.empty(0) if description.precursor is None else description.precursor[spectra]
        if not np.isfinite(stated).any() and (windows := description.isolation) is not None:
            stated = windows[np.isin(windows[:, 0], spectra), 1:].mean(axis=1)
        found = self.kinds.window or stated[np.isfinite(stated)].min(initial=np.inf)
        return float(found) if self.ms_level() > 1 and found < np.inf else None

    @once
    def _uncut(self) -> Extent:
        """What opens when no option chooses among the spectra. Damage that those avoid is left out."""
        options, whole = self._options, self._whole
        # A run without positions has no grid but that of the chosen spectra.
        choices = dict.fromkeys(["region", "section", *_KINDS * (not whole.timeline)])
        uncut = replace(options, skip_damaged=True, **choices)  # type: ignore[arg-type]
        undecodable = self._undecodable if options.skip_damaged else dict
        chosen = select(whole, uncut, Notes(whole.path), undecodable, self._by_scans)
        pixels = Pixels(chosen.description, chosen.spectra)
        return Extent(chosen.description, pixels, pixels, self.notes, options.roi_units, None, Regions.of(whole))

    def _within(self, chosen: Chosen, inside: np.ndarray, name: str) -> Chosen:
        if not inside[chosen.spectra].any():
            raise OptionError(f"{self._whole.path}: {name} holds no measured pixel that the other options select")
        return chosen.within(inside)

    def _add_notes(self) -> None:
        description, pixels, notes, size = self.description, self.pixels, self.notes, self.description.pixel_size
        if (count := len(pixels.spectra) - len(pixels)) and self._options.repeats == "add":
            others = "mean, first, last or planes"
            notes.warn(f"{count:,} spectra repeat another's position, and are added to it (--repeats takes {others})")
        if description.timeline:
            notes.assume("the run has no positions, so it is shown as one row, with a pixel for each frame in time")
        elif size is None:
            notes.assume("the pixel size is unknown, so lengths are in pixels (--pixel-size sets it)")
        elif not (limits.LIKELY_PIXEL_UM[0] <= min(size) and max(size) <= limits.LIKELY_PIXEL_UM[1]):
            notes.warn(
                f"a pixel size of {size[0]:g} x {size[1]:g} µm is unlikely, so its unit may be "
                "wrong (--pixel-size sets it, in µm)"
            )
        if len(pixels.shape) == 3 and not description.z_spacing and not description.plane_names:
            notes.assume("the planes are one unit apart, as no distance is known (--z-spacing sets it)")
