"""The spectrum list at the speed of a comparison.

Writers repeat one spectrum element with other numbers in it. A template is such an element with holes where the
numbers were, and the real parser says what each hole means. An element that equals a template outside its holes, and
has no markup inside them, must parse as the template does. Whatever matches no template goes to the real parser.
"""

import re

import numpy as np

from msifs.base.kernel import kernel
from msifs.base.ragged import offsets_of
from msifs.readers.imzml.parser import Parser, Record

_MOST_TEMPLATES = 64
_LONGEST_ELEMENT = 1 << 18
_ELEMENT_END = re.compile(rb"</(?:[\w.-]+:)?spectrum\s*>")
_HOLE = re.compile(
    rb"""\s(?:value|id|index|spotID|encodedLength|arrayLength|defaultArrayLength|spectrumRef|externalSpectrumID)"""
    rb"""\s*=\s*["']([^<>&"']*)(?=["'])"""
)
_MARK = "msifs-hole-"


class FastPath:
    def __init__(self, parser: Parser) -> None:
        self._parser = parser
        self._literals: list[list[bytes]] = []  # of each template: the text before, between and after its holes
        self._records: list[Record] = []

    def consume(self, data: bytes) -> tuple[int, bool]:
        """Add the spectra at the start of `data` to the parser's table. Gives the bytes used, and whether to go on."""
        position = self._match(data, 0)
        while end := _ELEMENT_END.search(data, position, position + _LONGEST_ELEMENT):
            if not self._learn(data[position : end.end()]):
                return position, False
            position = self._match(data, position)
        return position, len(data) - position < _LONGEST_ELEMENT

    def _learn(self, element: bytes) -> bool:
        bounds = [0, *(bound for hole in _HOLE.finditer(element) for bound in hole.span(1)), len(element)]
        literals = [element[start:stop] for start, stop in zip(bounds[::2], bounds[1::2], strict=True)]
        if len(self._literals) == _MOST_TEMPLATES or literals in self._literals or _MARK.encode() in element:
            return False
        marked = b"".join(text + f"{_MARK}{hole}".encode() for hole, text in enumerate(literals[:-1])) + literals[-1]
        record = self._parser.record_of(marked)
        if record is None or any(_MARK in str(value) and _hole(value) is None for value in record.values()):
            return False
        self._literals.append(literals)
        self._records.append(record)
        return True

    def _match(self, data: bytes, position: int) -> int:
        if not self._literals:
            return position
        pieces = [text for literals in self._literals for text in literals]
        most = (len(data) - position) // min(sum(map(len, literals)) for literals in self._literals)
        which = np.empty(most, np.int64)
        holes = np.empty((most, max(map(len, self._literals)), 3), np.int64)
        count, position = _match_templates(
            np.frombuffer(data, np.uint8),
            position,
            np.frombuffer(b"".join(pieces), np.uint8),
            offsets_of([len(text) for text in pieces]),
            offsets_of([len(literals) for literals in self._literals]),
            which,
            holes,
        )
        table = self._parser.table
        columns: dict[str, np.ndarray] = {}
        for template, record in enumerate(self._records):
            rows = np.flatnonzero(which[:count] == template)
            for field, value in record.items() if len(rows) else ():
                column = columns.setdefault(field, np.full(count, np.nan))
                if (hole := _hole(value)) is None:
                    column[rows] = table.number(field, value)
                    continue
                start, stop, whole = holes[rows, hole].T
                column[rows] = whole
                other = whole < 0
                texts = list(map(data.__getitem__, map(slice, start[other].tolist(), stop[other].tolist())))
                column[rows[other]] = table.numbers(field, texts, self._parser.encoding or "utf-8")
        table.extend(count, columns)
        return position


def _hole(value: str | float) -> int | None:
    match = re.fullmatch(rf"{_MARK}(\d+)", str(value))
    return int(match[1]) if match else None


@kernel
def _match_templates(
    data: np.ndarray,
    position: int,
    text: np.ndarray,
    pieces: np.ndarray,
    templates: np.ndarray,
    which: np.ndarray,
    holes: np.ndarray,
) -> tuple[int, int]:
    """Fill `holes` with (start, stop, value if it is plain digits else -1), until an element matches no template."""
    count = template = misses = 0
    while count < len(which) and misses < len(templates) - 1:
        at, matches = position, True
        first, last = templates[template], templates[template + 1] - 1
        for piece in range(first, last + 1):
            wanted = text[pieces[piece] : pieces[piece + 1]]
            found = data[at : at + len(wanted)]
            difference = np.uint8(len(found) != len(wanted))
            for i in range(len(found)):
                difference = np.uint8(difference | (found[i] ^ wanted[i]))
            if difference:
                matches = False
                break
            at += len(wanted)
            if piece < last:
                start, value = at, 0
                while at < len(data):
                    byte = data[at]
                    if byte == 34 or byte == 38 or byte == 39 or byte == 60 or byte == 62:  # " & ' < >
                        break
                    value = value * 10 + byte - 48 if value >= 0 and 48 <= byte <= 57 and at - start < 15 else -1
                    at += 1
                holes[count, piece - first, 0] = start
                holes[count, piece - first, 1] = at
                holes[count, piece - first, 2] = value if at > start else -1
        if matches:
            which[count] = template
            count, position, misses = count + 1, at, 0
        else:
            template, misses = (template + 1) % (len(templates) - 1), misses + 1
    return count, position
