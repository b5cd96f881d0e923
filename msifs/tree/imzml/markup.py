"""The XML of an imzML pair, in parts whose sizes are known without making them."""

import uuid
from xml.sax.saxutils import quoteattr

import numpy as np

from msifs.base.text import printable
from msifs.base.version import __version__
from msifs.engine import Engine
from msifs.readers import lattice
from msifs.tree.imzml.contents import Spectra

_RECORDS_IN_A_PART = 2000
_POWERS_OF_TEN = 10 ** np.arange(1, 19)
_END = b"</spectrumList>\n</run>\n</mzML>\n"
_MZ, _COUNTS = ("MS:1000040", "m/z"), ("MS:1000131", "number of detector counts")
_MICROMETER = "UO:0000017", "micrometer"
_POLARITIES = {1: ("MS:1000130", "positive scan"), -1: ("MS:1000129", "negative scan")}
_FLOATS = {4: ("MS:1000521", "32-bit float"), 8: ("MS:1000523", "64-bit float")}
_QUADRUPOLE, _TOF = ("MS:1000081", "quadrupole"), ("MS:1000084", "time-of-flight")
_ANALYZERS = {
    "reflector-tof": [_QUADRUPOLE, _TOF],
    "linear-tof": [_TOF],
    "orbitrap": [("MS:1000484", "orbitrap")],
    "fticr": [("MS:1000079", "fourier transform ion cyclotron resonance mass spectrometer")],
}
_BRUKER = "MS:1000122"
# The mapping rules demand these four. They describe the order of our spectra, and not the instrument's path.
_SCAN_ORDER = [
    ("IMS:1000401", "top down"),
    ("IMS:1000413", "flyback"),
    ("IMS:1000480", "horizontal line scan"),
    ("IMS:1000491", "linescan left right"),
]
_ONTOLOGIES = {
    "MS": ("Proteomics Standards Initiative Mass Spectrometry Ontology", "http://purl.obolibrary.org/obo/ms.obo"),
    "UO": ("Unit Ontology", "http://purl.obolibrary.org/obo/uo.obo"),
    "IMS": ("Imaging MS Ontology", "https://raw.githubusercontent.com/imzML/imzML/master/imagingMS.obo"),
}


class Document:
    def __init__(
        self,
        engine: Engine,
        spectra: Spectra,
        identity: uuid.UUID,
        mz_at: np.ndarray,
        intensity_at: np.ndarray,
        checksum: str,
    ) -> None:
        pixels, counts = engine.pixels, spectra.counts
        rows, place = np.arange(len(pixels)), [pixels.x + 1, pixels.y + 1, pixels.z + 1][: len(pixels.shape)]
        arrays = counts, counts * 8, mz_at, counts, counts * spectra.dtype.itemsize, intensity_at
        self._numbers = np.column_stack([rows + 1, rows, *place, *arrays])  # in the order of a record's blanks
        traits = _traits(engine)
        _, first, self._kinds = np.unique(
            lattice.cells(*np.nan_to_num(traits).T), return_index=True, return_inverse=True
        )
        is_mixed = bool(np.ptp(traits[:, 0]))  # a polarity that all have stands once, in the head
        self._records = [_record(len(place), sign * is_mixed, precursor) for sign, precursor in traits[first].tolist()]
        self._head = _head(engine, spectra, identity, traits, checksum).encode("ascii", "xmlcharrefreplace")
        lengths = np.array([len(record.replace("%d", "")) for record in self._records])[self._kinds]
        for column in self._numbers.T:
            lengths += 1 + np.searchsorted(_POWERS_OF_TEN, column, "right")
        self.sizes = np.r_[len(self._head), np.add.reduceat(lengths, rows[::_RECORDS_IN_A_PART]), len(_END)]

    def part(self, number: int) -> bytes:
        if number in (0, len(self.sizes) - 1):
            return _END if number else self._head
        rows = slice((number - 1) * _RECORDS_IN_A_PART, number * _RECORDS_IN_A_PART)
        filled = zip(self._kinds[rows].tolist(), self._numbers[rows].tolist(), strict=True)
        return "".join([self._records[kind] % tuple(numbers) for kind, numbers in filled]).encode()


