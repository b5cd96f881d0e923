"""An imzML file's XML as a table of spectra and a header, from the cache where it is there."""

import codecs
import json
import re
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from xml.parsers import expat

import numpy as np

from msifs.base import activity, cache
from msifs.base.errors import SourceError
from msifs.base.identity import Identity
from msifs.readers import xml_repair
from msifs.readers.imzml import terms as known
from msifs.readers.imzml.fastpath import FastPath
from msifs.readers.imzml.parser import Parser, Section, Term

Pieces = Generator[bytes, None, None]
_PIECE_BYTES = 1 << 22
_FAST_FROM_BYTES = 1 << 22  # a smaller file is parsed before numba has loaded
_LIST_START = re.compile(rb"<(?:[\w.-]+:)?spectrumList\b[^<>]*>")
_MENDABLE = ("invalid token", "encoding", "undefined entity", "invalid character number")
_BETWEEN_TAGS = re.compile(rb".*/>(?=\s*<)", re.S)
_TERM_KEY = re.compile(rb"""(?:accession|name)\s*=\s*["']([^"']*)""")


@dataclass
class Document:
    count: int
    columns: dict[str, np.ndarray]
    sections: list[Section]
    names: dict[str, str]
    notes: list[str]
    fast_count: int  # spectra that the fast path took

    def column(self, field: str) -> np.ndarray:
        return self.columns[field] if field in self.columns else np.full(self.count, np.nan)

    def only(self, kept: np.ndarray) -> "Document":
        return replace(self, count=int(kept.sum()), columns={name: each[kept] for name, each in self.columns.items()})

    def noted(self, kind: str) -> list[str]:
        return [note.removeprefix(f"{kind}: ") for note in self.notes if note.startswith(f"{kind}: ")]

    def terms(self, tag: str) -> list[Term]:
        """The header's terms in and below elements with this tag."""
        return [term for section in self.sections if tag in section.tags for term in section.terms]


def load(path: Path) -> Document:
    return cached(path, Identity([path]), lambda: parse(path, fast=path.stat().st_size >= _FAST_FROM_BYTES))


def cached(path: Path, identity: Identity, make: Callable[[], Document]) -> Document:
    def build() -> cache.Arrays:
        document = make()
        identity.check()
        rest = [document.count, document.sections, document.names, document.notes, document.fast_count]
        # Most columns hold one value throughout.
        columns = {
            field: column[:1] if (column == column[0]).all() else column for field, column in document.columns.items()
        }
        return {"rest": np.frombuffer(json.dumps(rest).encode(), np.uint8), **columns}

    arrays = identity.entry(path).arrays("xml", build)
    count, sections, names, notes, fast_count = json.loads(arrays.pop("rest").tobytes())
    sections = [Section(tags, attributes, [Term(*term) for term in terms]) for tags, attributes, terms in sections]
    columns = {field: np.broadcast_to(column, count) for field, column in arrays.items()}
    return Document(count, columns, sections, names, notes, fast_count)


def parse(path: Path, fast: bool) -> Document:
    with path.open("rb") as file:
        start = file.read(4)
    # A mark outranks the declaration, which editors leave as it was.
    marks = {codecs.BOM_UTF8: "utf-8", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
    encoding = next((name for mark, name in marks.items() if start.startswith(mark)), None)
    try:
        return from_pieces(path, fast, encoding, _pieces(path))
    except SourceError as error:
        if not any(cause in str(error.__cause__) for cause in _MENDABLE):
            raise
        first_error = error
    # The text may be unescaped, or not in the encoding that it declares, or both.
    mended: list[bool] = []
    for assumed in [None] if encoding else [None, "iso-8859-1"]:
        try:
            pieces = _mended(_pieces(path, encoding), mended)
            document = from_pieces(path, fast, "utf-8" if encoding else assumed, pieces)
        except SourceError as error:
            first_error = first_error if any(cause in str(error.__cause__) for cause in _MENDABLE) else error
            continue
        if assumed:
            document.notes.append(
                "assumption: the XML is not in the encoding that it declares, and was read as ISO-8859-1"
            )
        if any(mended):
            document.notes.append(f"warning: the XML {xml_repair.WARNING}")
        return document
    raise first_error


def _pieces(path: Path, recode_from: str | None = None) -> Pieces:
    decoder = codecs.getincrementaldecoder(recode_from)("replace") if recode_from else None
    with path.open("rb") as file, activity.Task(f"Reading {path.name}", path.stat().st_size) as task:
        while data := file.read(_PIECE_BYTES):
            yield decoder.decode(data).encode() if decoder else data
            task.advance(len(data))


def _mended(pieces: Pieces, changed: list[bool]) -> Pieces:
    def is_free_text(tag: bytes, attribute: bytes) -> bool:
        keys = {key.decode("latin-1") for key in _TERM_KEY.findall(tag)}
        return keys.isdisjoint(known.NUMERIC) if attribute == b"value" else not attribute.lower().endswith(b"accession")

    rest = b""
    for piece in chain(pieces, [b""]):
        data = rest + piece
        end = whole.end() if piece and (whole := _BETWEEN_TAGS.match(data)) else len(data)
        mended, rest = xml_repair.repaired(data[:end], is_free_text), data[end:]
        changed.append(mended != data[:end])
        yield mended


def from_pieces(path: Path, fast: bool, encoding: str | None, pieces: Pieces) -> Document:
    parser = Parser(path, encoding)
    skipped = fast_count = 0
    try:
        with closing(pieces):
            data = next(pieces, b"")
            if fast and (start := _LIST_START.search(data)):
                parser.feed(data[: start.end()])
                data = data[start.end() :]
                # Only the parser can tell that the match is the list's real start, and not a comment's text.
                fast = parser.list_start == start.start() and parser.open_tags[-1:] == ["spectrumList"]
                fast_path, before = FastPath(parser), parser.table.count
                while fast:
                    used, fast = fast_path.consume(data)
                    skipped += used
                    more = next(pieces, b"")
                    data, fast = data[used:] + more, fast and bool(more)
                fast_count = parser.table.count - before
            for piece in chain([data], pieces):
                parser.feed(piece)
            parser.feed(b"", final=True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        if cause in (expat.errors.XML_ERROR_NO_ELEMENTS, expat.errors.XML_ERROR_UNCLOSED_TOKEN):
            cause = "it ends early"
        raise SourceError(
            f"{path}: is not valid XML near byte {max(0, parser.error_byte) + skipped:,}: {cause}"
        ) from error
    except (LookupError, ValueError) as error:
        raise SourceError(f"{path}: its encoding cannot be read: {error}") from error
    table = parser.table
    return Document(table.count, table.columns(), parser.sections, parser.names, sorted(table.notes), fast_count)
