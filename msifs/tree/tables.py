"""Tables as AnnData writes them: a row for each measured pixel."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from msifs.base.text import as_keys
from msifs.ions.catalogue import Catalogue
from msifs.ions.columns import defining_columns, window_labels
from msifs.places.attributes import obs_columns
from msifs.places.systems import Systems
from msifs.tree.arrays import CHUNK_BYTES, Array, Region, fitted
from msifs.tree.nodes import Entry, Folder, Group, LazyFolder, Node

_ANNOTATES = {"region": "pixels", "region_key": "region", "instance_key": "instance_id"}
Columns = Callable[[int, int], np.ndarray]  # (first, last) to [column, row]


class Tables:
    def __init__(self, ions: Catalogue) -> None:
        self._engine, self._ions = ions.engine, ions
        self._obs = cache(self._make_obs)

    def of_bins(self, matrix: Entry) -> Group:
        axis = self._engine.axis
        return self._table(matrix, lambda: _frame(_text(len(axis), lambda: axis.labels), {"mz": axis.centres}))

    def of_peaks(self, values: Columns) -> Group:
        def var() -> Group:
            windows = self._ions.channels
            return _frame(_text(len(windows), lambda: window_labels(windows)), defining_columns(windows))

        return self._table(lambda: self.dense(len(self._ions.channels), values), var)

    def dense(self, count: int, values: Columns) -> Array:
        """Chunked by columns, as they are what is made in one piece."""
        rows, dtype = len(self._engine.pixels), self._engine.dtype
        chunks = fitted((count, rows), CHUNK_BYTES // dtype.itemsize)[::-1]

        def read(region: Region) -> np.ndarray:
            return values(region[1].start, region[1].stop).T[region[0]]

        return Array((rows, count), dtype, read, chunks, attributes=_encoding("array"))

    def sparse(
        self,
        kind: str,
        offsets: Callable[[], np.ndarray],
        indices: Callable[[int, int], np.ndarray],
        data: Callable[[int, int], np.ndarray],
    ) -> Group:
        """`kind` is csr or csc. `indices` and `data` give a stretch of those arrays."""
        shape = len(self._engine.pixels), len(self._engine.axis)

        @cache
        def arrays() -> dict[str, Array]:
            count = int(offsets()[-1])
            wide, chunks = index_type(count), fitted((count,), CHUNK_BYTES // 8)
            return {
                "data": Array((count,), self._engine.dtype, lambda at: data(at[0].start, at[0].stop), chunks),
                "indices": Array((count,), wide, lambda at: indices(at[0].start, at[0].stop), chunks),
                "indptr": Array.of(offsets().astype(wide)),
            }

        # By rows, the number of values is known only after a pass. Listing the folder must not start one.
        def entry(name: str) -> Folder:
            return LazyFolder(lambda: arrays()[name]) if kind == "csr" else arrays()[name]

        entries = {name: entry(name) for name in ("data", "indices", "indptr")}
        return Group(entries, lambda: _encoding(f"{kind}_matrix", "0.1.0") | {"shape": shape})

    def _table(self, matrix: Entry, var: Callable[[], Group]) -> Group:
        annotates = _mapping({key: Array.of(text, attributes=_encoding("string")) for key, text in _ANNOTATES.items()})
        entries: dict[str, Entry] = {
            "X": matrix,
            "obs": self._obs,
            "var": var,
            "obsm": lambda: _mapping({"spatial": _column(Systems(self._engine.selection.extent).centres())}),
            "uns": _mapping({"spatialdata_attrs": annotates}),
            **{name: _mapping({}) for name in ("layers", "obsp", "varm", "varp")},
        }
        attributes = _encoding("anndata", "0.1.0") | {"spatialdata-encoding-type": "ngff:regions_table"}
        return Group(entries, lambda: attributes | _ANNOTATES | {"version": "0.2"})

    def _make_obs(self) -> Group:
        count = len(self._engine.pixels)
        index = Array(
            (count,),
            np.dtype(object),
            lambda at: np.array(list(map(str, range(at[0].start, at[0].stop))), object),
            attributes=_encoding("string-array"),
        )
        return _frame(index, {"region": np.full(count, "pixels", object)} | obs_columns(self._engine))


def index_type(count: int) -> np.dtype:
    return np.dtype(np.int32 if count < 2**31 else np.int64)


def _encoding(kind: str, version: str = "0.2.0") -> dict[str, Any]:
    return {"encoding-type": kind, "encoding-version": version}


def _mapping(entries: dict[str, Node]) -> Group:
    return Group(entries, lambda: _encoding("dict", "0.1.0"))


def _text(count: int, values: Callable[[], list[str]]) -> Array:
    return Array(
        (count,), np.dtype(object), lambda at: np.array(values()[at[0]], object), attributes=_encoding("string-array")
    )


def _frame(index: Array, columns: dict[str, np.ndarray]) -> Group:
    columns = dict(zip(as_keys(columns), columns.values(), strict=True))
    attributes = _encoding("dataframe") | {"_index": "_index", "column-order": list(columns)}
    return Group({"_index": index} | {name: _column(values) for name, values in columns.items()}, lambda: attributes)


def _column(values: np.ndarray) -> Node:
    if values.dtype.kind not in "OU":
        return Array.of(values, attributes=_encoding("array"))
    listed = values.tolist()
    categories = sorted(set(listed) - {None})
    codes = {text: code for code, text in enumerate(categories)} | {None: -1}
    entries = {
        "categories": _text(len(categories), lambda: categories),
        "codes": _column(np.fromiter(map(codes.__getitem__, listed), np.int32, len(listed))),
    }
    return Group(entries, lambda: _encoding("categorical") | {"ordered": False})
