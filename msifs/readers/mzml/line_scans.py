"""mzML files as a `Reader`: one as a chromatogram, and a folder of them as the lines of an image."""

import os
import re
from pathlib import Path

import numpy as np

from msifs.base import cache, limits
from msifs.base.errors import SourceError
from msifs.base.identity import Identity
from msifs.base.options import Options
from msifs.base.positional import PositionalFile
from msifs.base.ragged import offsets_of
from msifs.readers import inflate
from msifs.readers.description import Description
from msifs.readers.imzml import document, header, instruments, scans
from msifs.readers.imzml.terms import DTYPES, Packing
from msifs.readers.lines import Placed
from msifs.readers.mzml import skeleton
from msifs.readers.protocol import Batch, Format, Reader

_KINDS = {"mz": "m/z", "intensity": "intensity"}
_FIELDS = "offset", "bytes", "length", "types", "compression", "numpress", "zlib"
_MOST_SHRUNK = 1100  # no zlib stream swells more


class MzmlReader:
    def __init__(self, path: Path, files: list[Path], skip_damaged: bool) -> None:
        self._files, self._identities = files, [Identity([each], briefly=True) for each in files]
        self._document = xml = scans.of_the_sample(
            document.cached(path, Identity(files, briefly=True), lambda: skeleton.of_files(files))
        )
        if (lost := xml.noted("damage")) and not skip_damaged:
            raise SourceError(f"{lost[0]} (--skip-damaged serves the other lines)")
        self._lines = xml.column("line").astype(np.int64)
        self._arrays = {
            kind: np.nan_to_num([xml.column(f"{kind}_{field}") for field in _FIELDS]).clip(0, 2**53).astype(np.int64).T
            for kind in _KINDS
        }
        damaged, self._points = self._damage(), self._arrays["mz"][:, 2].copy()
        self._points[list(damaged)] = 0
        self.description = about = Description(
            "mzML", path, [], np.arange(xml.count), self._lines + 1, self._points, damaged=damaged
        )
        about.fingerprint = cache.digest([each.stamps for each in self._identities])
        about.typical_file = files[self._lines[0]]  # read first, and so the first to leave the system's cache
        about.metadata, about.model, about.stated_tic = (
            lambda: header.metadata(xml),
            header.model(xml),
            xml.columns.get("total"),
        )
        about.warnings, about.assumptions = xml.noted("warning"), xml.noted("assumption")
        about.warnings += [f"a damaged line is left empty: {each}" for each in lost]
        if "mobility_types" in xml.columns:
            about.assumptions.append("ion mobility in mzML is summed")
        scans.describe(xml, about, lambda spectra: self.read(spectra).mz)
        instruments.describe_instrument(xml, about)
        if about.scan_range is not None and not about.mz_range and (about.scan_range > 0).all():
            about.mz_range = float(about.scan_range.min()), float(about.scan_range.max())

    def read(self, spectra: np.ndarray) -> Batch:
        offsets = offsets_of(self._points[spectra])
        out = np.empty((2, offsets[-1]))
        for line in np.unique(self._lines[spectra]).tolist():
            own = np.flatnonzero((self._lines[spectra] == line) & (self._points[spectra] > 0))
            places = np.stack([self._arrays[kind][spectra[own]] for kind in _KINDS], axis=1)
            text = PositionalFile(self._files[line]).gather(*places[..., :2].reshape(-1, 2).T).data
            self._identities[line].check()
            start = 0
            for at, both in zip(own.tolist(), places.tolist(), strict=True):
                for values, label, (_, size, *how) in zip(out, _KINDS.values(), both, strict=True):
                    try:
                        with np.errstate(invalid="ignore"):  # a signalling NaN is data like any other
                            values[offsets[at] : offsets[at + 1]] = _decoded(text[start : start + size], *how)
                    except inflate.Damage as damage:
                        raise SourceError(
                            f"{self._named(spectra[at])}: its {label} array is damaged: {damage}"
                        ) from None
                    start += size
        return Batch(offsets, out[0], out[1])

    def _named(self, spectrum: int) -> str:
        line = self._lines[spectrum]
        return f"{self._files[line]}: spectrum {spectrum - np.searchsorted(self._lines, line) + 1}"

    def _damage(self) -> dict[int, str]:
        found: dict[int, str] = {}
        counts = self._arrays["mz"][:, 2]
        for kind, label in _KINDS.items():
            _, size, length, types, packing, numpress, _ = self._arrays[kind].T
            if len(refused := np.flatnonzero((packing > Packing.ZLIB) & (numpress == 0))):
                names = ", ".join(self._document.noted("compression")) or "a compression"
                raise SourceError(
                    f"{self._named(refused[0])}: has {names}, which msifs cannot read; convert it with zlib"
                )
            for is_bad, cause in (
                (length != counts, "its arrays differ in length"),
                (
                    length > np.minimum(limits.POINTS_PER_SPECTRUM, _MOST_SHRUNK * size),
                    f"its {label} array is shorter than it states",
                ),
                (
                    (length > 0) & (numpress == 0) & ((types == 0) | (types & (types - 1) > 0)),
                    f"its {label} array has no one number type",
                ),
            ):
                for spectrum in np.flatnonzero(is_bad).tolist():
                    found.setdefault(spectrum, f"{Path(self._named(spectrum)).name}: {cause}")
        return found


