"""An array as chunks."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from msifs.tree.arrays import Array, fitted


@given(st.lists(st.integers(1, 6), min_size=1, max_size=3), st.integers(0, 200))
def test_chunks_tile_an_array(shape, cells):
    values = np.arange(np.prod(shape)).reshape(shape)
    array = Array.of(values, chunks=fitted(values.shape, cells))
    assert np.prod(array.chunk_shape) <= max(cells, 1)
    padded = np.pad(values, [(0, 6)] * len(shape))
    for place in np.ndindex(array.grid):
        file = array.find("/".join(["c", *map(str, place)]))
        expected = padded[
            tuple(slice(at * side, (at + 1) * side) for at, side in zip(place, array.chunk_shape, strict=True))
        ]
        assert file.read() == expected.tobytes() and file.size() == expected.nbytes
