"""A copy that a release wrote still opens, and holds what its source held."""

import zipfile

import numpy as np
import pytest

from msifs.app.napari.opening import open_session
from msifs.app.napari.session import Subject
from tests import oracles
from tests.release import records
from tests.release.cases import COPY_OPTIONS, COPY_TARGETS
from tests.writers import samples

COPIES = records.paths("copy.zip")
EDGES = np.linspace(*COPY_OPTIONS["mz_range"], COPY_OPTIONS["bins"] + 1)
CENTRES = (EDGES[:-1] + EDGES[1:]) / 2


@pytest.fixture(params=COPIES)
def copy(request, tmp_path):
    with zipfile.ZipFile(COPIES[request.param]) as archive:
        archive.extractall(tmp_path / "copy.zarr")
    return tmp_path / "copy.zarr"


@pytest.fixture
def truth(tmp_path):
    return samples.tdf(tmp_path / "source")[1]


@pytest.fixture
def cube(truth):
    out = np.zeros((len(CENTRES), 3, 5))
    for (x, y), spectrum in truth.items():
        out[:, y, x] = oracles.nearest(*spectrum, EDGES)
    return out


def test_spatialdata_reads_it(copy, truth, cube):
    import spatialdata

    data = spatialdata.read_zarr(copy)
    np.testing.assert_array_equal(data["ions"], cube)
    np.testing.assert_array_equal(data["tic"][0], oracles.window(truth, 0, np.inf))
    half = COPY_OPTIONS["ppm"] * 1e-6
    peaks = [oracles.window(truth, mz * (1 - half), mz * (1 + half)) for mz in COPY_TARGETS]
    np.testing.assert_array_equal(data["peaks"], peaks)
    table = data["spectra"]
    x, y = table.obs["x"].to_numpy(), table.obs["y"].to_numpy()
    assert list(zip(x, y, strict=True)) == list(truth)
    np.testing.assert_array_equal(oracles.dense(table.X), cube[:, y, x].T)
    np.testing.assert_array_equal(table.var["mz"], CENTRES)
    np.testing.assert_array_equal(data["pixels"].to_numpy()[y, x], table.obs["instance_id"])


def test_the_viewer_reads_it(copy, truth, cube):
    session = open_session(copy, {})
    (store,) = session.stores

    def image(subject):
        return np.nan_to_num(store.image(session.values(subject, "none")))

    assert store.name == "run"
    np.testing.assert_array_equal(store.mz, CENTRES)
    np.testing.assert_array_equal(image(Subject()), oracles.window(truth, 0, np.inf))
    np.testing.assert_allclose(store.mean(), cube.sum(axis=(1, 2)) / len(truth), rtol=1e-12)
    np.testing.assert_array_equal(image(Subject(bin=20)), cube[20])
    np.testing.assert_array_equal(
        image(Subject(session.ion_at(500, 40_000))), cube[np.abs(CENTRES - 500) <= 20].sum(axis=0)
    )
    mz, half = COPY_TARGETS[0], COPY_OPTIONS["ppm"] * 1e-6
    np.testing.assert_array_equal(
        image(Subject(session.ions(False)[0])), oracles.window(truth, mz * (1 - half), mz * (1 + half))
    )
    for x, y in truth:
        filled = cube[:, y, x] != 0
        np.testing.assert_array_equal(store.spectrum(store.rows[y, x]), [CENTRES[filled], cube[filled, y, x]])


def test_it_names_no_real_path(copy):
    report = oracles.report(copy)
    assert (report["source"], report["options"]["targets"]) == ("/data/run.d", "/data/targets.csv")
