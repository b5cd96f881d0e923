"""What a study keeps of a dataset while that is not open."""

from pathlib import Path
from typing import NamedTuple

from msifs.base.windows import Range
from msifs.ions.catalogue import Catalogue
from msifs.peaks.spectrum_type import Kind


class Card(NamedTuple):
    state: str
    span: Range | None
    sources: list[Path]
    pixels: int
    polarity: str
    ms_level: int
    precursor: float | None
    scanned: Range
    has_mobility: bool
    has_transitions: bool
    is_profile: bool
    masses: list[float]  # that its offset is wanted for

    @classmethod
    def of(cls, ions: Catalogue) -> "Card":
        engine, selection, monitors = ions.engine, ions.engine.selection, bool(ions.engine.transitions.channels)
        kind = selection.polarity() or "", selection.ms_level(), None if monitors else selection.precursor()
        traits = engine.description.has_mobility, monitors, engine.measured.kind is Kind.PROFILE
        return cls(
            ions.state, engine.span, engine.sources, len(engine.pixels), *kind, engine.scanned, *traits, ions.masses
        )
