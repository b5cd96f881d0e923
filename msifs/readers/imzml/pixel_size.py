"""The size of an imzML file's pixels, from wherever the file has it. It is never made up."""

import math
import re

import numpy as np

from msifs.base import limits
from msifs.readers.bruker import mis
from msifs.readers.description import Description
from msifs.readers.imzml.document import Document
from msifs.readers.imzml.parser import Term
from msifs.readers.imzml.positions import Positions, is_pixel_size

Size = tuple[float, float]
_MICROMETRES = {"UO:0000008": 1e6, "UO:0000015": 1e4, "UO:0000016": 1e3, "UO:0000017": 1.0, "UO:0000018": 1e-3}
_MICROMETRES |= {"UO:0000019": 1e-4, "UO:0000020": 1e-6}
_BY_NAME = {"": 1e6, "centi": 1e4, "c": 1e4, "milli": 1e3, "m": 1e3, "nano": 1e-3, "n": 1e-3, "pico": 1e-6}
_BY_NAME |= dict.fromkeys(("micro", "u", "µ", "μ"), 1.0)
_SIZE_X, _SIZE_Y, _STAGE_STEP = "IMS:1000046", "IMS:1000047", "IMS:1000201"
_EXTENTS = (("IMS:1000044", "IMS:1000042"), ("IMS:1000045", "IMS:1000043"))  # (length, pixel count) in x and y


