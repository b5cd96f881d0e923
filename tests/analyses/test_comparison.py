"""Ions ranked by likeness, and by the difference between two regions."""

import numpy as np
import pytest
import shapely

import msifs
from tests.writers import imzml, ions
from tests.writers.patterns import HEIGHTS, MASSES, X, Y, truth


@pytest.fixture
def source(tmp_path):
    return imzml.write(tmp_path / "data/a.imzML", ions.centroids(MASSES, HEIGHTS))


def test_scripts_get_the_same_rankings(source):
    dataset, inside = msifs.open(source), (X < 5) & (Y < 4)
    alike = dataset.ions_like(MASSES[0], 20).sort_index()
    np.testing.assert_allclose(alike["correlation"], np.corrcoef(HEIGHTS.T)[0])
    found = dataset.compare(shapely.box(0, 0, 100, 120), ~truth(0, inside[:, None]))
    a, b = HEIGHTS[inside][:, None], HEIGHTS[~inside][None]
    np.testing.assert_allclose(found.sort_index()["auc"], ((a > b) + (a == b) / 2).mean(axis=(0, 1)))
    np.testing.assert_allclose(2 ** found.sort_index()["log2_fold_change"], a.mean(axis=0)[0] / b.mean(axis=1)[0])
    assert found.index[-1] == 3
