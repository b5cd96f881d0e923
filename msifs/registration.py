"""What `Dataset.register` gives."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from msifs.documents.registrations import Optical
from msifs.ions.catalogue import Catalogue
from msifs.outlets import saving
from msifs.places.components import Components, plain
from msifs.places.given import as_options
from msifs.places.registration.registering import registered
from msifs.places.systems import Systems

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Registration:
    """How an image lies on a dataset. The option `optical` takes it, or the file that `save` writes."""

    matrix: np.ndarray  # 3 x 3, from the image's (x, y) in pixels, with 0 at its corner, to the system `whole`
    confident: bool
    verdict: str  # why, in words
    residuals: np.ndarray  # by how much each landmark is missed, in the units of `whole`
    _optical: Optical = field(repr=False)
    _ions: tuple[np.ndarray, np.ndarray] = field(repr=False)
    _sources: list[Path] = field(repr=False)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write it as .json. The image is not copied. One that is not confident warns whoever uses it."""
        saving.kind_of(target := Path(path).expanduser().absolute(), "json")
        with saving.new_file(self._sources, target, overwrite) as partial:
            partial.write_text(self._optical.as_text(target.parent), "utf-8")
        return target

    def plot(self) -> "Figure":
        """A matplotlib Figure to check it by eye."""
        from msifs.outlets.figures.registration_check import draw

        return draw(self._optical, *self._ions)


def register(ions: Catalogue, image: Path, landmarks: Any, pixel_size: float | None) -> Registration:
    engine = ions.engine
    with plain(engine.found, engine.options, engine.budget, ions) as whole:
        optical, pixels = registered(whole, image, landmarks, pixel_size), whole.engine.pixels
        scores = Components(whole).scores if whole.channels else whole.engine.tic()[None]
        to_whole = Systems(whole.engine.selection.extent).from_grid("whole")
    colours = np.full((*pixels.shape[-2:], 3), np.nan, np.float32)
    colours[pixels.y, pixels.x] = scores[np.arange(3) % len(scores)].T
    sources = [*engine.sources, optical.image]
    stated = optical.matrix.copy(), optical.confident, optical.verdict, np.array(optical.residuals)
    return Registration(*stated, optical, (colours, to_whole), sources)


def as_text(options: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `msifs.open`, with text in place of masks, shapes and a `Registration`."""
    optical = options.get("optical")
    return as_options(options) | ({"optical": optical._optical.as_text()} if isinstance(optical, Registration) else {})