def _decoded(text: memoryview, count: int, types: int, _: int, numpress: int, is_zipped: int) -> np.ndarray:
    import pybase64

    try:
        try:
            data = pybase64.b64decode(text, validate=True)
        except ValueError:  # some writers wrap their lines
            data = pybase64.b64decode(b"".join(bytes(text).split()), validate=True)
    except ValueError:
        raise inflate.Damage("it is not base64") from None
    if numpress:
        values = _less_numpress(inflate.deflate(data, 5 * count + 16, or_less=True) if is_zipped else data, numpress)
    else:
        dtype = np.dtype(DTYPES[types.bit_length() - 1])
        data = inflate.deflate(data, count * dtype.itemsize) if is_zipped else data
        values = np.frombuffer(data, dtype, len(data) // dtype.itemsize)
    if len(values) != count:
        raise inflate.Damage(f"it has {len(values):,} values, not the declared {count:,}")
    return values


def _less_numpress(data: bytes, kind: int) -> np.ndarray:
    try:
        import pynumpress
    except ImportError:
        raise SourceError("MS-Numpress needs the package pynumpress: install msifs with its extra 'numpress'") from None
    if kind == 1 and len(data) == 12:  # a single value, which it refuses
        return np.frombuffer(data, "<u4", 1, 8) / np.frombuffer(data, ">f8", 1)
    try:
        decode = pynumpress.decode_linear, pynumpress.decode_pic, pynumpress.decode_slof
        return np.asarray(decode[kind - 1](np.frombuffer(data, np.uint8).copy()))
    except Exception as error:
        raise inflate.Damage(f"it is no MS-Numpress ({error})") from None


def _files(folder: Path, names: list[str]) -> list[Path]:
    """line2 comes before line10."""
    found = [
        name for name in names if name.lower().endswith(".mzml") and name[0] != "." and os.path.isfile(folder / name)
    ]
    found.sort(
        key=lambda name: ([int(each) if each.isdecimal() else each for each in re.split(r"(\d+)", name.lower())], name)
    )
    return [folder / name for name in found]


def _open(path: Path, options: Options) -> Reader:
    files = _files(path, os.listdir(path)) if path.is_dir() else [path]
    reader = MzmlReader(path, files, options.skip_damaged)
    about, seconds = reader.description, reader.description.precursor_details()["time"]
    if len(files) == 1:
        about.timeline, about.columns = True, lambda: {"retention_time": seconds} if np.isfinite(seconds).all() else {}
        return reader
    names, rows = np.array([each.name for each in files], object), about.y - 1
    about.columns = lambda: {"file": names[rows]}
    about.assumptions.append(f"each of the {len(files):,} mzML files is a line, from {names[0]} to {names[-1]}")
    about.y = _line_numbers(names.tolist(), about.warnings)[rows]
    return Placed(reader, seconds, options.meander & (about.y % 2 == 0))


def _line_numbers(names: list[str], warnings: list[str]) -> np.ndarray:
    """From 1, with gaps where the number that counts the files has them. Others, such as a time, may vary too."""
    plain = np.arange(1, len(names) + 1)
    columns = [np.array(own, float) for own in zip(*(re.findall(r"\d+", each) for each in names), strict=False)]
    counting = [steps for steps in map(np.diff, columns) if steps.min() == 1]
    restarts = any(steps.min() < 0 and (steps == 1).any() for steps in map(np.diff, columns))
    if len({re.sub(r"\d+", "", each.lower()) for each in names}) > 1 or (restarts and not counting):
        warnings.append("the files' names differ in more than a number, so some may be no lines of this image")
    elif counting and (steps := min(counting, key=np.sum)).max() > 1:
        is_left_empty = steps.sum() < 2 * len(names)
        after = names[np.flatnonzero(steps > 1)[0]]
        warnings.append(
            f"a line is missing after {after}, and {'is left empty' if is_left_empty else 'the rest move up'}"
        )
        return np.append(1, 1 + np.cumsum(steps)).astype(np.int64) if is_left_empty else plain
    return plain


def _find(folder: Path, names: list[str]) -> list[Path]:
    return [folder] if len(files := _files(folder, names)) > 1 else files


def _claims(file: Path) -> bool:
    return file.suffix.lower() == ".mzml"


FORMAT = Format("mzML", _find, _open, is_last_resort=True, claims=_claims)
