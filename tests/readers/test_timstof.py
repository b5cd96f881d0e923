"""timsTOF runs: real ones against Bruker's library, written ones against the formulas."""

import json
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

import msifs
from msifs.readers.bruker import tof
from msifs.readers.bruker.database import Database
from msifs.readers.bruker.tims_calibration import Calibration
from tests import oracles
from tests.conftest import run
from tests.writers import cycles, samples, timstof

TDF = ["msbackend_dda", "mzdata_diapasef", "mzmine_spot", "mzmine_spot_acrylic", "pwiz_hela"]


def expected_frames(data, name):
    return json.loads((data / f"expected/{name}.json").read_text())["frames"]


def places(folder):
    with closing(sqlite3.connect(f"file:{folder}/analysis.tsf?immutable=1", uri=True)) as db:
        query = "SELECT Id, XIndexPos - 1158, YIndexPos - 525, SummedIntensities, NumPeaks, MaxIntensity"
        return {row[0]: row[1:] for row in db.execute(f"{query} FROM Frames JOIN MaldiFrameInfo ON Frame = Id")}


@pytest.mark.parametrize("name", ["imzy_tsf", "imzy_tdf", *TDF[:-1]])
def test_calibration_equals_brukers(data, name):
    database = Database(next((data / f"timstof/{name}.d").glob("analysis.t?f")))
    (ids,) = database.numbers("Frames", "Id", clause="ORDER BY Id")
    calibration = Calibration(database, ids, name != "imzy_tsf", True)
    for frame in expected_frames(data, name):
        spectrum, (index, mz) = np.flatnonzero(ids == frame["frame"]), np.array(frame["index_to_mz"]).T
        np.testing.assert_allclose(tof.to_mz(index, np.array([0, len(index)]), calibration.for_mz(spectrum)), mz, 1e-9)
        if name != "imzy_tsf":
            scan, mobility = np.array(frame["scan_to_inv_k0"]).T
            np.testing.assert_allclose(calibration.mobility(spectrum[0], scan), mobility, 0, 1e-9)


@pytest.mark.parametrize("name", TDF)
def test_events_equal_brukers(data, name):
    dataset = msifs.open(data / f"timstof/{name}.d", skip_damaged=name == "pwiz_hela")
    for frame in expected_frames(data, name):
        events = dataset.points(frames=frame["frame"])
        assert (len(events), events.intensity.sum()) == (frame["peak_count"], frame["summed_intensity"])
        events = events.set_index(["scan", "tof_index"])
        for scan, index, mz, intensity in frame["samples_scan_index_mz_intensity"]:
            assert events.loc[scan, index].intensity == intensity
            assert events.loc[scan, index].mz == pytest.approx(mz, rel=1e-9)


def test_the_real_tsf_through_a_mount(data, mount):
    folder = data / "timstof/imzy_tsf.d"
    point, dataset, where = mount(folder), msifs.open(folder), places(folder)
    metadata, spectra = oracles.report(point)["metadata"], oracles.array(point, "arrays/spectra")
    assert (metadata["pixel_size_um"], metadata["polarity"], len(where)) == ([20, 20], "negative", 400)
    tic = oracles.array(point, "images/tic/s0")[0]
    for x, y, total, count, highest in where.values():
        mz, intensity = dataset.spectrum(x, y)
        assert (tic[y, x], len(mz), intensity.max(initial=0)) == (total, count, highest)
        np.testing.assert_array_equal(spectra[y, x], oracles.on_law(mz, intensity, metadata["axis"]))
    profiles = msifs.open(folder, spectra="profile")
    for frame in expected_frames(data, "imzy_tsf"):
        mz, intensity = dataset.spectrum(*where[frame["frame"]][:2])
        for _, mass, value in frame["samples_index_mz_intensity"]:
            assert intensity[np.abs(mz / mass - 1) < 1e-9].tolist() == [value]
        profile, stated = profiles.spectrum(*where[frame["frame"]][:2])[1], frame["profile"]
        assert (len(profile), profile.sum()) == (stated["length"], stated["sum"])
        assert all(profile[index] == value for index, value in stated["samples_index_intensity"])


