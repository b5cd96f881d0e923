"""The folder `query`, where any window or pixel is a file as soon as it is asked for."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from msifs.base import limits
from msifs.base.errors import OptionError
from msifs.base.windows import Window
from msifs.ions.catalogue import Catalogue
from msifs.places.systems import Systems
from msifs.readers.description import require_mobility
from msifs.tree import encoders
from msifs.tree.elements import PlainImage
from msifs.tree.images import Images
from msifs.tree.nodes import File, Group, Node

README = """\
Files in this folder are not listed. They exist when you ask for them by name.

Ion images: an m/z, a target's name or a formula with its adduct, and then the format.

    885.5499.tif            the ion there, as OME-TIFF with the values and the pixel size, for Fiji and QuPath
    885.5499.png            in colour, clipped at the 99th percentile, unmeasured pixels transparent
    885.5499.zarr           an OME-Zarr image with the values in s0
    C47H83O13P-H.tif        the same ion, by its formula
    885.5499+-10ppm.tif     exactly this window; +-0.01Da works too
    1124.444+-25ppm_mobility1.40-1.44.tif    only this range of 1/K0, in data with ion mobility

An image is the sum of the measured points in the window, both ends included. Bins play no part.
`msifs status` warns where an image is blank, cuts a peak, or may show another ion than you meant.

Spectra: a measured pixel's points, not binned. x, y and z count from 0 in the cropped image.

    x12_y7.csv
    x12_y7_z3.csv           in a dataset with several planes
"""
_NUMBER = r"\d+(?:\.\d+)?"
_IMAGE = re.compile(
    rf"(.+?)(?:(?:\+-|±)({_NUMBER})(ppm|da))?(?:_mobility({_NUMBER})-({_NUMBER}))?\.(zarr|png|(?:ome\.)?tiff?)",
    re.I | re.A,
)
_SPECTRUM = re.compile(r"x(\d{1,9})_y(\d{1,9})(?:_z(\d{1,9}))?\.csv", re.I | re.A)


class Query(Group):
    def __init__(self, ions: Catalogue, images: Images, systems: Systems) -> None:
        super().__init__({"README.txt": File.of(README.encode)})
        self._ions, self._engine, self._images, self._systems = ions, ions.engine, images, systems

    def child(self, name: str) -> Node | None:
        if len(name) > limits.QUERY_NAME_LENGTH:
            return None
        try:
            if match := _IMAGE.fullmatch(name):
                return self._image(*match.groups())
            if match := _SPECTRUM.fullmatch(name):
                return self._spectrum(int(match[1]), int(match[2]), int(match[3]) if match[3] else None)
        except OptionError:
            return None
        return super().child(name)

    def _image(
        self, mz: str, tolerance: str | None, unit: str | None, low: str | None, high: str | None, kind: str
    ) -> Node:
        engine, amount, in_da = self._engine, float(tolerance) if tolerance else None, (unit or "").lower() == "da"
        window = self._ions.asked(mz, None if in_da else amount, amount if in_da else None, low and (low, high))
        if window.unmeasured:
            engine.notes.alert(cause := self._ions.finder.why_unmeasured(window))
            raise OptionError(cause)
        if window.mobility:
            require_mobility(engine.description)
        label, kind = window_name(window), kind.lower()

        def values(*_: int) -> np.ndarray:
            return self._kept(window, lambda: self._ions.measure([window])[1], lambda found: found.nbytes)

        if kind == "zarr":
            array = self._images.image(label, 1, lambda: [label], values).levels[0]
            return PlainImage(label, array, self._systems.scale, self._systems.unit, lambda: {label: values()})
        encode = encoders.ENCODERS[kind]

        def size() -> int:  # without a pass: the kernel lets nobody else into a folder while it looks up a name
            blank = np.zeros(len(engine.pixels), engine.dtype)
            return self._kept((window, encode), lambda: len(encode(engine, blank, label)), lambda _: 0)

        return File(lambda: encode(engine, values()[0], label), size)

    def _spectrum(self, x: int, y: int, z: int | None) -> File:
        row = self._engine.pixels.row_at(x, y, z)
        return File.of(lambda: self._kept(row, lambda: encoders.spectrum_csv(*self._engine.spectrum(row)), len))

    def _kept(self, key: object, make: Callable[[], Any], size: Callable[[Any], int]) -> Any:
        return self._engine.budget.cached((self, key), make, size)


def window_name(window: Window) -> str:
    """As it was asked for: a file's size, and so this name in it, must be known before the ion is found."""
    width = f"+-{window.tolerance:.6g}Da" if getattr(window, "is_stated", True) else ""
    gate = "_mobility{:.10g}-{:.10g}".format(*window.mobility) if window.mobility else ""
    return f"{window.mz:.10g}{width}{gate}"
