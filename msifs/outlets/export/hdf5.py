"""HDF5 files on a disk that may fill up. The library crashes the process if it cannot write as it closes a file."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


class _Quiet(io.FileIO):
    """Keeps a failure from the library, until it is asked for."""

    _failure: OSError | None = None

    def write(self, data: Any) -> int:
        left = whole = memoryview(data).cast("B")
        try:
            while left and not self._failure:
                left = left[super().write(left) :]
        except OSError as error:
            self._failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = self._failure or error
            return 0

    def check(self) -> None:
        if self._failure:
            raise self._failure


@contextmanager
def created(path: Path) -> Iterator[tuple[Any, Callable[[], None]]]:
    """The file, and a function that raises `OSError` if a write has failed, so that long work can stop early."""
    import h5py

    with _Quiet(path, "w+") as raw:
        try:
            with h5py.File(raw, "w") as file:
                yield file, raw.check
        finally:
            raw.check()