def test_the_pitch_is_the_raster_not_the_beam(data, tmp_path):
    folder = shutil.copytree(data / "timstof/imzy_tdf.d", tmp_path / "a.d", copy_function=shutil.copyfile)
    folder.chmod(0o755)
    (folder / "analysis.tdf_bin").touch()
    found = msifs.readers.detect.find_one(folder).open(msifs.base.options.Options())
    assert found.description.pixel_size == (10, 10)


def test_plates_lc_runs_and_lone_msms(data):
    plate = msifs.open(data / "timstof/mzmine_spot_acrylic.d", bins=9).to_spatialdata()["spectra"].obs
    assert [f"{chr(65 + y)}{x + 1}" for x, y in zip(plate.source_x, plate.source_y, strict=True)] == plate.spot.tolist()
    assert msifs.open(data / "timstof/mzmine_spot.d").metadata["ms_level"] == 2
    folder = data / "timstof/msbackend_dda.d"
    with closing(sqlite3.connect(f"file:{folder}/analysis.tdf?immutable=1", uri=True)) as db:
        time, total = np.array(db.execute("SELECT Time, SummedIntensities FROM Frames WHERE MsMsType = 0").fetchall()).T
    dataset = msifs.open(folder, bins=9)
    np.testing.assert_array_equal(dataset.to_spatialdata()["spectra"].obs.retention_time, time)
    np.testing.assert_allclose(dataset.ion_image(1000, da=2000), [total], 2e-3)
    with pytest.raises(msifs.SourceError, match="frame 6: it is cut off"):
        msifs.open(data / "timstof/pwiz_hela.d")


def test_profiles_and_peak_widths(tmp_path):
    profile = np.random.default_rng(0).integers(0, 2**32, timstof.SAMPLES)
    with timstof.Run(tmp_path / "a.d", "tsf", HasProfileSpectra=1, HasLineSpectraPeakWidth=1) as written:
        written.add_tsf(1, 1, [5000.5], [7], profile)
    oracles.assert_spectra(msifs.open(tmp_path), {(0, 0): (timstof.index_to_mz([5000.5]), [7])})
    dataset = msifs.open(tmp_path, spectra="profile")
    oracles.assert_spectra(dataset, {(0, 0): (timstof.index_to_mz(np.arange(timstof.SAMPLES)), profile)})
    with pytest.raises(msifs.OptionError, match="no profile spectra"):
        msifs.open(samples.tsf(tmp_path / "b")[0], spectra="profile")


def test_the_newest_complete_recalibration_is_applied_unless_turned_off(tmp_path):
    folder, truth = samples.tdf(tmp_path)
    frames = range(1, len(truth) + 1)
    timstof.write_recalibration(folder, {1: dict.fromkeys(frames, 1.0), 2: {n: 320.0 + n for n in frames}, 3: {1: 0.0}})
    events = msifs.open(folder).points()
    np.testing.assert_allclose(events.mz, timstof.index_to_mz(events.tof_index, 320.0 + events.frame.to_numpy()), 1e-11)
    np.testing.assert_allclose(events.mobility, timstof.scan_to_mobility(events.scan, timstof.recalibrated_tims(2)))
    oracles.assert_spectra(msifs.open(folder, recalibration=False), truth)


@pytest.mark.parametrize("how", [{"model": 2}, {"per_frame": 0}, {}])
def test_a_recalibration_that_cannot_be_applied_is_reported(tmp_path, how):
    folder, truth = samples.tsf(tmp_path)
    timstof.write_recalibration(folder, {1: dict.fromkeys(range(1, len(truth) + bool(how)), 320.0)}, **how)
    assert "--no-recalibration" in run("info", folder, code=1)
    assert "was not applied" in run("info", folder, "--no-recalibration")


def test_a_write_ahead_log_is_read_and_nothing_is_left_beside_it(tmp_path):
    folder, truth = samples.tsf(tmp_path / "live")
    with closing(sqlite3.connect(folder / "analysis.tsf")) as db:
        db.executescript("PRAGMA journal_mode=WAL; UPDATE GlobalMetadata SET Value = 0 WHERE Key = 'ClosedProperly'")
        copy = shutil.copytree(folder, tmp_path / "copy.d", ignore=shutil.ignore_patterns("*-shm"))
    before = oracles.snapshot(copy)
    oracles.assert_spectra(dataset := msifs.open(copy), truth)
    assert "aborted" in oracles.said(dataset) and oracles.snapshot(copy) == before