class PixelSize:
    def __init__(self, document: Document) -> None:
        self._document = document
        self._warnings: dict[str, None] = {}
        self._assumptions: list[str] = []
        blocks = [
            {term.accession: term for term in section.terms}
            for section in document.sections
            if section.tags[-1] == "scanSettings"
        ]
        self._block = block = next((block for block in blocks if _SIZE_X in block), blocks[0] if blocks else {})
        if any(other[key][2:4] != block[key][2:4] for other in blocks for key in other.keys() & block.keys() - {""}):
            self._warnings["the scanSettings blocks disagree; the first that gives a pixel size was used"] = None
        self.stated = self._stated()

    def settle(self, description: Description, positions: Positions) -> None:
        """Fill in the pixel size and the corner."""
        beside, size = mis.raster_beside(description.path, description.warnings), self.stated
        if beside:
            description.assumptions.append(
                f"{description.path.stem}.mis gives no regions or photograph here, as imzML does not say which area a "
                "spot is in; --regions takes flexImaging's spot list, and --optical the photograph"
            )
        if size and beside and not np.allclose(size, beside, rtol=0.01):
            self._warnings[f"the pixel size of {size[0]:g} µm was used, but the .mis file has {beside[0]:g} µm"] = None
        others = {
            f"the raster in {description.path.stem}.mis": beside,
            "the image's dimensions": None if _SIZE_X in self._block else self._from_dimensions(positions),
            "the 3DPosition parameters, taken as µm": positions.pitch,
            "the stage's step size": self._from_stage(),
        }
        for origin, other in others.items():
            if other and not size:
                size = other
                self._assumptions.append(f"the pixel size is from {origin} (--pixel-size sets another)")
        if positions.step:
            self._note_step(positions.step, size)
        description.pixel_size = size
        corner = [self._length(self._block.get(accession)) for accession in ("IMS:1000053", "IMS:1000054")]
        if size and not any(map(math.isnan, corner)):
            first = min(1, description.x.min(), description.y.min())
            x, y = (description.x.min(), description.y.min()) if positions.step else (first, first)
            description.corner = corner[0] - x * size[0], corner[1] - y * size[1]
        description.warnings += self._warnings
        description.assumptions += self._assumptions

    def _note_step(self, step: Size, size: Size | None) -> None:
        def written(factor: float | Size) -> str:
            return "x".join(dict.fromkeys(f"{each:g}" for each in np.multiply(step, factor)))

        text = f"the positions go in steps of {written(1)}, and each step is a pixel"
        if size is None:
            unit, factor = ("mm", 1e3) if max(step) < 1 else ("µm", 1)
            self._warnings[f"{text}; if they are in {unit}, give --pixel-size {written(factor)}"] = None
        elif is_pixel_size(step, size) or self._fits(size[0]):
            self._assumptions.append(text)
        else:
            self._warnings[
                f"{text} of the stated {size[0]:g} µm; if the pixels between were skipped, give --pixel-size "
                f"{written(size)}"
            ] = None

    def _stated(self) -> Size | None:
        block = self._block
        x, y = self._length(block.get(_SIZE_X)), self._length(block.get(_SIZE_Y))
        if _SIZE_X not in block:
            if y > 0 and "pixel" in block[_SIZE_Y].name.lower():
                self._assumptions.append(
                    "only the pixels' height is stated, so they are taken to be square (see --pixel-size)"
                )
                return y, y
            return None
        term = block[_SIZE_X]
        if not x > 0:
            self._warnings[f"the pixel size {term.value!r} {term.unit} is not a length that can be used"] = None
            return None
        implied = self._implied(0)[0]
        # Until 2017 this was the name of an area, and IMS:1000047 was the image's shape and no number.
        if term.name.strip().lower() == "pixel size" and not self._fits(x):
            side = math.sqrt(_number(term)) * x / _number(term)
            if self._fits(side):
                self._assumptions.append(f"'pixel size' {term.value} is an area, as the image's dimensions confirm")
                x = y = side
            elif not y > 0:
                self._warnings[
                    f"'pixel size' {term.value} may be a length or an area, and the image's dimensions confirm neither"
                ] = None
                return None
        if implied > 0 and not self._fits(x):
            self._warnings[f"the pixel size of {x:g} µm was used, but the image's dimensions imply {implied:g} µm"] = (
                None
            )
        if not (term.unit or term.unit_name):
            self._assumptions.append(
                "the pixel size has no unit, and was taken to be in µm (--pixel-size sets another)"
            )
        return x, y if y > 0 else x

    def _implied(self, fewer: int) -> list[float]:
        """The image's length for each pixel, in x and in y."""
        block = self._block
        return [
            self._length(block.get(side)) / ((_number(block.get(count)) - fewer) or math.nan)
            for side, count in _EXTENTS
        ]

    def _fits(self, size: float) -> bool:
        # Some writers measure the image between the centres of its outer pixels.
        return any(math.isclose(size, other, rel_tol=0.03) for other in self._implied(0) + self._implied(1))

    def _from_dimensions(self, positions: Positions) -> Size | None:
        counts = [_number(self._block.get(count)) for _, count in _EXTENTS]
        if any(count <= np.ptp(axis) for count, axis in zip(counts, (positions.x, positions.y), strict=True)):
            return None  # they are another image's
        outer, between = self._implied(0), self._implied(1)
        square = [math.isclose(*each, rel_tol=1e-6) for each in (outer, between)]
        sizes = [float(f"{each:.6g}") for each in (between if square == [False, True] else outer) if each > 0]
        # Writers that know no size repeat the pixel counts.
        return (sizes[0], sizes[-1]) if sizes and set(sizes) != {1} else None

    def _from_stage(self) -> Size | None:
        terms = [term for section in self._document.sections for term in section.terms]
        steps = {self._length(term) for term in terms if term.accession == _STAGE_STEP and term.unit}
        return (min(steps), min(steps)) if len(steps) == 1 and min(steps) > 0 else None

    def _length(self, term: Term | None) -> float:
        """In µm; NaN if absent or in a unit that is no length."""
        if term is None:
            return math.nan
        prefix = re.fullmatch(r"(\w*?)(?:met(?:er|re)s?|m)", term.unit_name.strip().lower().replace("micron", "um"))
        value, named, coded = _number(term), _BY_NAME.get(prefix[1]) if prefix else None, _MICROMETRES.get(term.unit)
        if named and term.unit and named != coded:
            # The usual slip is the accession of centimetres for micrometres.
            least, most = limits.LIKELY_PIXEL_UM
            by_name = not coded or named == 1 or (coded != 1 and least <= value * named <= most)
            self._warnings[
                f"a length's unit is named {term.unit_name!r} but has the accession {term.unit}, which is another; "
                f"the {'name' if by_name else 'accession'} was followed (--pixel-size sets the size)"
            ] = None
            return value * (named if by_name else coded or 1.0)
        return value * (named or coded or (math.nan if term.unit else 1.0))


def _number(term: Term | None) -> float:
    try:
        value = float(term.value.replace(",", ".")) if term else math.nan
    except ValueError:
        return math.nan
    return value if math.isfinite(value) else math.nan