def _traits(engine: Engine) -> np.ndarray:
    """For each row: the sign of its polarity or 0, and its precursor's m/z or NaN."""
    description, pixels = engine.description, engine.pixels
    precursors = np.full(len(description.x), np.nan)
    if description.precursor is not None:
        precursors = description.precursor
    elif (windows := description.isolation) is not None:
        alone = windows[np.bincount(owners := windows[:, 0].astype(np.int64), minlength=1)[owners] == 1]
        precursors[alone[:, 0].astype(np.int64)] = alone[:, 1:3].mean(axis=1).round(8)
    if window := engine.selection.kinds.window:
        precursors = np.full(len(precursors), window)
    elif engine.options.precursor == "all":
        precursors = np.full(len(precursors), np.nan)
    signs = np.zeros(len(precursors)) if description.polarity is None else description.polarity
    return np.column_stack([pixels.of_rows(signs), pixels.of_rows(precursors)])


def _record(dimensions: int, sign: float, precursor: float) -> str:
    position = "".join(_term(f"IMS:100005{at}", f"position {'xyz'[at]}", "%d") for at in range(dimensions))
    place = _term("IMS:1000103", "external array length", "%d") + _term("IMS:1000104", "external encoded length", "%d")
    place += _term("IMS:1000102", "external offset", "%d")
    arrays = "".join(
        f'<binaryDataArray encodedLength="0">\n<referenceableParamGroupRef ref="{group}"/>\n'
        f"{place}<binary/>\n</binaryDataArray>\n"
        for group in ("mzArray", "intensityArray")
    )
    fragmented = f"""<precursorList count="1">\n<precursor>\n<isolationWindow>
{_term("MS:1000827", "isolation window target m/z", precursor, _MZ)}</isolationWindow>
<selectedIonList count="1">\n<selectedIon>
{_term("MS:1000744", "selected ion m/z", precursor, _MZ)}</selectedIon>\n</selectedIonList>
<activation>\n{_term("MS:1000044", "dissociation method")}</activation>\n</precursor>\n</precursorList>\n"""
    return f"""<spectrum id="spectrum=%d" index="%d" defaultArrayLength="0">
<referenceableParamGroupRef ref="spectrum"/>
{_term(*_POLARITIES[int(sign)]) if sign else ""}<scanList count="1">
{_term("MS:1000795", "no combination")}<scan>
{position}</scan>\n</scanList>
{fragmented if precursor > 0 else ""}<binaryDataArrayList count="2">
{arrays}</binaryDataArrayList>\n</spectrum>\n"""


def _head(engine: Engine, spectra: Spectra, identity: uuid.UUID, traits: np.ndarray, checksum: str) -> str:
    level, signs = engine.selection.ms_level(), np.unique(traits[:, 0])
    kind = _term("MS:1000579", "MS1 spectrum") if level == 1 else _term("MS:1000580", "MSn spectrum")
    kind += _term("MS:1000128", "profile spectrum") if spectra.is_profile else _term("MS:1000127", "centroid spectrum")
    mode = _term("IMS:1000031", "processed") if spectra.shared_mz is None else _term("IMS:1000030", "continuous")
    mode += _term("IMS:1000091", "ibd SHA-1", checksum) if checksum else ""
    external = _term("MS:1000576", "no compression") + _term("IMS:1000101", "external data", "true")
    groups = {
        "mzArray": _term("MS:1000514", "m/z array", unit=_MZ) + _term(*_FLOATS[8]) + external,
        "intensityArray": _term("MS:1000515", "intensity array", unit=_COUNTS)
        + _term(*_FLOATS[spectra.dtype.itemsize])
        + external,
        "spectrum": kind + _term("MS:1000511", "ms level", level),
    }
    if len(signs) == 1 and signs[0]:
        groups["spectrum"] += _term(*_POLARITIES[int(signs[0])])
    listed = "".join(
        f'<referenceableParamGroup id="{name}">\n{terms}</referenceableParamGroup>\n' for name, terms in groups.items()
    )
    ontologies = "".join(
        f'<cv id="{key}" fullName="{name}" URI="{uri}"/>\n' for key, (name, uri) in _ONTOLOGIES.items()
    )
    made, options = engine.provenance(), engine.options
    # They grow as spectra are read, so only an export has them.
    warnings = f'<userParam name="warnings" value={_quoted(made["warnings"])}/>' * bool(checksum and made["warnings"])
    done = {
        ("MS:1001485", "m/z calibration"): engine.alignment.shifts is not None,
        ("MS:1000592", "smoothing"): options.smooth,
        ("MS:1000593", "baseline reduction"): options.baseline,
        ("MS:1000530", "file format conversion"): True,
    }
    return f"""<?xml version="1.0" encoding="ISO-8859-1"?>
<mzML xmlns="http://psi.hupo.org/ms/mzml" version="1.1">
<cvList count="{len(_ONTOLOGIES)}">\n{ontologies}</cvList>
<fileDescription>\n<fileContent>
{kind}{mode}{_term("IMS:1000080", "universally unique identifier", f"{{{identity}}}")}</fileContent>
</fileDescription>
<referenceableParamGroupList count="{len(groups)}">\n{listed}</referenceableParamGroupList>
<softwareList count="1">\n<software id="msifs" version="{__version__}">
{_term("MS:1000799", "custom unreleased software tool", "msifs")}</software>\n</softwareList>
<scanSettingsList count="1">\n<scanSettings id="grid">\n{_grid(engine)}</scanSettings>\n</scanSettingsList>
<instrumentConfigurationList count="1">\n<instrumentConfiguration id="instrument">
{_instrument(engine)}</instrumentConfiguration>\n</instrumentConfigurationList>
<dataProcessingList count="1">\n<dataProcessing id="conversion">\n<processingMethod order="1" softwareRef="msifs">
{"".join(_term(*term) for term in done if done[term])}<userParam name="source" value={_quoted(made["source"])}/>
<userParam name="options" value={_quoted(made["options"])}/>{warnings}
</processingMethod>\n</dataProcessing>\n</dataProcessingList>
<run id="run" defaultInstrumentConfigurationRef="instrument">
<spectrumList count="{len(engine.pixels)}" defaultDataProcessingRef="conversion">\n"""


