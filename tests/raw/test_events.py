"""A TDF run's detector events, as they were recorded."""

import pandas as pd
import pytest

import msifs
from tests.conftest import run
from tests.writers import cycles, samples


@pytest.fixture
def pasef(tmp_path):
    return cycles.write(tmp_path)


@pytest.mark.parametrize(
    ("selection", "query", "frames"),
    [
        ({}, "frame % 2 == 1", 4),
        ({"frames": [2, 3]}, "frame in (2, 3)", 2),
        ({"pixels": [(1, 0)], "mz": (400, 800)}, "frame == 3 and 400 <= mz <= 800", 1),
        ({"isolation": (603.5, 604)}, "isolation_low == 603", 1),
        (
            {"frames": range(1, 3), "mobility": (0.8, 1.2), "intensity": (100, 300)},
            "frame < 3 and 0.8 <= mobility <= 1.2 and 100 <= intensity <= 300",
            2,
        ),
        ({"frames": []}, "frame < 0", 0),
    ],
)
def test_points_decode_only_the_frames_they_need(pasef, selection, query, frames):
    dataset = msifs.open(pasef[0])
    assert dataset.metadata  # which reads a sample
    before = dataset._engine._source.decoded
    pd.testing.assert_frame_equal(dataset.points(**selection), pasef[1].query(query).reset_index(drop=True), rtol=1e-11)
    assert dataset._engine._source.decoded - before == frames


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_the_points_command(pasef, tmp_path, kind):
    run("points", pasef[0], tmp_path / f"out.{kind}", "--frames", 1, 2, "--mz", 300, 900)
    expected = pasef[1].query("frame < 3 and 300 <= mz <= 900").reset_index(drop=True)
    pd.testing.assert_frame_equal(getattr(pd, f"read_{kind}")(tmp_path / f"out.{kind}"), expected, check_dtype=False)


@pytest.mark.usefixtures("fresh")
def test_the_points_command_takes_columns(tmp_path):
    run("points", samples.tdf(tmp_path)[0], tmp_path / "out.csv", "--frames", 1, 1, "--columns", "scan,intensity")
    scan, _, counts = samples.events(0)
    assert pd.read_csv(tmp_path / "out.csv").to_dict("list") == {"scan": list(scan), "intensity": list(counts)}
