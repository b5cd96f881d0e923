"""A table of pixels from CSV, TSV, Parquet or h5ad."""

import json
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from msifs.base import activity, limits
from msifs.base.errors import MsifsError, SourceError
from msifs.base.options import Options
from msifs.base.text import from_cell
from msifs.documents.target_lists import read_targets
from msifs.readers.protocol import Format, finds_none
from msifs.readers.tables.delimited import as_delimited
from msifs.readers.tables.headers import DEPTH, REGIONS, SPATIAL, Channel, channel_of, channels_of, is_our_export
from msifs.readers.tables.pixel_table import PixelTable

_TEXTS = ".csv", ".tsv", ".txt", ".tab"
_VALUES_AT_ONCE = 4_000_000


def _open(path: Path, options: Options) -> PixelTable:
    try:
        with activity.Task(f"Reading {path.name}", 0):
            return {".h5ad": _h5ad, ".parquet": _parquet}.get(path.suffix.lower(), _text)(path, options)
    except (MsifsError, activity.Cancelled, MemoryError):
        raise
    except Exception as error:  # a damaged file fails in many ways
        raise SourceError(f"{path}: is cut short or damaged: {str(error)[:300]}") from None


def _text(path: Path, options: Options) -> PixelTable:
    if not (text := as_delimited(path)):
        raise SourceError(f"{path}: is no table of pixels, which has the columns x and y, and one for each m/z")
    channels = channels_of(text.headers, lambda: _listed(options))
    table = _of_batches("CSV", path, text.headers, channels, text.batches(channels))
    with path.open("rb") as file:
        file.seek(-2, os.SEEK_END)
        is_whole = file.read().strip(b"\0")[-1:] in b"\r\n\x1a"
    if not is_whole and is_our_export(text.headers):
        raise SourceError(f"{path}: is cut short, in the middle of its last row")
    if not is_whole:
        table.description.assumptions.append("its last row has no line end, and is taken to be whole")
    return table