def _grid(engine: Engine) -> str:
    height, width = engine.pixels.shape[-2:]
    terms = "".join(_term(*each) for each in _SCAN_ORDER)
    terms += _term("IMS:1000042", "max count of pixels x", width) + _term(
        "IMS:1000043", "max count of pixels y", height
    )
    if size := engine.description.pixel_size:
        terms += _term("IMS:1000044", "max dimension x", round(width * size[0]), _MICROMETER)
        terms += _term("IMS:1000045", "max dimension y", round(height * size[1]), _MICROMETER)
        terms += _term("IMS:1000046", "pixel size (x)", float(size[0]), _MICROMETER)
        # pyM2aia goes line by line, and finds it only under its earlier name, of which pyimzML would warn.
        terms += f"<!-- {_term('IMS:1000046', 'pixel size x', float(size[0]), _MICROMETER).strip()} -->\n"
        terms += _term("IMS:1000047", "pixel size y", float(size[1]), _MICROMETER)
    return terms


def _instrument(engine: Engine) -> str:
    description = engine.description
    model = "".join(_term(key, name, value * (key != _BRUKER)) for key, name, value in description.model)
    model = model or _term("MS:1000031", "instrument model")
    for key, _, value in description.model:
        if key == _BRUKER and value:  # that term takes no value
            model += f'<userParam name="instrument model" value={_quoted(value)}/>\n'
    is_maldi = description.format != "imzML" and not description.timeline
    source = (
        ("MS:1000075", "matrix-assisted laser desorption ionization") if is_maldi else ("MS:1000008", "ionization type")
    )
    analyzers = _ANALYZERS.get(description.law or "", [("MS:1000443", "mass analyzer type")])
    parts = [("source", source), *(("analyzer", each) for each in analyzers)]
    parts.append(("detector", ("MS:1000026", "detector type")))
    listed = "".join(f'<{tag} order="{at}">\n{_term(*term)}</{tag}>\n' for at, (tag, term) in enumerate(parts, 1))
    return f'{model}<componentList count="{len(parts)}">\n{listed}</componentList>\n'


def _term(accession: str, name: str, value: object = "", unit: tuple[str, str] | None = None) -> str:
    """On a line of its own, as M2aia reads the file line by line."""
    text = f'<cvParam cvRef="{accession.partition(":")[0]}" accession={_quoted(accession)} name={_quoted(name)}'
    text += f" value={_quoted(str(value))}"
    if unit:
        text += f' unitCvRef="{unit[0].partition(":")[0]}" unitAccession="{unit[0]}" unitName="{unit[1]}"'
    return text + "/>\n"


def _quoted(text: str) -> str:
    return quoteattr(printable(text), {'"': "&quot;"})
