"""A picture of any size, decoded in little memory.

Pillow only decodes whole pictures. It is given a mapped temporary file to decode into, whose pages are handed back to
the system as it goes.
"""

import mmap
import tempfile
import threading
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from PIL import ExifTags, Image

from msifs.base import system
from msifs.base.errors import writing
from msifs.documents import photo_strips

_BLOCK = 2**20
_PIECE_LINES = 256
_RELEASE_SECONDS = 0.005
# By TIFF orientation: the turn, whether stored columns become lines, and whether the last of them comes first.
_UPRIGHT = None, False, False
_TURNS = {
    2: (Image.Transpose.FLIP_LEFT_RIGHT, False, False),
    3: (Image.Transpose.ROTATE_180, False, True),
    4: (Image.Transpose.FLIP_TOP_BOTTOM, False, True),
    5: (Image.Transpose.TRANSPOSE, True, False),
    6: (Image.Transpose.ROTATE_270, True, False),
    7: (Image.Transpose.TRANSVERSE, True, True),
    8: (Image.Transpose.ROTATE_90, True, True),
}


class _Mapped(mmap.mmap):
    def release(self) -> None:
        system.release_pages(self)

    def getvalue(self) -> "_Mapped":
        """Pillow then hands this to libtiff, which would otherwise map the file where it cannot be released."""
        return self


def bands(image: Any, mode: str, lines: int, folder: str) -> Generator[Image.Image, None, None]:
    """An opened picture from the top down, converted to `mode`, `lines` at a time. It is closed afterwards."""
    height, (turn, sideways, backwards) = image.height, _UPRIGHT
    if image.format == "TIFF":
        turn, sideways, backwards = _TURNS.get(image.getexif().get(ExifTags.Base.Orientation), _UPRIGHT)
        if sideways and image.size != image._tile_size[::-1]:  # only XMP says so, and the size does not follow it
            turn, sideways, backwards = _UPRIGHT
        image._size, image.load_end = image._tile_size, lambda: None  # which would turn it in memory
    with _canvas(image, folder) as canvas:
        _load(image, canvas)
        for start in range(0, height, lines):
            stop = min(height, start + lines)
            start, stop = (height - stop, height - start) if backwards else (start, stop)
            left, top, right, bottom = (start, 0, stop, image.height) if sideways else (0, start, image.width, stop)
            band = Image.new(mode, (right - left, bottom - top))
            for y in range(top, bottom, _PIECE_LINES):  # a few columns touch pages all over the canvas
                band.paste(image.crop((left, y, right, min(bottom, y + _PIECE_LINES))).convert(mode), (0, y - top))
                canvas.release()
            yield band if turn is None else band.transpose(turn)


@contextmanager
def _canvas(image: Any, folder: str) -> Iterator[_Mapped]:
    """Keep the picture's pixels in a temporary file."""
    line = image.width * (1 if image.mode in ("L", "P") else 2 if image.mode.startswith("I;16") else 4)
    size = line * image.height
    with writing(folder), tempfile.TemporaryFile(dir=folder) as file:
        # The space is taken now, since a full disk kills a process that writes to a mapping.
        if not system.allocate(file.fileno(), size):
            file.writelines(bytes(_BLOCK) for _ in range(0, size, _BLOCK))
            file.flush()
        canvas = _Mapped(file.fileno(), size)
    try:
        image.im = Image.core.map_buffer(canvas, image.size, "raw", 0, (image.mode, line, 1))
        yield canvas
    finally:
        image.close()
        with suppress(BufferError):  # a traceback still holds the decoder
            canvas.close()


def _load(image: Any, canvas: _Mapped) -> None:
    file, mapped, done = image.fp, [canvas], threading.Event()

    def release() -> None:
        while not done.wait(_RELEASE_SECONDS):
            for each in mapped:
                each.release()

    with ExitStack() as stack:
        if image.format == "TIFF":
            image.load_read = lambda size: file.read(min(size, _BLOCK))  # Pillow asks for whole strips
            if image.use_load_libtiff:
                image.fp = _Mapped(file.fileno(), 0, access=mmap.ACCESS_READ)
                mapped.append(stack.enter_context(image.fp))
        # A thread, because libtiff does not return until it has decoded everything.
        thread = threading.Thread(target=release, daemon=True)
        thread.start()
        stack.callback(thread.join)
        stack.callback(done.set)
        if image.format == "TIFF":
            photo_strips.stream_if_huge(image, file)
        image.load()
