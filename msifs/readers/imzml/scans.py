"""How each spectrum of an imzML or mzML file was measured: polarity, MS level, precursor, product and scan range."""

from collections.abc import Callable

import numpy as np

from msifs.readers.description import Description
from msifs.readers.imzml.document import Document


def of_the_sample(document: Document) -> Document:
    """Without spectra of light or of a calibrant, unless there are no others."""
    foreign = document.column("foreign") == 1
    if not foreign.any():
        return document
    if foreign.all():
        document.notes.append(
            "warning: the spectra are marked as optical or calibration spectra, not the sample's ions"
        )
        return document
    document.notes.append(f"assumption: {foreign.sum():,} optical or calibration spectra are left out")
    return document.only(~foreign)


def describe(document: Document, description: Description, only_points: Callable[[np.ndarray], np.ndarray]) -> None:
    """`only_points` gives the m/z of spectra that have one point."""
    column, in_file = document.column, {term.accession for term in document.terms("fileContent")}

    def flag(field: str, meanings: dict[str, int]) -> np.ndarray:
        """A spectrum's own term, or else the file's."""
        stated = [value for accession, value in meanings.items() if accession in in_file]
        return np.where(np.isnan(column(field)), stated[0] if len(stated) == 1 else np.nan, column(field))

    description.polarity = np.nan_to_num(flag("polarity", {"MS:1000129": -1, "MS:1000130": 1})).astype(np.int8)
    profile = flag("profile", {"MS:1000127": 0, "MS:1000128": 1})
    if (profile == 0).any() != (profile == 1).any():
        description.profile = bool((profile == 1).any())
    elif (profile == 0).any():
        description.is_profile = profile
    lowest, highest = (column(field)[description.points > 0] for field in ("lowest", "highest"))
    if len(lowest) and (lowest > 0).all() and (highest >= lowest).all():
        description.mz_range = float(lowest.min()), float(highest.max())
    low, high = column("isolation low"), column("isolation high")
    centre = _first_known(column("target"), column("precursor"), (low + high) / 2)
    # Several writers give MS1 the level 0.
    implied = np.where((column("msn") == 1) | (column("srm") == 1) | (centre > 0), 2, 1)
    description.ms_level = np.where(column("level") >= 1, np.minimum(column("level"), 99), implied).astype(np.int8)
    low = _first_known(centre - column("below"), low, centre)
    high = _first_known(centre + column("above"), high, centre)
    earlier, every = column("earlier precursor"), np.arange(document.count)
    windows = np.column_stack([every, earlier, earlier])[earlier > 0], np.column_stack([every, low, high])[centre > 0]
    description.isolation = np.vstack(windows)
    if (centre > 0).any():
        description.precursor = np.where(centre > 0, centre, np.nan)

    product = np.where((column("products") == 1) & (column("product") > 0), column("product"), np.nan)
    unnamed = (column("srm") == 1) & np.isnan(product) & (description.points == 1)
    unnamed[list(description.damaged)] = False
    if unnamed.any():
        product[unnamed] = only_points(np.flatnonzero(unnamed))
    description.product = product if (product > 0).any() else None
    if {"scan low", "scan high"} <= document.columns.keys():
        description.scan_range = np.column_stack([column("scan low"), column("scan high")])
    description.precursor_details = lambda: {
        "mz": _first_known(column("precursor"), centre),
        "charge": column("charge"),
        "time": _first_known(column("seconds"), 60 * column("minutes")),
        "mobility": column("inverse mobility"),
    }


def _first_known(*columns: np.ndarray) -> np.ndarray:
    found = columns[0]
    for column in columns[1:]:
        found = np.where(np.isnan(found), column, found)
    return found
