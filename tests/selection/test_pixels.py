from pathlib import Path

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from msifs.readers import Description
from msifs.selection.pixels import Pixels
from msifs.tree.arrays import regions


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
