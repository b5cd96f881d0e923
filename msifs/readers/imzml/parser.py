"""The real XML parser, and the only place that says what a term on a spectrum means.

A spectrum becomes a record of field to value. A value is the attribute's text, or a number where the term's presence
is the information. Nothing here may depend on the text of a `value`: the fast path relies on that.
"""

import math
from array import array
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple
from xml.parsers import expat

import numpy as np

from msifs.base import limits
from msifs.base.errors import SourceError

Record = dict[str, str | float]

FLOAT32, FLOAT64 = "MS:1000521", "MS:1000523"
TYPES = {
    FLOAT32: "<f4", FLOAT64: "<f8", "MS:1000520": "<f2", "MS:1000519": "<i4", "MS:1000522": "<i8",
    "IMS:1100000": "<i1", "IMS:1100001": "<i2", "IMS:1000141": "<i4", "IMS:1000142": "<i8",
}  # fmt: skip
DTYPES = list(dict.fromkeys(TYPES.values()))  # an array's "types" field has one bit for each
PLAIN, ZLIB, OTHER = 0, 1, 2  # an array's "compression" field

_VALUES = {
    "IMS:1000050": "x", "IMS:1000051": "y", "IMS:1000052": "z", "3DPositionZ": "depth", "MS:1000511": "level",
    "MS:1000528": "lowest", "MS:1000527": "highest", "MS:1000744": "precursor", "MS:1000827": "target",
    "MS:1000828": "below", "MS:1000829": "above",
}  # fmt: skip
_FLAGS = {
    "MS:1000127": ("profile", 0), "MS:1000128": ("profile", 1), "MS:1000129": ("polarity", -1),
    "MS:1000130": ("polarity", 1), "MS:1000579": ("msn", 0), "MS:1000580": ("msn", 1),
}  # fmt: skip
_ARRAY_VALUES = {"IMS:1000102": "offset", "IMS:1000103": "length", "IMS:1000104": "bytes"}
_ARRAY_KINDS = {"MS:1000514": "mz", "MS:1000515": "intensity"}
_ARRAY_KINDS |= dict.fromkeys(("MS:1003006", "MS:1003008", "MS:1003155"), "mobility")
# Numpress, alone or with zlib; truncation schemes; xz, lz4 and zstd.
_COMPRESSIONS = {f"MS:{n}" for n in (1002312, 1002313, 1002314, 1002746, 1002747, 1002748, 1003088, 1003089, 1003090)}
_COMPRESSIONS |= {"IMS:1005001", "IMS:1005002", "IMS:1005003"}
# Writers are known to give these names the wrong accession.
_NAME_WINS = {
    (FLOAT64, "32-bit float"): FLOAT32,
    (FLOAT32, "64-bit float"): FLOAT64,
    ("MS:1000128", "positive scan"): "MS:1000130",
}
_UNDECIDED = {("MS:1000127", "profile spectrum"), ("MS:1000128", "centroid spectrum")}


class Term(NamedTuple):
    accession: str  # empty for a userParam
    name: str
    value: str
    unit: str


class Section(NamedTuple):
    """An element of the header that has terms or an id."""

    tags: list[str]
    attributes: dict[str, str]
    terms: list[Term]


class Table:
    """Records as float64 columns, NaN where a field is missing. Its notes name what the user should hear of."""

    def __init__(self) -> None:
        self.count = 0
        self.notes: set[str] = set()
        self._columns: dict[str, array[float]] = defaultdict(lambda: array("d"))

    def number(self, field: str, value: str | float) -> float:
        if not isinstance(value, str):
            return value
        try:
            result = float(value)
        except ValueError:
            return math.nan
        if "_" in field and "e" in value.lower():
            self.notes.add("warning: offsets or lengths are written with an exponent, so digits may have been lost")
        return result if math.isfinite(result) else math.nan

    def append(self, record: Record) -> None:
        for field, value in record.items():
            self._padded(field).append(self.number(field, value))
        self.count += 1

    def extend(self, count: int, columns: dict[str, np.ndarray]) -> None:
        for field, values in columns.items():
            self._padded(field).frombytes(values.tobytes())
        self.count += count

    def columns(self) -> dict[str, np.ndarray]:
        return {field: np.frombuffer(self._padded(field)) for field in sorted(self._columns)}

    def _padded(self, field: str) -> "array[float]":
        column = self._columns[field]
        if len(column) < self.count:
            column.extend(array("d", [math.nan]) * (self.count - len(column)))
        return column


