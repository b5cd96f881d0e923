"""An imzML pair as a `Reader`."""

import hashlib
import os
import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from msifs.base import activity
from msifs.base.errors import SourceError
from msifs.base.options import Options
from msifs.base.positional import PositionalFile
from msifs.base.text import find_file, find_named_file
from msifs.readers import lattice
from msifs.readers.description import Description
from msifs.readers.imzml import document, header, instruments, positions, scans
from msifs.readers.imzml.binary import Arrays
from msifs.readers.imzml.pixel_size import PixelSize
from msifs.readers.lines import Placed
from msifs.readers.protocol import ZERO_CHANNEL, Batch, Format, Reader, shared_slices

_CHECKSUMS = {"IMS:1000090": "md5", "IMS:1000091": "sha1", "IMS:1000092": "sha256"}
_MOST_CHANNELS = 2500


def xml_of(binary: Path) -> Path:
    found = find_file(binary.parent, f"{binary.stem}.imzML")
    if found is None:
        raise SourceError(f"{binary}: its XML is missing: expected {binary.with_suffix('.imzML')}")
    return found


class ImzmlReader:
    def __init__(self, path: Path, options: Options) -> None:
        self._path, self._mobility_range = path, options.mobility
        self._document = xml = scans.of_the_sample(document.load(path))
        if not xml.count:
            raise SourceError(f"{path}: lists no spectra")
        self._file_terms = {term.accession: term.value for term in xml.terms("fileContent")}
        self._binary = PositionalFile(self._find_binary(), options.memory_bytes)
        self._mz, self._intensity = (Arrays(xml, kind, path, self._binary) for kind in ("mz", "intensity"))
        self._mobility = Arrays(xml, "mobility", path, self._binary) if "mobility_types" in xml.columns else None
        self._shared_mz, self._counts_from_zero = None, False
        self._counts_from_zero = self._has_numbered_channels()
        if self._mz.shared and self._mz.length[0] and self._mobility is None:
            first = np.zeros(1, np.int64)
            self._shared_mz = self._decode([self._mz], first, first, self._mz.length[:1])[0].astype(np.float64)
        self.description = self._describe()

    def read(self, spectra: np.ndarray) -> Batch:
        if self._mobility_range and self._mobility:
            batch = self.read_mobility(spectra)
            return Batch(batch.offsets, batch.mz, batch.intensity)
        return self.read_slices(spectra, np.zeros_like(spectra), self._mz.length[spectra])

    def read_slices(self, spectra: np.ndarray, start: np.ndarray, stop: np.ndarray) -> Batch:
        count = stop - start
        if self._shared_mz is None:
            return Batch.of(count, *self._decode([self._mz, self._intensity], spectra, start, count))
        return shared_slices(self._shared_mz, start, stop, *self._decode([self._intensity], spectra, start, count))

    def read_ahead(self, spectra: np.ndarray) -> object:
        kinds = [self._mz] * (self._shared_mz is None) + [self._intensity, *filter(None, [self._mobility])]
        offsets, sizes = _byte_ranges(kinds, spectra, np.zeros_like(spectra), self._mz.length[spectra])
        return self._binary.read_ahead(offsets.ravel(), sizes.ravel())

    def read_mobility(self, spectra: np.ndarray) -> Batch:
        assert self._mobility is not None
        count = self._mz.length[spectra]
        arrays = self._decode([self._mz, self._intensity, self._mobility], spectra, np.zeros_like(spectra), count)
        return Batch.of(count, *arrays).within_mobility(self._mobility_range)

    def verify_checksum(self) -> str:
        stated = {name: self._file_terms[key] for key, name in _CHECKSUMS.items() if self._file_terms.get(key)}
        for name, value in stated.items():
            digest, size = hashlib.new(name, usedforsecurity=False), self._binary.size
            with activity.Task("Verifying the checksum", size) as task:
                for start in range(0, size, 1 << 24):
                    digest.update(self._binary.read(start, min(1 << 24, size - start)))
                    task.advance(1 << 24)
            if digest.hexdigest() != value.strip().lower():
                raise SourceError(
                    f"{self._binary.path}: its {name} checksum is {digest.hexdigest()}, but the XML states {value}"
                )
        return f"{' and '.join(stated)} verified" if stated else "none is stated"

    def _decode(
        self, kinds: list[Arrays], spectra: np.ndarray, start: np.ndarray, count: np.ndarray
    ) -> list[np.ndarray]:
        offsets, sizes = _byte_ranges(kinds, spectra, start, count)
        parts = np.split(self._binary.gather(offsets.ravel(), sizes.ravel()), np.cumsum(sizes[:-1].sum(axis=1)))
        arrays = [kind.decode(spectra, part, size) for kind, part, size in zip(kinds, parts, sizes, strict=True)]
        if self._counts_from_zero and kinds[0] is self._mz:
            arrays[0] = np.where(arrays[0] == 0, ZERO_CHANNEL, arrays[0].astype(np.float64))
        return arrays

    def _has_numbered_channels(self) -> bool:
        """Whether the m/z values are 0, 1, 2 and so on. Elsewhere, an m/z of 0 is only padding."""
        lengths = self._mz.length
        filled = np.flatnonzero((lengths > 0) & (lengths.max() <= _MOST_CHANNELS))
        filled = filled[~np.isin(filled, list(self._mz.damaged))]
        seen: set[float] = set()
        for spectrum in np.reshape(filled[:: 1 + len(filled) // 32], (-1, 1)):
            try:
                (mz,) = self._decode([self._mz], spectrum, np.zeros(1, np.int64), lengths[spectrum])
            except SourceError:  # whoever reads it will hear of it
                continue
            if not (np.isin(mz, np.arange(_MOST_CHANNELS)).all() and (mz[1:] > mz[:-1]).all()):
                return False
            seen.update(mz.tolist())
        return 0 in seen and (len(seen) == 1 or 1 in np.diff(sorted(seen)))

    def _only_points(self, spectra: np.ndarray) -> np.ndarray:
        return self._decode([self._mz], spectra, np.zeros_like(spectra), np.ones_like(spectra))[0]

    def _find_binary(self) -> Path:
        path = self._path
        found = find_file(path.parent, f"{path.stem}.ibd")
        if found is None and (location := self._file_terms.get("IMS:1000070")):
            found = find_named_file(path.parent, unquote(location))
            found = found if found and found.suffix.lower() == ".ibd" else None
        if found is None:
            raise SourceError(f"{path}: its binary file is missing: expected {path.with_suffix('.ibd')}")
        return found

    def _describe(self) -> Description:
        xml = self._document
        kinds = [kind for kind in (self._mz, self._intensity, self._mobility) if kind]
        pixel_size = PixelSize(xml)
        places = positions.locate(xml, self._path, pixel_size.stated)
        description = Description(
            "imzML",
            self._path,
            [self._path, self._binary.path],
            x=places.x,
            y=places.y,
            z=places.z,
            z_spacing=places.z_spacing,
            columns=lambda: places.columns,
            points=self._mz.length,
            shared_mz=self._shared_mz,
            has_mobility=self._mobility is not None,
            sliceable=not any(kind.packed.any() for kind in kinds) and not self._mobility_range,
            metadata=lambda: header.metadata(xml),
            warnings=xml.noted("warning") + places.warnings + [warning for kind in kinds for warning in kind.warnings],
            assumptions=xml.noted("assumption") + places.assumptions,
            model=header.model(xml),
            has_zero_channel=self._counts_from_zero,
            stated_tic=xml.columns.get("total"),
        )
        for kind in kinds:
            description.damaged = kind.damaged | description.damaged
        for kind in kinds[1:]:
            for spectrum in np.flatnonzero(kind.length != self._mz.length).tolist():
                counts = f"{self._mz.length[spectrum]:,} m/z values and {kind.length[spectrum]:,} {kind.label} values"
                description.damaged.setdefault(spectrum, f"spectrum {spectrum + 1}: it has {counts}")
        scans.describe(xml, description, self._only_points)
        pixel_size.settle(description, places)
        instruments.describe_instrument(xml, description)
        uuid = re.sub("[^0-9a-f]", "", self._file_terms.get("IMS:1000080", "").lower())
        if uuid != self._binary.read(0, min(16, self._binary.size)).hex():
            problem = f"differs from that of {self._binary.path.name}" if uuid else "is missing"
            description.warnings.append(f"the XML's UUID {problem}, so the two files may not belong together")
        return description


def _byte_ranges(kinds: list[Arrays], spectra: np.ndarray, start: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Offsets and sizes, each as `[kind, spectrum]`."""
    return np.stack([kind.ranges(spectra, start, count) for kind in kinds], axis=1)


def _find(folder: Path, names: list[str]) -> list[Path]:
    return [folder / name for name in names if name.lower().endswith(".imzml") and os.path.isfile(folder / name)]


def _open(path: Path, options: Options) -> Reader:
    reader = ImzmlReader(path, options)
    if not options.by_time:
        return reader
    about = reader.description
    seconds, lines = about.precursor_details()["time"], lattice.cells(about.y)
    x, times = (each - (np.bincount(lines, each) / np.bincount(lines))[lines] for each in (about.x, seconds))
    is_backwards = (np.bincount(lines, x * times) < 0)[lines]  # the file has turned such a line around itself
    return Placed(reader, seconds, is_backwards | (options.meander & ((about.y - about.y.min()) % 2 == 1)))


FORMAT = Format("imzML", _find, _open)
