"""Means over shapes and labels, against plain loops."""

import geopandas
import numpy as np
import pytest
import shapely

import msifs
from tests.writers import regions
from tests.writers.regions import HEIGHTS, PLACES, RING, SIZE


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return regions.write(tmp_path_factory.mktemp("regions"))


def by_loop(shape):
    weights = np.array(
        [shape.intersection(shapely.box(20 * x, 30 * y, 20 * x + 20, 30 * y + 30)).area for x, y in PLACES]
    )
    return weights @ HEIGHTS / weights.sum(), np.count_nonzero(weights)


@pytest.mark.parametrize("count", [1, 40])  # few pixels are read by themselves
def test_circles_are_weighted_by_area(source, count):
    centres = shapely.points(np.random.default_rng(count).uniform(0, 260, (count, 2)))
    table = msifs.open(source).aggregate(geopandas.GeoDataFrame({"radius": [27.5] * count}, geometry=centres))
    means, counts = zip(*(by_loop(each.buffer(27.5, 16)) for each in centres), strict=True)
    np.testing.assert_allclose(table.X, means, 1e-6)
    assert table.obs["count"].tolist() == list(counts)


def test_polygons_and_shapes_without_a_pixel(source):
    shapes = [RING, shapely.box(900, 0, 950, 50), shapely.box(80, 90, 100, 120), shapely.Polygon(), None]
    table = msifs.open(source).aggregate(
        geopandas.GeoDataFrame({"kind": list("abcde")}, list("vwxyz"), geometry=shapes)
    )
    np.testing.assert_allclose(table["v"].X[0], by_loop(RING)[0], 1e-6)
    assert np.isnan(table.X[1:]).all() and not table.obs["count"][1:].any() and table.obs["kind"]["x"] == "c"


def test_a_spatialdata_element_brings_its_transform(source):
    from spatialdata.models import ShapesModel
    from spatialdata.transformations import Scale

    small = geopandas.GeoDataFrame(geometry=[shapely.transform(RING, lambda points: points / SIZE)])
    element = ShapesModel.parse(small, transformations={"global": Scale(list(SIZE), ("x", "y"))})
    np.testing.assert_allclose(msifs.open(source).aggregate(element).X[0], by_loop(RING)[0], 1e-6)


def test_labels(source):
    labels = np.random.default_rng(1).choice([0, 3, 70], (9, 13))
    labels[3, 4] = 5
    table, own = msifs.open(source).aggregate(labels), np.array([labels[y, x] for x, y in PLACES])
    assert table.obs["count"].to_dict() == {"3": sum(own == 3), "5": 0, "70": sum(own == 70)}
    np.testing.assert_allclose(table.X, [HEIGHTS[own == 3].mean(0), [np.nan] * 3, HEIGHTS[own == 70].mean(0)], 1e-6)
    for bad in (labels.T, labels / 7, "cells", geopandas.GeoDataFrame(geometry=[shapely.Point(5, 5)])):
        with pytest.raises(msifs.OptionError):
            msifs.open(source).aggregate(bad)


def test_shapes_with_an_index_of_several_levels(source):
    shapes = geopandas.GeoDataFrame({"a": [1], "b": ["x"]}, geometry=[RING]).dissolve(["a", "b"])
    np.testing.assert_allclose(msifs.open(source).aggregate(shapes).X[0], by_loop(RING)[0], 1e-6)
