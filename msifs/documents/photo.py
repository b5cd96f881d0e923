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
from msifs.documents.photo_tiles import Tiles

_SMALLEST_SIDE = 1024
_BAND_PIXELS, _TILE_LINES = 2**20, 512
_one_at_a_time = threading.Lock()  # decoding is outside the memory budget


class Photo:
    def __init__(self, path: Path) -> None:
        self.path, self._identity = path, Identity([path])
        self._lock, self._tiles = threading.Lock(), Tiles.of(path)
        if tiles := self._tiles:
            self.levels, self.dtype, is_grey = list(tiles.shapes), tiles.dtype, tiles.count == 1
        else:
            with self._opened() as image:
                self.levels, is_deep = [image.size[::-1]], image.mode in ("I", "F") or image.mode.startswith("I;16")
                self.dtype, is_grey = np.dtype("f4" if is_deep else "u1"), is_deep or image.mode in ("1", "L", "LA")
        height, width = self.levels[0]
        if width * height > limits.PHOTO_PIXELS and (not tiles or np.prod(self.levels[-1]) > limits.PHOTO_PIXELS):
            raise SourceError(f"{path}: {width:,} x {height:,} is above the limit of {limits.PHOTO_PIXELS:,} pixels")
        self.channels, self._stored = ["grey"] if is_grey else ["r", "g", "b"], len(self.levels) if tiles else 0
        while max(self.levels[-1]) > _SMALLEST_SIDE and min(self.levels[-1]) > 1:
            self.levels.append(((self.levels[-1][0] + 1) // 2, (self.levels[-1][1] + 1) // 2))

    def read(self, level: int, region: tuple[slice, ...]) -> np.ndarray:
        """`[channel, y, x]`."""
        channels, lines, columns = region
        return self._pixels(level, lines, columns, None).transpose(2, 0, 1)[channels]

    def reduced(self, corner: np.ndarray, shape: tuple[int, int], step: float) -> np.ndarray:
        """`[channel, y, x]`, with a mean for each square of `step` pixels from the `corner` (x, y) on."""
        from PIL import Image

        shrinks = np.divide(self.levels[0], self.levels)[:, ::-1]
        level = max(int((shrinks.max(axis=1) <= step).sum()) - 1, 0)
        out, shrink = np.empty((len(self.channels), *shape), np.float32), shrinks[level]
        size, count = (
            np.array(self.levels[level][::-1]),
            max(1, int(4 * _BAND_PIXELS / shape[1] * (shrink[0] / step) ** 2)),
        )
        for top in range(0, shape[0], count):
            lines = min(count, shape[0] - top)
            box = np.clip((corner + np.array([[0, top], [shape[1], top + lines]]) * step) / shrink, 0, size)
            first = np.minimum(np.floor(box[0]), size - 1).astype(int)
            (left, upper), (right, lower) = first.tolist(), np.maximum(np.ceil(box[1]), first + 1).astype(int).tolist()
            for own, plane in zip(out, self.read(level, np.s_[:, upper:lower, left:right]), strict=True):
                picture, kind = Image.fromarray(plane.astype(np.float32)), Image.Resampling.BILINEAR
                own[top : top + lines] = np.asarray(
                    picture.resize((shape[1], lines), kind, tuple((box - first).ravel()), 2)
                )
        return out

    def _pixels(self, level: int, lines: slice, columns: slice, files: dict[int, IO[bytes]] | None) -> np.ndarray:
        """`[y, x, channel]`. `files` stands in for those of `_decoded`, while they are made."""
        if self._tiles and level < self._stored:
            found = self._tiles.read(level, lines, columns)
            self._identity.check()
            return found
        file, pixel = (files or self._decoded)[level], len(self.channels) * self.dtype.itemsize
        out = np.empty((lines.stop - lines.start, columns.stop - columns.start, len(self.channels)), self.dtype)
        with self._lock:
            for line in range(lines.start, lines.stop):
                file.seek((line * self.levels[level][1] + columns.start) * pixel)
                out[line - lines.start] = np.frombuffer(file.read(out[0].nbytes), self.dtype).reshape(out[0].shape)
        return out

    @once
    def _decoded(self) -> dict[int, IO[bytes]]:
        """The levels that the file does not store in tiles, as plain pixels in temporary files that have no name."""
        from msifs.documents.photo_bands import bands

        files: dict[int, IO[bytes]] = {}
        close, folder = weakref.finalize(self, _close, files), system.scratch_folder()
        lines = 2 * max(1, _BAND_PIXELS // self.levels[0][1] // 2)  # even, so that bands reduce as the whole would
        try:
            with _one_at_a_time, activity.Task(f"Decoding {self.path.name}", len(self.levels)) as task, writing(folder):
                for level in range(self._stored, len(self.levels)):
                    files[level] = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
                if not self._tiles:
                    mode = "RGB" if len(self.channels) == 3 else "L" if self.dtype == np.uint8 else "F"
                    with self._opened() as image, closing(bands(image, mode, lines, folder)) as decoded:
                        self._identity.check()
                        for band in decoded:
                            with writing(folder):
                                files[0].write(band.tobytes())
                    self._identity.check()
                for level in range(max(self._stored, 1), len(self.levels)):
                    (height, width), step = self.levels[level - 1], _TILE_LINES if level == self._stored else lines
                    for top in range(0, height, step):
                        larger = self._pixels(level - 1, slice(top, min(top + step, height)), slice(0, width), files)
                        files[level].write(_halved(larger).tobytes())
                    task.advance()
                files[len(self.levels) - 1].flush()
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


def _halved(pixels: np.ndarray) -> np.ndarray:
    from PIL import Image

    if pixels.dtype == np.uint8 and pixels.shape[2] == 3:
        return np.asarray(Image.fromarray(pixels).reduce(2))
    planes = np.moveaxis(pixels if pixels.dtype == np.uint8 else pixels.astype(np.float32), 2, 0)
    return np.dstack([np.asarray(Image.fromarray(each).reduce(2)) for each in planes]).astype(pixels.dtype)


def _close(files: dict[int, IO[bytes]]) -> None:
    for file in files.values():
        with suppress(OSError):  # what a full disk refused is tried again
            file.close()
