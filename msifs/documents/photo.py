"""A photograph as a pyramid. Only its header is read until a tile is asked for."""

import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from msifs.base import activity, limits, system
from msifs.base.budget import once
from msifs.base.errors import MsifsError, SourceError, writing
from msifs.base.identity import Identity

_SMALLEST_SIDE = 1024
_BAND_PIXELS = 2**20
_one_at_a_time = threading.Lock()  # decoding is outside the memory budget


class Photo:
    def __init__(self, path: Path) -> None:
        self.path, self._identity = path, Identity([path])
        self._lock = threading.Lock()
        with self._opened() as image:
            width, height = image.size
            grey = image.mode in ("1", "L", "LA", "I", "F") or image.mode.startswith("I;16")
            self._mode = "RGB" if not grey else "L" if image.mode in ("1", "L", "LA") else "F"
        if width * height > limits.PHOTO_PIXELS:
            raise SourceError(f"{path}: {width:,} x {height:,} is above the limit of {limits.PHOTO_PIXELS:,} pixels")
        self.channels = ["grey"] if grey else ["r", "g", "b"]
        self.dtype = np.dtype(np.float32 if self._mode == "F" else np.uint8)
        self.levels = [(height, width)]
        while max(self.levels[-1]) > _SMALLEST_SIDE and min(self.levels[-1]) > 1:
            self.levels.append(((self.levels[-1][0] + 1) // 2, (self.levels[-1][1] + 1) // 2))

    def read(self, level: int, region: tuple[slice, ...]) -> np.ndarray:
        """`[channel, y, x]`."""
        channels, lines, columns = region
        file, pixel = self._decoded[level], len(self.channels) * self.dtype.itemsize
        out = np.empty((lines.stop - lines.start, columns.stop - columns.start, len(self.channels)), self.dtype)
        with self._lock:
            for line in range(lines.start, lines.stop):
                file.seek((line * self.levels[level][1] + columns.start) * pixel)
                out[line - lines.start].flat = np.frombuffer(file.read(out[0].nbytes), self.dtype)
        return out.transpose(2, 0, 1)[channels]

    @once
    def _decoded(self) -> list[IO[bytes]]:
        """The levels as plain pixels, in temporary files that have no name."""
        from PIL import Image

        from msifs.documents.photo_bands import bands

        files: list[IO[bytes]] = []
        close, folder = weakref.finalize(self, _close, files), system.scratch_folder()
        lines = 2 * max(1, _BAND_PIXELS // self.levels[0][1] // 2)  # even, so that bands reduce as the whole would
        try:
            with _one_at_a_time, activity.Task(f"Decoding {self.path.name}", len(self.levels)) as task, writing(folder):
                files.extend(tempfile.TemporaryFile(dir=folder) for _ in self.levels)  # noqa: SIM115
                with self._opened() as image, closing(bands(image, self._mode, lines, folder)) as decoded:
                    self._identity.check()
                    for band in decoded:
                        with writing(folder):
                            files[0].write(band.tobytes())
                self._identity.check()
                task.advance()
                for (_, width), larger, smaller in zip(self.levels, files, files[1:], strict=False):
                    line = width * len(self.channels) * self.dtype.itemsize
                    larger.seek(0)
                    while pixels := larger.read(lines * line):
                        band = Image.frombytes(self._mode, (width, len(pixels) // line), pixels)
                        smaller.write(band.reduce(2).tobytes())
                    task.advance()
                files[-1].flush()
        except BaseException:
            close()
            raise
        return files

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        from PIL import Image

        # Pillow's own limit is below what slide scanners write.
        if Image.MAX_IMAGE_PIXELS is not None:
            Image.MAX_IMAGE_PIXELS = max(Image.MAX_IMAGE_PIXELS, limits.PHOTO_PIXELS)
        try:
            with self.path.open("rb") as file:
                yield Image.open(file, formats=["TIFF", "JPEG", "PNG", "BMP"])
        except MsifsError:
            raise
        except Exception as error:  # a damaged picture fails in many ways
            cause = "it is no TIFF, JPEG, PNG or BMP" if isinstance(error, Image.UnidentifiedImageError) else error
            raise SourceError(f"{self.path}: the photograph cannot be read: {cause}") from error


def _close(files: list[IO[bytes]]) -> None:
    for file in files:
        with suppress(OSError):  # what a full disk refused is tried again
            file.close()
