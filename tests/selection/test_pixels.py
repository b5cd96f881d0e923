from pathlib import Path

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from msifs.base.positional import PositionalFile
from msifs.base.ragged import partition
from msifs.readers import Description
from msifs.selection.pixels import Pixels
from msifs.tree.arrays import Array, fitted, regions


@given(st.sets(st.tuples(st.integers(0, 2), st.integers(-3, 2), st.integers(5, 12)), min_size=1), st.data())
def test_any_box_of_the_image_equals_a_plain_loop(places, data):
    z, y, x = np.array(list(places)).T
    pixels = Pixels(Description("", Path(), [], x, y, np.ones(len(x)), z), np.arange(len(x)))
    whole = np.zeros((len(set(z)), np.ptp(y) + 1, np.ptp(x) + 1))
    for row, place in enumerate(sorted(places), 1):
        whole[sorted(set(z)).index(place[0]), place[1] - y.min(), place[2] - x.min()] = row
    box = tuple(data.draw(st.integers(1, side)) for side in pixels.shape)
    for region in regions(box, pixels.shape):
        np.testing.assert_array_equal(
            pixels.image(np.arange(1, len(x) + 1), region), whole.reshape(pixels.shape)[region]
        )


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


@given(st.lists(st.integers(0, 50), max_size=40), st.integers(1, 100), st.integers(1, 9))
def test_blocks_cover_all_rows_within_their_bounds(weights, size, most):
    found = partition(np.array(weights, int), size, most)
    assert [row for block in found for row in range(block.start, block.stop)] == list(range(len(weights)))
    assert all(
        len(weights[block]) == 1 or (sum(weights[block]) <= size and len(weights[block]) <= most) for block in found
    )


@given(st.integers(0, 99), st.sampled_from([3, 40, 3000]), st.sampled_from([4, 3000]), st.sampled_from([0, 10**9]))
def test_gather_equals_slicing(tmp_path, seed, count, longest, map_limit):
    rng = np.random.default_rng(seed)
    data = rng.bytes(300_000)
    (tmp_path / "file").write_bytes(data)
    offsets, lengths = rng.integers(len(data) - longest, size=count), rng.integers(longest, size=count)
    expected = b"".join(data[at : at + length] for at, length in zip(offsets, lengths, strict=True))
    assert PositionalFile(tmp_path / "file", map_limit).gather(offsets, lengths).tobytes() == expected
