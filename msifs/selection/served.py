"""The front of this room: from what a reader describes to the pixels that are served."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from msifs.base import limits
from msifs.base.budget import once
from msifs.base.notes import Notes
from msifs.base.options import Options
from msifs.readers.description import Description
from msifs.selection import cropping, islands
from msifs.selection.choosing import Chosen, select
from msifs.selection.pixels import Pixels


class Selection:
    def __init__(
        self, as_read: Description, options: Options, undecodable: Callable[[], dict[int, str]], by_scans: bool
    ) -> None:
        """The last two are for `select`."""
        self._options, self._undecodable, self._by_scans = options, undecodable, by_scans
        self._whole = islands.with_regions(as_read)
        self.notes = Notes(as_read.path, as_read.warnings, as_read.assumptions)
        chosen = select(self._whole, options, self.notes, undecodable, by_scans)
        chosen = cropping.restricted(chosen, self._uncut, options, self.notes) if options.roi else chosen
        self.kinds, self.of_any_kind, self.at_any_level = chosen.kinds, chosen.of_any_kind, chosen.at_any_level
        self.description = replace(
            chosen.description,
            pixel_size=options.pixel_size or chosen.description.pixel_size,
            z_spacing=options.z_spacing or chosen.description.z_spacing,
        )
        self.pixels = Pixels(self.description, chosen.spectra, options.repeats == "mean")
        self._add_notes()

    @once
    def whole_origin(self) -> tuple[int, int]:
        """That of the image before options cut anything from it."""
        return Pixels(self._uncut.description, self._uncut.spectra).origin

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

    @once
    def _uncut(self) -> Chosen:
        """What opens when no option chooses among the spectra. Damage that those avoid is left out."""
        options, whole = self._options, self._whole
        # A run without positions has no grid but that of the chosen spectra.
        choices = (
            "region section" if whole.timeline else "region section polarity ms_level precursor product scan_range"
        )
        uncut = replace(options, skip_damaged=True, **dict.fromkeys(choices.split()))  # type: ignore[arg-type]
        undecodable = self._undecodable if options.skip_damaged else dict
        return select(whole, uncut, Notes(whole.path), undecodable, self._by_scans)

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