class Parser:
    """Feed it the document in pieces. It fills `sections`, `table` and `names`."""

    def __init__(self, path: Path, encoding: str | None = None) -> None:
        self.path, self.encoding = path, encoding
        self.table = Table()
        self.sections: list[Section] = []
        self.names: dict[str, str] = {}  # of every accession seen
        self.groups: dict[str, list[Term]] = {}
        self.open_tags: list[str] = []
        self.list_start = -1  # the byte at which spectrumList starts
        self._emit = self.table.append
        self._open_sections: list[Section] = []
        self._references: list[tuple[list[Term], str]] = []
        self._items = 0
        self._record: Record | None = None
        self._array: Record | None = None
        self._expat = expat.ParserCreate(encoding)
        self._expat.StartElementHandler = self._start
        self._expat.EndElementHandler = self._end
        self._expat.XmlDeclHandler = self._declaration
        self._expat.EntityDeclHandler = self._entity
        self._expat.AttlistDeclHandler = self._entity

    def feed(self, data: bytes, final: bool = False) -> None:
        """Raises `expat.ExpatError`."""
        self._expat.Parse(data, final)
        if final:  # fileContent may refer to groups that come after it
            for terms, reference in self._references:
                terms += self._group(reference)

    @property
    def error_byte(self) -> int:
        return self._expat.ErrorByteIndex

    def record_of(self, element: bytes) -> Record | None:
        """What one spectrum element would give at this place in the document. None if it is anything else."""
        records: list[Record] = []
        other = Parser(self.path, self.encoding)
        other.groups, other.names, other.table.notes = self.groups, self.names, self.table.notes
        other.open_tags, other._emit = self.open_tags[:-1], lambda record: records.append(record)
        try:
            other.feed(b"<spectrumList>" + element + b"</spectrumList>", True)
        except expat.ExpatError:
            return None
        return records[0] if len(records) == 1 and not other.sections else None

    def _declaration(self, version: str, encoding: str | None, standalone: int) -> None:
        self.encoding = self.encoding or encoding

    def _entity(self, *_: object) -> None:
        raise SourceError(f"{self.path}: declares XML entities or defaults, which imzML does not use and msifs refuses")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        self.open_tags.append(tag)
        if len(self.open_tags) > limits.XML_DEPTH:
            raise SourceError(f"{self.path}: XML is nested deeper than the limit of {limits.XML_DEPTH}")
        if self._record is not None:
            if tag in ("cvParam", "userParam"):
                self._apply(self._term(tag, attributes))
            elif tag == "referenceableParamGroupRef":
                for term in self._group(attributes.get("ref", "")):
                    self._apply(term)
            elif tag == "binaryDataArray":
                self._array = {"types": 0, "compression": PLAIN}
        elif tag == "spectrum":
            self._record = {"depth_in_xml": len(self.open_tags)}
        else:
            self._start_in_header(tag, attributes)

    def _start_in_header(self, tag: str, attributes: dict[str, str]) -> None:
        section = Section(self.open_tags.copy(), attributes, [])
        if tag != "offset":  # an indexed file has one for each spectrum
            self._items += 1
        if self._items > limits.XML_HEADER_ITEMS:
            raise SourceError(
                f"{self.path}: the header has more than the limit of {limits.XML_HEADER_ITEMS:,} elements"
            )
        if tag in ("cvParam", "userParam") and self._open_sections:
            self._open_sections[-1].terms.append(self._term(tag, attributes))
        elif tag == "referenceableParamGroupRef" and self._open_sections:
            self._references.append((self._open_sections[-1].terms, attributes.get("ref", "")))
            self._items += len(self.groups.get(attributes.get("ref", ""), ()))
        elif tag == "referenceableParamGroup":
            self.groups[attributes.get("id", "")] = section.terms
        elif tag == "spectrumList":
            self.list_start = self._expat.CurrentByteIndex
        if tag not in ("cvParam", "userParam", "referenceableParamGroupRef", "spectrumList", "offset"):
            self.sections.append(section)
        self._open_sections.append(section)

    def _end(self, _: str) -> None:
        tag = self.open_tags.pop()
        record = self._record
        if record is None:
            self._open_sections.pop()
        elif record["depth_in_xml"] == len(self.open_tags) + 1:
            del record["depth_in_xml"]
            self._record = self._array = None
            self._emit(record)
        elif tag == "binaryDataArray" and self._array is not None:
            kind = self._array.pop("kind", None)
            if kind is None:
                self.table.notes.add("assumption: arrays other than m/z, intensity and 1/K0 are summed over")
            elif f"{kind}_types" in record:
                raise SourceError(f"{self.path}: a spectrum has two {kind} arrays")
            else:
                record.update({f"{kind}_{field}": value for field, value in self._array.items()})
            self._array = None

    def _group(self, reference: str) -> list[Term]:
        if reference not in self.groups:
            self.table.notes.add(f"warning: the parameter group {reference!r} is referred to but not defined")
        return self.groups.get(reference, [])

    def _term(self, tag: str, attributes: dict[str, str]) -> Term:
        accession = attributes.get("accession", "").strip() if tag == "cvParam" else ""
        name = attributes.get("name", "")
        if right := _NAME_WINS.get((accession, name)):
            self.table.notes.add(f"warning: {accession} is named {name!r}, a known slip; the name was followed")
            accession = right
        if (accession, name) in _UNDECIDED:
            self.table.notes.add(f"warning: {accession} is named {name!r}, which is its opposite; the data decides")
            accession = ""
        if accession:
            self.names.setdefault(accession, name)
        return Term(accession, name, attributes.get("value", ""), attributes.get("unitAccession", ""))

    def _apply(self, term: Term) -> None:
        key, binary = term.accession or term.name, self._array
        assert self._record is not None
        if binary is None:
            if key in _VALUES:
                self._record[_VALUES[key]] = term.value
            elif key in _FLAGS:
                field, flag = _FLAGS[key]
                self._record[field] = flag
        elif key in _ARRAY_VALUES:
            binary[_ARRAY_VALUES[key]] = term.value
        elif key in _ARRAY_KINDS:
            binary["kind"] = _ARRAY_KINDS[key]
        elif key in TYPES:
            binary["types"] = int(binary["types"]) | 1 << DTYPES.index(TYPES[key])
        elif key == "MS:1000574":
            binary["compression"] = max(ZLIB, int(binary["compression"]))
        elif key == "MS:1000576" or term.name == "no compression":
            return
        elif key in _COMPRESSIONS or ("compression" in term.name and term.accession):
            binary["compression"] = OTHER
            self.table.notes.add(f"compression: {term.name} ({key})")
