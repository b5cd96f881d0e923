"""The real XML parser, and the only place that applies a term to a spectrum.

A spectrum becomes a record of field to value. A value is the attribute's text, or a number where the term's presence
is the information. Nothing here may depend on the text of a `value`: the fast path relies on that.
"""

import math
import re
from array import array
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from xml.parsers import expat

import numpy as np

from msifs.base import limits
from msifs.base.errors import SourceError
from msifs.readers.imzml import terms as known
from msifs.readers.imzml.terms import Packing

Record = dict[str, str | float]


class Term(NamedTuple):
    accession: str  # empty for a userParam
    name: str
    value: str
    unit: str
    unit_name: str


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

    def numbers(self, field: str, texts: list[bytes], encoding: str) -> np.ndarray:
        """As `number`, of many."""
        with suppress(ValueError):
            if "_" not in field and np.isfinite(values := np.fromiter(map(float, texts), float, len(texts))).all():
                return values
        return np.array([self.number(field, text.decode(encoding, "replace")) for text in texts])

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
        self._unknown: list[str] = []  # terms on that array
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
                self._array, self._unknown = {"types": 0, "compression": Packing.PLAIN}, []
            elif tag == "precursor":  # MS3 and multiplexed spectra have several
                earlier = {field: self._record.pop(field) for field in known.OF_PRECURSOR if field in self._record}
                if earlier.keys() & {"target", "precursor"}:
                    self._record.setdefault("earlier precursor", earlier.get("target", earlier.get("precursor", "")))
            elif tag == "product":
                self._record["products"] = int(self._record.get("products", 0)) + 1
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
            kind, unknown = self._array.pop("kind", None), ", ".join(self._unknown)
            if kind and unknown and self._array["compression"] != Packing.REFUSED:
                self.table.notes.add(
                    f"warning: arrays carry {unknown}, which msifs does not know; they were read as plain numbers"
                )
            if kind is None:
                self.table.notes.add(f"assumption: arrays other than m/z, intensity and 1/K0 are not used: {unknown}")
                self.table.notes.add(f"array: {unknown}")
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
        if right := known.NAME_WINS.get((accession, name)):
            self.table.notes.add(f"warning: {accession} is named {name!r}, a known slip; the name was followed")
            accession = right
        if (accession, name) in known.UNDECIDED:
            self.table.notes.add(f"warning: {accession} is named {name!r}, which is its opposite; the data decides")
            accession = ""
        if accession:
            self.names.setdefault(accession, name)
        return Term(accession, name, *(attributes.get(key, "") for key in ("value", "unitAccession", "unitName")))

    def _apply(self, term: Term) -> None:
        key, record = term.accession or term.name, self._record
        assert record is not None
        field = known.VALUES.get(key)
        if self._array is not None:
            self._apply_to_array(term, self._array)
        elif field and "product" in self.open_tags:
            if field in ("target", "precursor"):
                record["product"] = term.value
        elif field == "scan low":  # of several windows, the first one's start and the last one's end
            record.setdefault(field, term.value)
        elif field == "seconds" and (term.unit in known.MINUTES or term.unit_name == "minute"):
            record["minutes"] = term.value
        elif field:
            record[field] = term.value
        elif key in known.FLAGS:
            field, flag = known.FLAGS[key]
            record[field] = flag
        elif key in known.BY_PRECURSOR:
            self.table.notes.add(f"assumption: in a {term.name} ({key}), m/z values are those of the precursors")

    def _apply_to_array(self, term: Term, binary: Record) -> None:
        key, notes = term.accession or term.name, self.table.notes
        kind = known.ARRAY_KINDS.get(key)
        if key in known.ANY_MOBILITY and term.unit == known.INVERSE_MOBILITY_UNIT:
            kind = "mobility"
        if term.unit in known.RELATIVE_UNITS:
            notes.add("warning: intensities are in percent of each spectrum's base peak, so pixels cannot be compared")
        if kind == "mz" and term.unit in known.TIME_UNITS:
            notes.add(f"warning: the m/z arrays have a unit of time ({term.unit}), so they may not be calibrated")
        if key in known.NUMPRESS:
            binary["numpress"] = known.NUMPRESS[key][0]
        if key == "MS:1000574" or known.NUMPRESS.get(key, (0, False))[1]:
            binary["zlib"] = 1
        if key in known.ARRAY_VALUES:
            binary[known.ARRAY_VALUES[key]] = term.value
        elif kind and not (kind == "mobility" and term.unit in known.TIME_UNITS):
            binary["kind"] = kind
        elif key in known.TYPES:
            binary["types"] = int(binary["types"]) | 1 << known.DTYPES.index(known.TYPES[key])
        elif key in known.PACKINGS or term.name == "no compression" and key not in known.REFUSED_PACKINGS:
            both = {int(binary["compression"]), known.PACKINGS.get(key, Packing.PLAIN)} - {Packing.PLAIN}
            binary["compression"] = Packing.REFUSED if len(both) > 1 else max(both, default=Packing.PLAIN)
            if len(both) > 1 and Packing.REFUSED not in both:
                notes.add("compression: two kinds of compression at once")
        elif key in known.REFUSED_PACKINGS or (term.accession and re.search("compress|encoding", term.name, re.I)):
            binary["compression"] = Packing.REFUSED
            notes.add(f"compression: {term.name or known.REFUSED_PACKINGS.get(key)} ({key})")
        elif term.accession and key not in known.HARMLESS_ON_ARRAYS:
            self._unknown.append(f"{term.name} ({key})".strip())
