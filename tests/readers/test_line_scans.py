"""mzML lines, against pyteomics and pyOpenMS, and scans placed by their times."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import msifs
from tests import oracles
from tests.conftest import run
from tests.writers import imzml, ions, samples
from tests.writers.other_formats import mzml

COUNTS = 40, 44, 37, 50, 41, 46, 39, 43, 45, 42, 48


def times_of(count):
    return (np.arange(count) + 0.5) / count * 20


def scan(seconds, *terms, scale=1):
    """It has its own time at m/z 500, and a stripe at 400."""
    return seconds, np.array([400.0, 500.0]), scale * np.array([100 * (10 <= seconds < 13), seconds]), *terms


@pytest.mark.parametrize(
    "how",
    [
        {"is_indexed": True},
        {"types": ("<f4", "<f8"), "is_zipped": False},
        {"numpress": ("linear", "slof"), "is_zipped": False},
        {"numpress": ("linear", "pic"), "is_indexed": True},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:hdf5plugin is missing")
def test_one_file_is_a_chromatogram_with_the_values_of_other_readers(tmp_path, how, monkeypatch):
    import pyopenms
    from psims.controlled_vocabulary import obo_cache
    from pyteomics import mzml as reference

    monkeypatch.setattr(obo_cache, "use_remote", False)  # it brings the vocabulary along
    monkeypatch.setattr("msifs.readers.mzml.skeleton._PIECE_BYTES", 700)
    monkeypatch.setattr("msifs.readers.mzml.skeleton._FAST_FROM_BYTES", 0)
    level = imzml.cv("MS:1000511", "ms level", 1)
    path = mzml(
        tmp_path / "a.mzML",
        [(1.5 * at, each.mz, each.intensity, level) for at, each in enumerate(imzml.random_spectra())],
        **how,
    )
    dataset = msifs.open(path)
    pyopenms.MzMLFile().load(str(path), experiment := pyopenms.MSExperiment())
    with reference.read(str(path)) as file:
        for at, each in enumerate(file):
            stated = each["m/z array"], each["intensity array"]  # it rounds what Numpress gives to float32
            assert_allclose(dataset.spectrum(at, 0), stated, 1e-7 * ("numpress" in how))
            assert_allclose(dataset.spectrum(at, 0), experiment[at].get_peaks(), 1e-6)
    assert_allclose(oracles.array(dataset.store, "tables/spectra/obs/retention_time"), 1.5 * np.arange(13))


@pytest.mark.parametrize("kind", ["mzML", "meander", "imzML"])
def test_uneven_lines_come_out_straight(tmp_path, kind):
    if kind == "imzML":  # on one clock
        spectra = [
            imzml.Spectrum(x + 1, y + 1, *scan(each)[1:], terms=imzml.cv("MS:1000016", "", 30 * y + each))
            for y, count in enumerate(COUNTS)
            for x, each in enumerate(times_of(count))
        ]
        dataset = msifs.open(imzml.write(tmp_path / "a.imzML", spectra), by_time=True)
    else:
        for y, count in enumerate(COUNTS):
            mzml(tmp_path / f"line{y + 1}.mzML", list(map(scan, times_of(count))))
        dataset = msifs.open(tmp_path, meander=kind == "meander", pixel_size="20x150")
    times = dataset.ion_image(500, 5)
    times[1::2] = times[1::2, :: -1 if kind == "meander" else 1].copy()
    assert times.shape == (11, 37) and np.ptp(times, axis=0).max() < 20 / 37
    for own, count in zip(times, COUNTS, strict=True):
        assert np.isin(own, times_of(count).astype("f4")).all() and (np.diff(own) > 0).all()
    assert set(np.unique(dataset.ion_image(400, 5))) == {0, 100}


def test_interleaved_kinds_share_their_pixels_and_a_missing_line_stays_empty(tmp_path):
    for y in (1, 2, 4):
        mzml(
            tmp_path / f"a_{y}.mzML",
            [scan(at / 2 + 1, ions.POLARITY[["positive", "negative"][at % 2]], scale=y) for at in range(12)],
        )
    for polarity, first in (None, 1), ("negative", 1.5):
        dataset = msifs.open(tmp_path, polarity=polarity)
        assert_array_equal(dataset.ion_image(500, 5), np.outer([1, 2, 0, 4], first + np.arange(6)))
        assert not dataset.measured[2].any() and "missing after a_2.mzML" in oracles.said(dataset)


def test_damage_is_named_and_a_study_gains_no_dataset(tmp_path):
    path = mzml(tmp_path / "a.mzML", list(map(scan, range(4))))
    path.write_text(path.read_text().replace('2" defaultArrayLength="2"', '2" defaultArrayLength="3"'))
    assert "a.mzML: spectrum 2: its m/z array is damaged" in run("image", path, 400, tmp_path / "a.tif", code=1)
    assert msifs.open(path, skip_damaged=True).measured.sum() == 3
    source, _ = samples.processed(tmp_path)
    samples.lines(tmp_path / "more"), samples.analyze(tmp_path / "more"), samples.table(tmp_path)
    assert msifs.open(tmp_path).metadata["source"] == str(source)


def test_lines_that_are_missing_empty_or_cut_leave_the_others_in_place(tmp_path):
    for line, clock in (1, 101500), (2, 101730), (4, 102210), (5, 102445), (6, 102700):
        times = [] if line == 5 else [at for at in range(20) if line != 2 or not 5 < at < 14]
        path = mzml(tmp_path / f"line{line}_{clock}.mzML", [scan(at + 1, scale=line) for at in times])
        if line == 4:
            path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(msifs.SourceError, match="line4_102210.mzML: .*--skip-damaged"):
        msifs.open(tmp_path)
    dataset, expected = msifs.open(tmp_path, skip_damaged=True), np.outer([1, 2, 0, 0, 0, 6], np.arange(1, 21))
    expected[1, 6:14] = 0
    assert_array_equal(dataset.ion_image(500, 5), expected)
    assert_array_equal(dataset.measured, expected > 0)
    assert all(each in oracles.said(dataset) for each in ("missing after line2", "has no spectra", "damaged line"))


def test_the_lines_of_two_samples_are_not_stacked_in_silence(tmp_path):
    for name in "s1_line1", "s1_line2", "s2_line1", "s2_line2":
        mzml(tmp_path / f"{name}.mzML", list(map(scan, range(4))))
    assert "some may be no lines of this image" in oracles.said(msifs.open(tmp_path))
