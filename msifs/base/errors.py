"""The errors that users see. Each message names the file or option, and the cause."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike


class MsifsError(Exception):
    """Base of every error that msifs raises on purpose."""


class SourceError(MsifsError):
    """An input file is missing, damaged, ambiguous or of a kind that msifs cannot read."""


class OptionError(MsifsError, ValueError):
    """The request is impossible as it was made."""


class MountError(MsifsError):
    """A mount could not be made or removed."""


class OutputError(MsifsError):
    """A result could not be written."""


class MsifsWarning(UserWarning):
    """A result is not what one would expect, and nothing else would say so."""


def warn(text: str) -> None:
    """An `MsifsWarning` that points at the user's own line."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(("msifs.", "contextlib")):
        level, frame = level + 1, frame.f_back
    warnings.warn(text, MsifsWarning, stacklevel=level)


@contextmanager
def reading(path: PathLike[str] | str) -> Iterator[None]:
    """Turn the system's errors into a `SourceError` that names the file."""
    try:
        yield
    except OSError as error:
        raise SourceError(f"{error.filename or path}: cannot be read: {error.strerror or error}") from error


@contextmanager
def writing(path: PathLike[str] | str) -> Iterator[None]:
    """Turn the system's errors into an `OutputError` that names the file."""
    try:
        yield
    except OSError as error:
        raise OutputError(f"{path}: cannot be written: {error.strerror or error}") from error