@pytest.mark.parametrize("writer", [samples.tsf, samples.tdf, samples.tdf_type_1])
def test_a_corrupt_frame_is_named_or_left_out(tmp_path, writer):
    folder, truth = writer(tmp_path)
    binary = next(folder.glob("*_bin"))
    data = bytearray(binary.read_bytes())
    data[-60:-20] = b"\x55" * 40
    binary.write_bytes(data)
    with pytest.raises(msifs.SourceError, match="frame 13 is damaged"):
        msifs.open(folder).ion_image(500)
    del truth[samples.PLACES[-1]]
    oracles.assert_spectra(msifs.open(folder, skip_damaged=True), truth)


def test_mobility_restricts_every_view(tmp_path):
    folder, _ = samples.tdf(tmp_path)
    truth, total = {}, np.zeros(timstof.SCANS)
    for seed, place in enumerate(samples.PLACES):
        scan, index, intensity = samples.events(seed)
        keep = (timstof.scan_to_mobility(scan) >= 0.8) & (timstof.scan_to_mobility(scan) <= 1.2)
        truth[place] = samples.summed(index[keep], intensity[keep])
        np.add.at(total, scan[keep], intensity[keep])
    assert 0 < np.count_nonzero(total) < timstof.SCANS / 2
    dataset = msifs.open(folder, mobility=(0.8, 1.2), bins=40)
    oracles.assert_spectra(dataset, truth)
    for image in ("ions", "tic"):
        np.testing.assert_array_equal(
            oracles.array(dataset.store, f"images/{image}/s0")[:].sum(0), oracles.window(truth, 0, 1e4)
        )
    heat, centres = (oracles.array(dataset.store, f"arrays/{name}")[:] for name in ("mobility_heatmap", "mobility"))
    lines = np.abs(centres - timstof.scan_to_mobility(np.arange(timstof.SCANS))[:, None]).argmin(axis=1)
    np.testing.assert_array_equal(heat.sum(axis=1), np.bincount(lines, total, len(centres)))
    np.testing.assert_allclose(heat.sum(axis=0), oracles.array(dataset.store, "arrays/mean_spectrum")[:] * len(truth))
    assert dataset.points().intensity.sum() == total.sum()


@pytest.fixture
def pasef(tmp_path):
    return cycles.write(tmp_path)


def test_msms_is_selected_and_never_added(pasef):
    folder, events = pasef
    for options, query in (
        ({}, "frame % 2 == 1"),
        ({"ms_level": 2}, "frame % 2 == 0"),
        ({"precursor": 400.5}, "isolation_low == 399"),
    ):
        expected = events.query(query).groupby("frame").intensity.sum()
        np.testing.assert_array_equal(msifs.open(folder, **options).ion_image(700, da=700), [expected])


@pytest.mark.parametrize(
    ("index", "change", "cause"),
    [([9000, 5000], 0, "out of order"), ([5000, 1e9], 0, "digitizer's range"), ([5000, 9000], 1, "stated total")],
)
def test_a_frame_that_decompresses_is_still_checked(tmp_path, index, change, cause):
    with timstof.Run(tmp_path / "a.d", "tsf") as written:
        written.add_tsf(1, 1, [7000.0, 8000], [1.4, 2.4])
        written.add_tsf(2, 1, index, [10, 20])
    timstof.sql(written.database, f"UPDATE Frames SET SummedIntensities = 30 + {change} WHERE Id = 2")
    with pytest.raises(msifs.SourceError, match=f"frame 2 is damaged.*{cause}"):
        msifs.open(tmp_path)


def test_a_vast_gap_in_a_scan_loses_no_point_in_silence():
    from msifs.readers.bruker import tdf_blocks
    from msifs.readers.inflate import Damage

    scan = bytes([11]) + np.array([5, -(2**31), 7], "<i4").tobytes()  # one literal run of LZF
    block = np.array([16 + len(scan), 1, 16, 16 + len(scan)], "<u4").tobytes() + scan
    out = np.empty(2, np.uint16), np.empty(2, np.uint32), np.empty(2, np.uint32)
    with pytest.raises(Damage, match="outside the digitizer's range"):
        tdf_blocks.unpack(memoryview(block), 2, 1, 1000, range(1001), out)