def _parquet(path: Path, options: Options) -> PixelTable:
    from pyarrow import parquet

    with path.open("rb") as opened:
        file = parquet.ParquetFile(opened)
        headers, metadata = file.schema_arrow.names, file.schema_arrow.metadata or {}
        stated, provenance = (json.loads(metadata.get(key, "{}")) for key in (b"msifs_peaks", b"msifs"))
        channels = {at: Channel(*stated[name]) for at, name in enumerate(headers) if name in stated}
        channels = channels or channels_of(headers, lambda: _listed(options))
        batches = (each.columns for each in file.iter_batches(max(1, _VALUES_AT_ONCE // len(headers))))
        return _with_polarity(_of_batches("Parquet", path, headers, channels, batches), provenance)


def _h5ad(path: Path, _: Options) -> PixelTable:
    import h5py
    from anndata.io import read_elem, sparse_dataset

    with path.open("rb") as opened, h5py.File(opened) as file:
        obs, var = read_elem(file["obs"]), read_elem(file["var"])
        if "X" not in file:
            raise SourceError(f"{path}: has no values in X")
        matrix = sparse_dataset(file["X"]) if isinstance(file["X"], h5py.Group) else file["X"]
        if matrix.shape != (len(obs), len(var)) or len(var) > limits.POINTS_PER_SPECTRUM:
            raise SourceError(f"{path}: X has the shape {matrix.shape}, but obs and var have {len(obs)} and {len(var)}")
        matrix = matrix.to_memory().tocsr() if getattr(matrix, "format", "") == "csc" else matrix
        columns = {str(name): _typed(np.asarray(each)) for name, each in obs.items()}
        if "spatial" in file.get("obsm", ()):
            spatial = read_elem(file["obsm/spatial"])
            is_named = {"x", "y"} <= set(getattr(spatial, "columns", ()))
            columns |= zip((*SPATIAL, DEPTH), np.asarray(spatial[["x", "y"]] if is_named else spatial).T, strict=False)
        step = max(1, _VALUES_AT_ONCE // max(len(var), 1))
        parts = (matrix[start : start + step] for start in range(0, len(obs), step))
        values = (np.asarray(each.toarray() if hasattr(each, "toarray") else each, float) for each in parts)
        table = PixelTable("h5ad table", path, _channels_of_var(path, var), values, lambda: columns)
        return _with_polarity(table, read_elem(file["uns/msifs"]) if "msifs" in file.get("uns", ()) else {})


def _with_polarity(table: PixelTable, provenance: dict[str, str]) -> PixelTable:
    if sign := {"positive": 1, "negative": -1}.get(provenance.get("polarity", "")):
        table.description.polarity = np.full(len(table.description.x), sign, np.int8)
    return table


def _channels_of_var(path: Path, var: Any) -> list[Channel]:
    column = next((name for name in var if re.sub("[^a-z]", "", name.lower()) in ("mz", "mass")), None)
    found = [channel_of(str(each)) for each in (var.index if column is None else var[column])]
    masses = [each and each.mz for each in found]
    if None in masses:
        other = var.index[masses.index(None)]
        raise SourceError(f"{path}: var needs a column 'mz', or m/z values as its names, and has {other!r}")
    names = var["name"].astype(object).fillna("").astype(str).tolist() if "name" in var else [""] * len(var)
    return [Channel(each.mz, name or each.name) for each, name in zip(filter(None, found), names, strict=True)]


def _listed(options: Options) -> dict[str, float]:
    """The m/z of each target by its name. The list's warnings come when it is read for the peaks."""
    if not options.targets:
        return {}
    targets = read_targets(Path(options.targets), options.adduct or (), lambda _: None, lambda _: None)
    return {each.name: each.mz for each in targets}


def _of_batches(
    format: str, path: Path, headers: list[str], channels: dict[int, Channel], batches: Iterable[list[Any]]
) -> PixelTable:
    import pandas as pd

    kept: dict[int, list[np.ndarray]] = {at: [] for at in range(len(headers)) if at not in channels}

    def values() -> Iterator[np.ndarray]:
        for batch in batches:
            columns = [each.to_numpy(zero_copy_only=False) for each in batch]
            numbers = np.array([columns[at] for at in channels], float).T
            is_row = ~np.isnan(numbers).all(axis=1) | np.any([pd.notna(columns[at]) for at in kept], axis=0)
            for at, parts in kept.items():
                parts.append(columns[at][is_row])
            yield numbers[is_row]

    def others() -> dict[str, np.ndarray]:
        whole = {headers[at]: np.concatenate(parts) for at, parts in kept.items()}
        return {name: _typed(each, format == "CSV" and name.lower() not in REGIONS) for name, each in whole.items()}

    return PixelTable(f"{format} table", path, list(channels.values()), values(), others)


def _typed(column: np.ndarray, may_be_numbers: bool = False) -> np.ndarray:
    """Numbers, or else text with None for what is missing."""
    import pandas as pd

    if column.dtype.kind in "biuf":
        return column
    if may_be_numbers:
        texts = pd.Series(column, dtype=object)
        numbers = pd.to_numeric(texts.astype(str).str.strip().str.replace(",", "."), errors="coerce")
        if (numbers.notna() == texts.notna()).all():
            return np.asarray(numbers)
    return np.array([None if pd.isna(each) else from_cell(str(each)) for each in column.tolist()], object)


def _claims(file: Path) -> bool:
    """Other text may belong to a run beside it."""
    if (suffix := file.suffix.lower()) not in _TEXTS:
        return suffix in (".h5ad", ".parquet")
    text = as_delimited(file)
    return bool(text and ("instance_id" in text.headers or any(map(channel_of, text.headers))))


FORMAT = Format("table", finds_none, _open, is_last_resort=True, claims=_claims)
