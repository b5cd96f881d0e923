"""The moderated tests, against limma and against chance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from msifs.samples import moderated

# From limma 3.54 on the tables below: p of the peaks 0, 2, 4 and 5, and q of 0 and 5.
LIMMA = {
    "plain": [
        [0.142861305933843, 0.000337967303011255, 0.705755728576293, 0.61185756807326],
        [0.428583917801528, 0.91778635210989],
    ],
    "pairs": [
        [0.206156427489841, 0.00692958723028824, 0.570259502688063, 0.741689573550816],
        [0.618469282469523, 0.983287167628919],
    ],
    "block": [
        [0.189300591320645, 0.000763659867584252, 0.968544372911741, 0.836500172290991],
        [0.567901773961936, 0.924485412955895],
    ],
    "alike": [
        [0.61622605687615, 0.669138438778377, 0.708745237434652, 0.421273002977403],
        [0.94499364991287, 0.94499364991287],
    ],
    "gaps": [
        [0.143076926884769, 0.000340198683500757, 0.622669559388761, 0.950493423669839],
        [0.429230780654308, 0.978804341706972],
    ],
}


@pytest.mark.parametrize("kind", LIMMA)
def test_p_equals_limmas(kind):
    rng, first = np.random.RandomState(3), np.repeat([1.0, 0], 4)
    others = {"pairs": np.tile(np.eye(4), (2, 1)), "block": np.column_stack([np.ones(8), [1, 0, 0, 1, 1, 1, 1, 0]])}
    values = rng.standard_normal((8, 12))
    values = values / values.std(axis=0) if kind == "alike" else values * np.exp(rng.standard_normal(12))
    values[:, :3] += 2 * first[:, None] * (kind != "alike")
    if kind == "gaps":
        values[0, 4] = values[[1, 6], 5] = np.nan
    p = moderated.fit(np.column_stack([first, others.get(kind, np.ones(8))]), values).moderated_p()
    assert_allclose([*p[[0, 2, 4, 5]], *moderated.adjusted(p)[[0, 5]]], np.concatenate(LIMMA[kind]), 1e-10)


@pytest.mark.parametrize("size", [2, 3, 6])
def test_without_a_change_one_in_twenty_has_a_small_p(size):
    rng, design = np.random.default_rng(size), np.column_stack([np.repeat([1, 0], size), np.ones(2 * size)])
    values = rng.standard_normal((2 * size, 20_000)) * rng.lognormal(0, 0.5, 20_000)
    assert 0.04 < (moderated.fit(design, values).moderated_p() < 0.05).mean() < 0.06
