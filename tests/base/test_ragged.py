"""Rows of unequal length."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from msifs.base.ragged import partition


@given(st.lists(st.integers(0, 50), max_size=40), st.integers(1, 100), st.integers(1, 9))
def test_blocks_cover_all_rows_within_their_bounds(weights, size, most):
    found = partition(np.array(weights, int), size, most)
    assert [row for block in found for row in range(block.start, block.stop)] == list(range(len(weights)))
    assert all(
        len(weights[block]) == 1 or (sum(weights[block]) <= size and len(weights[block]) <= most) for block in found
    )
