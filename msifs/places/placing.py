"""Opens a dataset with the options that name places: --roi, --regions, --optical, --tissue and --sheet."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from msifs.base.budget import Budget
from msifs.base.errors import OptionError, SourceError
from msifs.base.facts import some
from msifs.base.options import Options, is_inline
from msifs.base.windows import Range
from msifs.documents.photo import Photo
from msifs.documents.regions.place import outline_of
from msifs.documents.registrations import Optical, read_registration
from msifs.documents.sheets import Sample, read_sheet
from msifs.ions.catalogue import Catalogue
from msifs.places import on_tissue
from msifs.places.components import plain
from msifs.places.registration.registering import registered
from msifs.places.slides import taught
from msifs.places.systems import Systems, applied
from msifs.places.where import Located, Points, locate
from msifs.readers.detect import DatasetPath
from msifs.selection.named_regions import Regions, region_numbers
from msifs.selection.served import Extent


def open_dataset(
    found: DatasetPath, options: Options, budget: Budget, span: Range | None = None, offset: float = 0
) -> Catalogue:
    """--tissue, and an image that is yet to be registered, first take a pass over the whole dataset."""
    samples = read_sheet(options.sheet).samples_of(found.path) if options.sheet else []
    options = replace(options, **samples[0].options) if samples else options  # type: ignore[arg-type]
    is_placed = options.roi or options.regions or options.optical or options.tissue or options.sheet
    return Catalogue(
        found, options, budget, span, offset, _Placing(found, options, budget, samples) if is_placed else None
    )


class _Placing:
    def __init__(self, found: DatasetPath, options: Options, budget: Budget, samples: list[Sample]) -> None:
        self._options, self._samples, given = options, samples, options.optical
        self._optical = read_registration(given) if is_inline(given) or str(given).lower().endswith(".json") else None
        self.on_tissue: np.ndarray | None = None
        if not (options.tissue or (given and not self._optical)):
            return
        with plain(found, options, budget) as whole:
            if given and not self._optical:
                self._optical = optical = registered(whole, Path(given))
                if not optical.confident:
                    raise SourceError(
                        f"{given}: cannot be laid on {found.path.name} with confidence, as {optical.verdict}; "
                        "`msifs register` shows the best guess, and takes --landmarks"
                    )
            if options.tissue:
                self._tissue = on_tissue.found_in(whole)
                self.on_tissue = self._tissue["spectra"]

    def placed(self, whole: Extent) -> Extent:
        notes, whole = whole.notes, replace(whole, samples=self._samples)
        if self._options.sheet and not self._samples:
            notes.warn(f"{Path(self._options.sheet).name} has no row for it, so it is in no group")
        if optical := self._optical:
            whole = replace(whole, optical=_checked(optical, whole))
        elif whole.units == "optical":
            whole = replace(whole, optical=taught(whole))
        if self.on_tissue is not None:
            on = whole.pixels.of_rows(self.on_tissue)
            notes.assume(
                f"only the tissue is served, which is taken to be {on.sum():,} of the {len(on):,} pixels; "
                "the report shows it, and --roi takes an outline of your own"
            )
            if doubt := str(self._tissue["doubt"]):
                notes.warn(doubt)
        whole = self._named(whole) if self._options.regions else whole
        for sample in self._samples:
            if sample.region:
                region_numbers(whole.description, whole.regions, sample.region)  # so that a wrong one fails now
        return whole

    def _named(self, whole: Extent) -> Extent:
        located, notes = locate(_as_file(self._options.regions), whole, "`regions`"), whole.notes
        regions, place = _regions(located, _points(whole)), located.place
        notes.assume(f"the regions are those in {Path(place.source).name}, taken to be in {located.how}")
        for text in located.doubts:
            notes.warn(text)
        if (regions.of_spectra < 0).all():
            raise OptionError(f"{place.source}: holds no measured pixel of {located.misses}")
        return replace(whole, regions=regions)

    def inside(self, whole: Extent) -> np.ndarray | None:
        if not self._options.roi:
            return None
        located = locate(_as_file(self._options.roi), whole, "`roi`")
        inside, place = located.inside(_points(whole)), located.place
        how = "mask" if place.labels is not None else f"regions, taken to be in {located.how}"
        count = f"{whole.pixels.of_rows(inside).sum():,} of {len(whole.pixels):,}"
        whole.notes.assume(f"only the pixels in {Path(place.source).name} are served: {count} lie in its {how}")
        for text in located.doubts:
            whole.notes.warn(text)
        return inside


def _as_file(option: str) -> str | Path:
    return option if is_inline(option) else Path(option)


def _points(whole: Extent) -> Points:
    """One for each spectrum. Those of another kind may lie where the whole dataset has no pixel."""
    description, pixels = whole.description, whole.pixels
    x, y = description.x.astype(np.int64) - pixels.origin[0], description.y.astype(np.int64) - pixels.origin[1]
    if description.timeline:
        x[:], x[pixels.spectra] = -1, np.repeat(pixels.x, np.diff(pixels.starts))
    return Points(x, y, np.zeros(len(x)) if description.z is None else description.z)


def _checked(optical: Optical, whole: Extent) -> Optical:
    description, notes, name = whole.description, whole.notes, optical.image.name
    if (size := Photo(optical.image).levels[0][::-1]) != optical.size:
        raise SourceError(f"{optical.image}: has {size} pixels, but was registered when it had {optical.size}")
    height, width = whole.pixels.shape[-2:]
    optical = optical.on((width, height), description.pixel_size or (1.0, 1.0))
    if optical.dataset != description.path.name:
        notes.warn(f"{name} was registered with {optical.dataset}, so it is in place only if this is the same run")
    if optical.confident:
        notes.assume(f"{name} is laid on the pixels by a registration in which {optical.verdict}")
    else:
        notes.warn(f"the registration of {name} is not confident, as {optical.verdict}; check it by eye")
    return optical


def _regions(located: Located, points: Points) -> Regions:
    """Where regions overlap, a pixel bears the name of the smallest."""
    import shapely

    place, (parts, spectra), name = located.place, located.members(points), Path(located.place.source).name
    sizes, numbers = np.bincount(parts, minlength=len(place.names)), np.full(len(points.x), -1)
    order = np.argsort(-sizes[parts], kind="stable")
    numbers[spectra[order]] = parts[order]
    members = None
    if len(np.unique(spectra)) < len(spectra):
        members = dict(enumerate(np.split(spectra[np.argsort(parts, kind="stable")], np.cumsum(sizes)[:-1])))
        located.doubts.append(
            f"regions in {name} overlap; in labels/regions and obs a pixel has the name of the smallest, while "
            "--region and `where` take each whole"
        )
    if empty := [place.names[at] for at in np.flatnonzero(sizes == 0).tolist()]:
        located.doubts.append(f"{len(empty):,} regions in {name} hold no measured pixel: {some(empty)}")
    to_whole = Systems(located.extent).from_grid("whole")

    def outline(number: int) -> Any:
        if place.shapes is None:
            own = spectra[parts == number]
            return shapely.transform(outline_of(points.x[own], points.y[own]), lambda each: applied(to_whole, each))
        return shapely.transform(place.shapes[number], lambda each: applied(to_whole, located.to_grid(each)))

    classes = {at: each for at, each in enumerate(place.columns.get("class", ())) if each}
    return Regions(numbers, dict(enumerate(place.names)), classes, members, outline)
