"""The records on disk, and how values are put into them and compared with them."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path

import anndata
import numpy as np
import pandas as pd

from tests import oracles

FOLDER = Path(__file__).parent


def paths(name):
    """By release."""
    found = {path.parent.name: path for path in sorted(FOLDER.glob(f"*/{name}"))}
    assert found, f"no release has {name}"
    return found


def read(name):
    return {release: json.loads(path.read_text("utf-8")) for release, path in paths(name).items()}


def of_case(recorded, name):
    """By release, from what `read` gave."""
    return {release: cases[name] for release, cases in recorded.items() if name in cases}


def names(recorded):
    return {name for cases in recorded.values() for name in cases}


def digest(*arrays):
    found = hashlib.sha256()
    for each in map(np.asarray, arrays):
        found.update(f"{each.dtype.str}{each.shape}".encode() + each.tobytes())
    return found.hexdigest()[:12]


@dataclass
class Near:
    """Numbers that are recorded as they are, since their last bits or an automatic choice may change."""

    values: object
    rtol: float = 0.0
    atol: float = 0.0


def flat(value, name=""):
    """Digests by path. Each column and key has its own, so that a later release may add some."""
    if isinstance(value, anndata.AnnData):
        value = {"X": oracles.dense(value.X), "obs": value.obs, "var": value.var, "obsm": dict(value.obsm)}
    if isinstance(value, pd.DataFrame):
        # The signal-to-noise ratio is the picker's, even where a target leaves it empty.
        value = {"(index)": value.index} | {column: value[column] for column in value if column != "snr"}
    if isinstance(value, dict):
        parts = (flat(each, f"{name}/{key}".removeprefix("/")) for key, each in value.items())
        return {path: found for part in parts for path, found in part.items()}
    return {name: _leaf(value)}


def _leaf(value):
    if isinstance(value, Near):
        return {"values": np.asarray(value.values, float).tolist(), "rtol": value.rtol, "atol": value.atol}
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    array = np.asarray(value)
    if array.dtype.kind == "f":  # the signs of NaN and of 0 differ between processors
        return digest(np.where(np.isnan(array), np.nan, array + 0).astype(array.dtype))
    # Libraries differ in the types that they give to text and to whole numbers.
    return digest(json.dumps(array.tolist()).encode())


def assert_kept(found, recorded, release):
    """Both are from `flat`. More may be found than was recorded."""
    exact = {path: value for path, value in recorded.items() if not isinstance(value, dict)}
    assert {path: found.get(path, "(missing)") for path in exact} == exact, release
    for path in recorded.keys() - exact.keys():
        near = recorded[path]
        np.testing.assert_allclose(
            found[path]["values"], near["values"], near["rtol"], near["atol"], err_msg=f"{release}: {path}", strict=True
        )
