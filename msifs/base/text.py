"""Text files and file names as Windows programs write them."""

import codecs
import os
import re
import unicodedata
from collections.abc import Callable, Iterable
from pathlib import Path

from msifs.base import limits
from msifs.base.errors import SourceError, reading

_FORMULA_STARTS = "=", "+", "-", "@"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = {
    "cp1252": "Windows-1252 (Western)", "cp1251": "Windows-1251 (Cyrillic)", "gb18030": "GBK (simplified Chinese)",
    "cp932": "Shift-JIS (Japanese)", "cp950": "Big5 (traditional Chinese)", "cp949": "Windows-949 (Korean)",
    "koi8_r": "KOI8-R (Cyrillic)", "cp866": "DOS 866 (Cyrillic)",
}  # fmt: skip
# Ordinary text in the commonest code pages. A few names are too little for statistics alone.
_ORDINARY = {
    "cp1252": rb"(?:[\x00-\x7f]|(?<=[A-Za-z])[\x80-\xff]{1,2}(?![\x80-\xff])|[\x80-\xff](?![\x80-\xff]))*+",
    "cp1251": rb"(?:[\x00-\x7f\x96\xa0\xab\xb0\xb1\xb5\xb9\xbb]|[\xa8\xc0-\xdf]*+[\xb8\xe0-\xff]*+(?![\x80-\xff]))*+",
    "gb18030": rb"(?:[\x00-\x7f]|[\xa1-\xa3\xa6\xb0-\xf7][\xa1-\xfe])*+",
    "cp932": rb"(?:[\x00-\x7f]|[\x81-\x83\x87-\x9f\xe0-\xea][\x40-\xfc])*+",
}


def read_text(path: Path, guessed: Callable[[str], None] | None = None) -> str:
    """A file's text with plain line ends: Unicode where it is marked or valid.

    Otherwise it is Windows-1252, as instruments write, unless there is a `guessed` to be told the likeliest code page.
    """
    with reading(path):
        if not path.is_file():
            raise SourceError(f"{path}: no such file")
        if path.stat().st_size > limits.TEXT_FILE_BYTES:
            raise SourceError(f"{path}: larger than the limit of 1 GiB for a text file")
        data = path.read_bytes()
    return decode(data, guessed).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")


def decode(data: bytes, guessed: Callable[[str], None] | None = None) -> str:
    return data.decode(encoding_of(data, guessed), "replace")


def encoding_of(data: bytes, guessed: Callable[[str], None] | None = None) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) * 3 > len(data[:400]):  # UTF-16 without a mark
        return "utf-16-be" if even > odd else "utf-16-le"
    text = data.decode(errors="replace")
    broken = text.count("\ufffd")
    accents = len(text) - len(text.encode("ascii", "ignore")) - broken
    if not broken or (broken <= accents and not guessed):  # a stray byte does not undo UTF-8
        return "utf-8"
    if guessed is None:
        return "cp1252"
    code_page = _code_page(data, mostly_utf8=broken <= accents)
    guessed(_CODE_PAGES.get(code_page, "UTF-8, with some broken characters"))
    return code_page


def _code_page(data: bytes, mostly_utf8: bool) -> str:
    from charset_normalizer import from_bytes

    data = b"\n".join([line for line in data.splitlines() if not line.isascii()][:1000])
    likely = [name for name, pattern in _ORDINARY.items() if re.fullmatch(pattern, data)]
    if mostly_utf8 and not {"gb18030", "cp932", "cp1251"} & set(likely):
        return "utf-8"
    if len(likely) == 1 or "cp1252" in likely:
        return likely[0]
    best = from_bytes(data, cp_isolation=likely or list(_CODE_PAGES)).best()
    return best.encoding if best and best.encoding in _CODE_PAGES else [*likely, "cp1252"][0]


def number(text: str) -> float:
    """A number with a decimal point or a decimal comma. Raises ValueError."""
    return float(text.strip().replace(",", "."))


def folded(name: str) -> str:
    """A name without its letter case and its way of composing accents."""
    return name.lower() if name.isascii() else unicodedata.normalize("NFC", name).casefold()


def find_file(folder: Path, name: str) -> Path | None:
    """The file in `folder` with this name, or else the only one that differs from it in case or composition."""
    try:
        if (folder / name).is_file():
            return folder / name
        wanted = folded(name)
        matches = [folder / other for other in os.listdir(folder) if folded(other) == wanted]
    except (OSError, ValueError):
        return None
    matches = [match for match in matches if match.is_file()]
    if len(matches) > 1:
        raise SourceError(f"{folder}: {' and '.join(sorted(m.name for m in matches))} could each be {name}")
    return matches[0] if matches else None


def find_named_file(folder: Path, written: str) -> Path | None:
    """A file that a dataset names. Only the last part of the name counts, so it cannot lead out of `folder`."""
    found = find_file(folder, written.replace("\\", "/").rpartition("/")[2].strip())
    return found if found and found.resolve().is_relative_to(folder.resolve()) else None


def as_cell(text: str) -> str:
    """For a CSV file: with an apostrophe before what a spreadsheet would run as a formula."""
    return "'" + text if text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r")) else text


def from_cell(text: str) -> str:
    return text[1:] if text.startswith("'") and text[1:].lstrip().startswith(_FORMULA_STARTS) else text


def as_keys(names: Iterable[str]) -> list[str]:
    """For columns of a store. spatialdata refuses other characters, and names that differ only in case."""
    found, taken = [], {"zarr.json"}
    for name in names:
        key = plain = re.sub(r"[^\w.-]+", "_", name).strip("_.") or "column"
        while key.lower() in taken:
            key = f"{plain}_{len(taken)}" if key == plain else f"{key}_"
        taken.add(key.lower())
        found.append(key)
    return found


def readable(name: str) -> str:
    """A file's name as text, also where it is not UTF-8, as from an old ZIP."""
    return decode(name.encode(errors="surrogateescape")) if re.search("[\udc80-\udcff]", name) else name


def printable(text: str) -> str:
    """Without what XML cannot hold: control characters, and the bytes of a name that is not UTF-8."""
    return re.sub("[\x00-\x1f\ud800-\udfff\ufffe\uffff]", " ", text)
