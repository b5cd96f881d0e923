"""SQLite files, read without leaving a trace beside them."""

import shutil
import sqlite3
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from msifs.base.errors import SourceError, reading
from msifs.readers.protocol import joined


class Database:
    """Safe to share between threads."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.files = [path]
        self._lock = threading.Lock()
        address, scratch = f"{path.absolute().as_uri()}?mode=ro&immutable=1", None
        log = path.with_name(f"{path.name}-wal")
        with self._reading():
            if log.is_file() and log.stat().st_size:
                # An immutable database ignores its log, and any other mode writes beside it.
                self.files.append(log)
                scratch = Path(tempfile.mkdtemp(prefix="msifs-"))
                for file in self.files:
                    shutil.copyfile(file, scratch / file.name)
                address = (scratch / path.name).as_uri()
            self._connection = sqlite3.connect(address, uri=True, check_same_thread=False)
            weakref.finalize(self, _close, self._connection, scratch)
            self._connection.text_factory = lambda data: data.decode("utf-8", "replace")
            self.tables = {
                name for (name,) in self._connection.execute("SELECT name FROM sqlite_master WHERE type='table'")
            }

    def rows(self, table: str, columns: str = "*", clause: str = "") -> list[dict[str, Any]]:
        with self._reading():
            cursor = self._select(table, columns, clause)
            names = [column[0] for column in cursor.description]
            return [dict(zip(names, row, strict=True)) for row in cursor]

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
        with self._reading():
            return column if column in [each[0] for each in self._select(table, "*", "LIMIT 0").description] else "NULL"

    def _select(self, table: str, columns: str, clause: str) -> sqlite3.Cursor:
        if table not in self.tables:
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


def _close(connection: sqlite3.Connection, scratch: Path | None) -> None:
    connection.close()
    if scratch:
        shutil.rmtree(scratch, ignore_errors=True)
