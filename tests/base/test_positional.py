"""Reads at many places of one file."""

import os

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import msifs
from msifs.base.positional import PositionalFile


@given(st.integers(0, 99), st.sampled_from([3, 40, 3000]), st.sampled_from([4, 3000]), st.sampled_from([0, 10**9]))
def test_gather_equals_slicing(tmp_path, seed, count, longest, map_limit):
    rng = np.random.default_rng(seed)
    data = rng.bytes(300_000)
    (tmp_path / "file").write_bytes(data)
    offsets, lengths = rng.integers(len(data) - longest, size=count), rng.integers(longest, size=count)
    expected = b"".join(data[at : at + length] for at, length in zip(offsets, lengths, strict=True))
    assert PositionalFile(tmp_path / "file", map_limit).gather(offsets, lengths).tobytes() == expected


def test_a_mapped_file_that_is_cut_gives_an_error_and_no_sigbus(tmp_path):
    (tmp_path / "file").write_bytes(bytes(10**6))
    file, offsets = PositionalFile(tmp_path / "file", 10**9), np.arange(0, 10**6, 10**4)
    file.gather(offsets, np.full(100, 8))
    os.truncate(file.path, 5000)
    with pytest.raises(msifs.SourceError, match="cut short"):
        file.gather(offsets, np.full(100, 8))
