"""rapifleX, the flex series and solariX."""

import json
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

import msifs
from tests import oracles
from tests.conftest import run
from tests.writers import bruker, samples


@pytest.mark.parametrize("on_grid", [True, False])
@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16"])
def test_both_rapiflex_tables_in_any_encoding(tmp_path, on_grid, encoding):
    path, truth = samples.rapiflex(tmp_path, on_grid=on_grid, encoding=encoding)
    (tmp_path / "run_info.txt").rename(tmp_path / "RUN_Info.TXT")
    oracles.assert_spectra(dataset := msifs.open(path), truth)
    assert dataset.metadata["instrument"]["Name of Sample"] == "Gehirn Ä"
    assert dataset.metadata["pixel_size_um"] == [20, 20] and "taken as even in m/z" in oracles.said(dataset)


def test_rapiflex_offsets_that_wrap_past_4_gib(tmp_path):
    path, truth = samples.rapiflex(tmp_path, skip=2**32 // 600 - 5)
    assert path.stat().st_size > 2**32
    oracles.assert_spectra(msifs.open(path), truth)


def test_rapiflex_square_root_axis(tmp_path):
    mz = msifs.open(samples.rapiflex(tmp_path)[0], rapiflex_axis="sqrt").mz
    np.testing.assert_allclose(np.sqrt(mz), np.linspace(100.5**0.5, 600**0.5, 150))


@pytest.mark.parametrize(
    ("name", "ppm", "da"),
    [("flex_hpc", 0.6, 0), ("flex_openms", 0, 0.00051), ("flex_wm", 1e-3, 0), ("flex_cubic", 0.07, 0)],
)
def test_flex_calibration_equals_the_references(data, name, ppm, da):
    for stated in json.loads((data / f"expected/{name}.json").read_text())["spectra"]:
        folder = next(
            base / stated["path"]
            for base in (data, data / "flex", data / "flex" / name)
            if (base / stated["path"]).exists()
        )
        mz, intensity = msifs.open(folder).spectrum(0, 0)
        assert (len(mz), intensity.sum()) == (
            stated.get("n_points", len(mz)),
            stated.get("summed_intensity", intensity.sum()),
        )
        key = next(key for key in stated if key.startswith("samples"))
        at, expected, *values = np.array(stated[key]).T
        if "tof" in key:
            constants = (folder.parent if folder.is_file() else folder).joinpath("acqu").read_text("latin-1")
            delay, step = map(float, constants.split("V1.0CTOF2CalibrationConstants")[1].split()[:2])
            at = (at - delay) / step
        np.testing.assert_allclose(np.interp(at, np.arange(len(mz)), np.sqrt(mz)) ** 2, expected, ppm * 1e-6, da)
        if values:
            np.testing.assert_array_equal(intensity[at.astype(int)], values[0])


def test_flex_runs_and_repeats_stay_apart(tmp_path):
    ones = np.ones(50)
    bruker.flex(tmp_path / "one", "A1", ones)
    bruker.flex(tmp_path / "one", "A1", 2 * ones, repeat=2, big_endian=True)
    bruker.flex(tmp_path / "two", "B3", -3 * ones, ML2=251)
    bruker.flex(tmp_path / "two", "B4", ones, SPType=2)
    bruker.flex(tmp_path / "two/Calibration", "C1", ones)
    dataset = msifs.open(tmp_path)
    table = dataset.to_spatialdata()["spectra"]
    assert table.obs[["run", "repeat", "spot", "x", "y", "z"]].to_numpy().tolist() == [
        ["one", 1, "A1", 0, 0, 0], ["one", 2, "A1", 0, 0, 1], ["two", 1, "B3", 2, 1, 2],
    ]  # fmt: skip
    np.testing.assert_allclose(oracles.dense(table.X).sum(axis=1), [50, 100, -150], 1e-6)
    np.testing.assert_allclose(dataset.spectrum(2, 1, 2)[0], bruker.flex_mz(50, 251), 1e-11)
    assert "1 LIFT spectra are left out" in oracles.said(dataset) and "1 calibration spectra" in oracles.said(dataset)
    assert table.obs["sampleInfo.sampleName"].isna().all() and table.obs["mass.value"].isna().all()
    assert set(table.obs["instrument.serial"]) == {"Gerät 1"}


def test_flex_attributes_as_csv(data, tmp_path):
    run("info", data / "flex/flex_wm", "--csv", tmp_path / "obs.csv")
    obs = pd.read_csv(tmp_path / "obs.csv")
    assert (set(obs["timeOfFlightData.end"]), set(obs["massStart.value"]), set(obs["massEnd.value"])) == (
        {122283},
        {100000},
        {1200},
    )
    assert (
        obs[["sampleInfo.sampleName", "laserIntensity.value", "instrumentSpecificSettings.adcScale"]]
        .notna()
        .all(axis=None)
    )
    assert (
        obs["acquisitionInfo.spotName"] + obs["acquisitionInfo.spotIndex"].astype(int).astype(str) == obs.spot
    ).all()


def test_many_real_flex_runs_keep_every_total(data):
    table = msifs.open(data / "flex/flex_species").to_spatialdata()["spectra"]
    totals = [
        np.fromfile(data / "flex/flex_species" / path / "fid", "<i4").sum()
        for path in table.obs["acquisitionInfo.sourceFile"]
    ]
    assert len(totals) == 96
    np.testing.assert_allclose(table.X.astype(float).sum(axis=1).A1, totals, 1e-6)


def test_the_real_solarix_file(data):
    path = data / "fleximaging/imsmicrolink/peaks.sqlite"
    with closing(sqlite3.connect(f"file:{path}?immutable=1", uri=True)) as db:
        rows = db.execute("SELECT XIndexPos, YIndexPos, PeakMzValues, PeakIntensityValues FROM Spectra").fetchall()
    left, top = min(row[0] for row in rows), min(row[1] for row in rows)
    truth = {(x - left, y - top): (np.frombuffer(mz, "<f8"), np.frombuffer(values, "<f4")) for x, y, mz, values in rows}
    oracles.assert_spectra(dataset := msifs.open(path), truth)
    assert dataset.metadata["axis"]["law"] == "fticr" and len(truth) == 44
