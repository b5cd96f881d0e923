"""Pixels by peaks as .h5ad, .csv or .parquet."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from msifs.analyses import peak_table
from msifs.base.text import as_cell
from msifs.outlets.export import hdf5
from msifs.outlets.saving import as_cells
from msifs.readers.tables.headers import DEPTH, SPATIAL


def _h5ad(table: peak_table.PeakTable, path: Path) -> None:
    from anndata.io import write_elem

    def write(rows: slice, values: np.ndarray) -> None:
        matrix[rows] = values
        check()

    described = peak_table.annotated(None, table.obs, table.var(), table.centres, table.provenance())
    described.strings_to_categoricals()
    with hdf5.created(path) as (file, check):
        file.attrs.update({"encoding-type": "anndata", "encoding-version": "0.1.0"})
        for name in ("obs", "var"):
            write_elem(file, name, getattr(described, name))
        for name in ("obsm", "varm", "obsp", "varp", "layers", "uns"):
            write_elem(file, name, dict(getattr(described, name)))
        matrix = file.create_dataset("X", described.shape, table.dtype)
        matrix.attrs.update({"encoding-type": "array", "encoding-version": "0.2.0"})
        _in_slabs(table, write)


def _csv(table: peak_table.PeakTable, path: Path) -> None:
    from pyarrow import csv

    _columns(table, as_cells(table.obs), list(map(as_cell, table.labels)), path, csv.CSVWriter)


def _parquet(table: peak_table.PeakTable, path: Path) -> None:
    from pyarrow import parquet

    def writer(file: Any, schema: Any) -> Any:
        peaks = table.var()[["mz", "name"]].to_numpy().tolist()
        known = dict(zip(schema.names[len(schema) - len(peaks) :], peaks, strict=True))
        stated = {"msifs": json.dumps(table.provenance()), "msifs_peaks": json.dumps(known)}
        return parquet.ParquetWriter(file, schema.with_metadata(stated), use_dictionary=False)

    _columns(table, table.obs, table.labels, path, writer)


def _columns(table: peak_table.PeakTable, obs: Any, labels: list[str], path: Path, kind_of_writer: Any) -> None:
    """A row has the pixel's attributes, and then its peaks."""
    import pyarrow

    obs = obs.drop(columns="region")  # it only ties a table to the store's labels
    obs = obs.assign(**dict(zip((*SPATIAL, DEPTH), table.centres.T, strict=False)))
    obs = obs.astype({name: object for name in obs if obs[name].dtype == "category"})
    attributes = pyarrow.Table.from_pandas(obs, preserve_index=False)
    names, taken = [], {*obs, *labels}
    for label in labels:
        name = label
        while label in obs and name in taken:
            name += " (peak)"
        names.append(name)
    kind = pyarrow.from_numpy_dtype(table.dtype)
    schema = pyarrow.schema([*attributes.schema, *(pyarrow.field(name, kind) for name in names)])

    def write(rows: slice, values: np.ndarray) -> None:
        peaks = [pyarrow.array(column, from_pandas=True) for column in np.ascontiguousarray(values.T)]
        writer.write_table(pyarrow.Table.from_arrays([*attributes[rows].columns, *peaks], schema=schema))

    # Opened here, as pyarrow would hold its own file past the rename, which Windows refuses.
    with path.open("wb") as file, kind_of_writer(file, schema) as writer:
        _in_slabs(table, write)


def _in_slabs(table: peak_table.PeakTable, write: Callable[[slice, np.ndarray], None]) -> None:
    """Few large writes, as each costs time and metadata for every column."""
    waiting: list[np.ndarray] = []
    written = gathered = 0

    def gather(values: np.ndarray) -> None:
        nonlocal written, gathered
        waiting.append(values)
        gathered += len(values)
        if gathered == len(table.obs) or (gathered - written) * values[:1].nbytes >= table.slab_bytes:
            write(slice(written, gathered), np.concatenate(waiting))
            waiting.clear()
            written = gathered

    table.stream(gather)


WRITERS = {".h5ad": _h5ad, ".csv": _csv, ".parquet": _parquet}
