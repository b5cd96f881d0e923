"""The XML of many mzML files as one table of spectra. The parser never sees an array, only where it lies."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from msifs.base import activity
from msifs.base.errors import SourceError, reading
from msifs.readers.imzml.document import Document, Pieces, from_pieces

_PIECE_BYTES, _FAST_FROM_BYTES = 1 << 22, 1 << 24
_ARRAY = re.compile(rb"<binary(?:\s[^<>]*)?>|<binary/>")
_LENGTH = re.compile(rb"rrayLength\s*=\s*[\"']\s*(\d+)")
_PLACE = b"".join(b'<cvParam accession="IMS:100010%d" value="%%d"/>' % number for number in (2, 4, 3))


def of_files(paths: Sequence[Path]) -> Document:
    """With the first one's header, and the column "line". A line that is empty or damaged is left out, with a note."""
    parts, notes, sizes = dict[int, Document](), set[str](), [path.stat().st_size for path in paths]
    title = f"Reading {len(paths):,} mzML files" if len(paths) > 1 else f"Reading {paths[0].name}"
    with activity.Task(title, sum(sizes)) as task:
        for line, path in enumerate(paths):
            with reading(path):
                try:
                    own = from_pieces(path, sum(sizes) >= _FAST_FROM_BYTES, None, _without_arrays(path, task))
                except SourceError as error:
                    notes.add(f"damage: {error}")
                    continue
            notes.update(own.notes if own.count else [f"warning: {path.name} has no spectra, so its line is empty"])
            parts |= {line: own} if own.count else {}
    if not parts:
        damage = [note.removeprefix("damage: ") for note in sorted(notes) if note.startswith("damage: ")]
        hint = "if it holds reaction monitoring, convert it with msconvert's --srmAsSpectra"
        raise SourceError(damage[0] if damage else f"{paths[0]}: lists no spectra; {hint}")
    first, *_ = found = list(parts.values())
    fields = sorted({field for each in found for field in each.columns})
    columns = {field: np.concatenate([each.column(field) for each in found]) for field in fields}
    columns["line"] = np.repeat(np.array(list(parts), float), [each.count for each in found])
    header = [each for each in first.sections if "chromatogramList" not in each.tags]
    fast_count = sum(each.fast_count for each in found)
    return Document(len(columns["line"]), columns, header, first.names, sorted(notes), fast_count)


def _without_arrays(path: Path, task: activity.Task) -> Pieces:
    """Each array's text gives way to imzML's terms for its offset, its bytes and its number of values."""
    with path.open("rb") as file:
        data, base, length = b"", 0, 0
        while more := file.read(max(_PIECE_BYTES, len(data))):
            data, at, kept = data + more if data else more, 0, list[bytes]()
            if not base and not re.match(rb"(\xef\xbb\xbf)?\s*<", data):
                raise SourceError(f"{path}: is no mzML in UTF-8; if it is compressed, unpack it")
            while tag := _ARRAY.search(data, at):
                is_empty = tag[0].endswith(b"/>")
                end = tag.end() if is_empty else data.find(b"<", tag.end())
                if end < 0 or not (after := end if is_empty else data.find(b">", end) + 1):
                    break
                own = length
                for stated in _LENGTH.finditer(data, at, tag.start()):
                    own = int(stated[1])  # an array may have another length than its spectrum
                    length = own if data[stated.start() - 1] == ord("A") else length
                kept += data[at : tag.start()], _PLACE % (base + tag.end(), end - tag.end(), own)
                at = after
            yield b"".join(kept)
            data, base = data[at:], base + at
            task.advance(len(more))
        yield data
