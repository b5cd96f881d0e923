"""SQLite files, read without leaving a trace beside them."""

import os
import shutil
import sqlite3
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path, PurePath
from typing import Any
from urllib.parse import quote

import numpy as np

from msifs.base.errors import SourceError, reading
from msifs.base.ragged import joined
from msifs.base.text import find_file

_HOT_JOURNAL = bytes.fromhex("d9d505f920a163d7")  # a journal that has done its work is empty, or starts with zeros


class Row(dict[str, Any]):
    """Its names match in any case, as SQLite's do."""

    def __getitem__(self, name: str) -> Any:
        return super().__getitem__(name.lower())

    def get(self, name: str, default: Any = None) -> Any:
        return super().get(name.lower(), default)


class Database:
    """Safe to share between threads."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.warnings: list[str] = []
        self._lock = threading.Lock()
        with self._reading():
            logs = _live_logs(path)
            self.files = [path, *logs.values()]
            if logs:
                self._connection = _recovered(path, logs)
            else:
                self._connection = sqlite3.connect(address(path.absolute()), uri=True, check_same_thread=False)
            weakref.finalize(self, self._connection.close)
            self._connection.text_factory = lambda data: data.decode("utf-8", "replace")
            listed = self._connection.execute("SELECT name FROM sqlite_master WHERE type IN ('table', 'view')")
            self._tables = {str(name).lower() for (name,) in listed}
        if "-journal" in logs:
            self.warnings.append(
                f"{path.name} was being written when it was copied or stopped, so it is read as it was before that "
                f"change, by its journal {logs['-journal'].name}"
            )

    def has(self, *tables: str) -> bool:
        return all(table.lower() in self._tables for table in tables)

    def rows(self, table: str, columns: str = "*", clause: str = "") -> list[Row]:
        with self._reading():
            cursor = self._select(table, columns, clause)
            names = [column[0].lower() for column in cursor.description]
            return [Row(zip(names, row, strict=True)) for row in cursor]

    def pairs(self, table: str) -> dict[str, str]:
        """A table of Key and Value."""
        return {str(row["Key"]): str(row["Value"]) for row in self.rows(table, "Key, Value")}

    def numbers(self, table: str, *columns: str, clause: str = "") -> list[np.ndarray]:
        """Columns or expressions as float64, with NaN for NULL."""
        with self._reading():
            cursor = self._select(table, ", ".join(columns), clause)
            try:
                parts = [np.array(rows, np.float64).ravel() for rows in iter(lambda: cursor.fetchmany(20_000), [])]
            except (ValueError, TypeError):
                raise SourceError(f"{self.path}: the table {table} has text where numbers should be") from None
        return [column.copy() for column in joined(parts).reshape(-1, len(columns)).T]

    def optional(self, table: str, column: str) -> str:
        """The column for `numbers`, or NULL where the table has none of that name."""
        return column if column.lower() in map(str.lower, self.columns(table)) else "NULL"

    def columns(self, table: str) -> list[str]:
        with self._reading():
            return [each[0] for each in self._select(table, "*", "LIMIT 0").description]

    def _select(self, table: str, columns: str, clause: str) -> sqlite3.Cursor:
        if not self.has(table):
            raise SourceError(f"{self.path}: has no table {table}")
        return self._connection.execute(f"SELECT {columns} FROM {table} {clause}")

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with self._lock, reading(self.path):
                yield
        except (sqlite3.Error, UnicodeDecodeError, MemoryError) as error:
            raise SourceError(f"{self.path}: the database cannot be read: {error}") from error


def whole(values: np.ndarray, missing: int = -1) -> np.ndarray:
    """A column of `numbers` as int64."""
    return np.clip(np.nan_to_num(values, nan=missing), -(2**60), 2**60).astype(np.int64)


def places(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each wanted key is in `keys`, or -1."""
    if not len(keys):
        return np.full(len(wanted), -1)
    order = np.argsort(keys, kind="stable")
    found = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
    return np.where(keys[found] == wanted, found, -1)


def stated_range(properties: dict[str, str], prefix: str) -> tuple[float, float] | None:
    try:
        low, high = float(properties[f"{prefix}Lower"]), float(properties[f"{prefix}Upper"])
    except (KeyError, ValueError):
        return None
    return (low, high) if 0 < low < high < np.inf else None


def address(path: PurePath) -> str:
    """SQLite refuses a host in a URI, so that of a UNC path stays part of the path."""
    written = quote(os.fsencode(path.as_posix()), safe="/:")
    return f"file://{written if written.startswith('/') else '/' + written}?mode=ro&immutable=1"


def _live_logs(path: Path) -> dict[str, Path]:
    """The side files without which the database is not what SQLite would read, by their ending."""
    found: dict[str, Path] = {}
    for ending, start in (("-wal", b""), ("-journal", _HOT_JOURNAL)):
        for place in (path, path.resolve()):
            if (log := find_file(place.parent, place.name + ending)) and log.stat().st_size:
                with log.open("rb") as file:
                    found |= {ending: log} if file.read(len(start)) == start else {}
    return found


def _recovered(path: Path, logs: dict[str, Path]) -> sqlite3.Connection:
    """Applying a log writes, so it is done on a copy. The result is a database without a name, which no kill leaves."""
    nameless = sqlite3.connect("", check_same_thread=False)
    with tempfile.TemporaryDirectory(prefix="msifs-") as scratch:
        for ending, file in {"": path, **logs}.items():
            shutil.copyfile(file, Path(scratch, f"copy{ending}"))
        with closing(sqlite3.connect(Path(scratch, "copy"))) as copy:
            copy.execute("SELECT count(*) FROM sqlite_master")
            copy.backup(nameless)
    return nameless
