"""Any source as imzML, read back with pyimzML."""

import errno
import json
import os
import re
import warnings
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyimzml.ImzMLParser import ImzMLParser
from pyimzml.ontology.ontology import all_terms

import msifs
from msifs.base.budget import Budget
from msifs.tree.imzml import markup, pair
from msifs.tree.large import LargeFile
from tests import oracles
from tests.conftest import run
from tests.writers import imzml, ions, samples, timstof


def read(path):
    with warnings.catch_warnings(action="error"), ImzMLParser(str(path)) as parser:
        return {(x - 1, y - 1): parser.getspectrum(at) for at, (x, y, _) in enumerate(parser.coordinates)}


def assert_holds(path, truth):
    found = read(path)
    assert found.keys() == truth.keys()
    for place, (mz, intensity) in truth.items():
        np.testing.assert_allclose(found[place][0], mz, rtol=1e-11)
        np.testing.assert_array_equal(found[place][1], intensity)


@pytest.fixture
def out(tmp_path_factory):
    return tmp_path_factory.mktemp("out") / "a.imzML"


@pytest.mark.parametrize("stated", [False, True])
@pytest.mark.parametrize("writer", samples.ALL)
def test_every_format_keeps_its_points(tmp_path, out, monkeypatch, writer, stated):
    monkeypatch.setattr("msifs.engine.reading.source.CHEAP_VALUES", 0 if stated else 10**9)
    monkeypatch.setattr(pair, "PART_BYTES", 700)
    monkeypatch.setattr(markup, "_RECORDS_IN_A_PART", 4)
    path, truth = writer(tmp_path)
    dataset = msifs.open(path)
    assert_holds(dataset.export(out), truth)
    again = msifs.open(out).metadata
    assert again["axis"]["law"] == dataset.metadata["axis"]["law"] and not [w for w in again["warnings"] if "UUID" in w]
    assert all(again[key] == dataset.metadata[key] for key in ("pixel_size_um", "polarity", "shape", "treated_as"))
    for term in ElementTree.parse(out).iterfind(".//{*}cvParam"):
        assert all_terms[term.get("accession")][0] == term.get("name")


@pytest.mark.usefixtures("fresh")
def test_a_mount_has_the_bytes_of_an_export_every_time(tmp_path, out, mount, libfuse):
    path, truth = samples.tdf(tmp_path)
    run("export", path, out)
    point = mount(path, "--as", "imzml", "--memory", "100MB")
    assert sorted(os.listdir(point)) == ["run.ibd", "run.imzML"] and "run.imzML" in mount.printed
    assert_holds(point / "run.imzML", truth)
    assert (point / "run.ibd").read_bytes() == out.with_suffix(".ibd").read_bytes()
    assert (point / "run.imzML").read_bytes() == re.sub(rb"<cvParam[^>]*ibd SHA-1[^>]*>\n?", b"", out.read_bytes())
    assert "timsTOF fleX" in out.read_text() and "positive scan" in out.read_text()
    assert re.sub("[{}-]", "", re.search("{.*}", out.read_text())[0]) == (point / "run.ibd").read_bytes()[:16].hex()


def test_a_source_that_is_cut_gives_an_error(tmp_path, mount):
    path, _ = samples.tsf(tmp_path)
    point = mount(path, "--as", "imzml")
    os.truncate(path / "analysis.tsf_bin", 100)
    with pytest.raises(OSError) as failure:
        (point / "run.ibd").read_bytes()
    assert failure.value.errno == errno.EIO and "was cut" in run("status")


def test_a_study(tmp_path, mount):
    truths = {"a_run": samples.tsf(tmp_path / "a")[1], "b_run": samples.flex(tmp_path / "b")[1]}
    point = mount(tmp_path, "--as", "imzml")
    for name, truth in truths.items():
        assert_holds(point / name / "run.imzML", truth)


@pytest.mark.parametrize(
    "options",
    [{"normalize": "tic"}, {"threshold": 300}, {"mobility": (0.8, 1.0)}, {"lock_mass": 500}, {"roi": "roi.geojson"}],
    ids=str,
)
def test_options_apply(tmp_path, out, monkeypatch, options):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "roi.geojson").write_text(
        json.dumps({"type": "Polygon", "coordinates": [[[20, 20], [80, 20], [80, 60]]]})
    )
    with timstof.Run(tmp_path / "run.d", "tdf") as written:
        for seed, (x, y) in enumerate(samples.PLACES):
            scan, index, counts = samples.events(seed)
            anchor = timstof.SCANS - 1, int(timstof.mz_to_index(500)) + seed % 3, 9000
            kept = scan < anchor[0]
            written.add_tdf(x, y, *(np.append(a[kept], b) for a, b in zip((scan, index, counts), anchor, strict=True)))
    dataset, plain = msifs.open(written.folder, **options), msifs.open(written.folder)
    truth = {(x, y): dataset.spectrum(x, y) for y, x in np.argwhere(dataset.measured).tolist()}
    assert_holds(dataset.export(out), truth)
    assert (
        out.with_suffix(".ibd").read_bytes()[16:]
        != plain.export(out.with_name("b.imzML")).with_suffix(".ibd").read_bytes()[16:]
    )


def test_a_range_bins_and_targets(tmp_path, out):
    path, truth = samples.processed(tmp_path)
    cropped = {at: (mz[(mz >= 300) & (mz <= 700)], y[(mz >= 300) & (mz <= 700)]) for at, (mz, y) in truth.items()}
    assert_holds(msifs.open(path, mz_range=(300, 700)).export(out), cropped)
    edges = np.linspace(300, 700, 9)
    binned = {at: (edges[:-1] + 25, oracles.nearest(*spectrum, edges)) for at, spectrum in truth.items()}
    assert_holds(msifs.open(path, mz_range=(300, 700), bins=8, axis="constant").export(out, overwrite=True), binned)
    (tmp_path / "t.csv").write_text("mz,Da\n900,50\n400,30\n")
    images = oracles.window(truth, 370, 430), oracles.window(truth, 850, 950)
    summed = {(x, y): ([400, 900], [image[y, x] for image in images]) for x, y in truth}
    assert_holds(msifs.open(path, targets=tmp_path / "t.csv").export(out, overwrite=True), summed)
    assert "continuous" in out.read_text()


def test_all_peaks(tmp_path, out):
    path = imzml.write(tmp_path / "a.imzML", ions.centroids())
    for mz, intensity in read(msifs.open(path, peaks="all").export(out)).values():
        np.testing.assert_allclose(mz, ions.SPECIES, 1e-6)
        np.testing.assert_array_equal(intensity, ions.HEIGHTS)


@pytest.mark.parametrize("shared", [False, True])
def test_an_odd_point_beyond_the_sample_leaves_a_zero(tmp_path, out, monkeypatch, shared):
    monkeypatch.setattr("msifs.engine.reading.source.CHEAP_VALUES", 0)
    monkeypatch.setattr("msifs.engine.reading.source._SAMPLE_SPECTRA", 2)
    listed = [imzml.Spectrum(x, 1, [100.0, 200, 300], [1, 2 if x > 1 else np.nan, 3]) for x in range(1, 30)]
    found = read(msifs.open(imzml.write(tmp_path / "a.imzML", listed, shared=shared)).export(out))
    mz, intensity = found[0, 0]
    assert (np.diff(mz) > 0).all() and dict(zip(mz[intensity != 0], intensity[intensity != 0], strict=True)) == {
        100: 1,
        300: 3,
    }
    assert found[1, 0][1].tolist() == [1, 2, 3] and len(mz) == 3


def test_planes_precursors_and_text(tmp_path, out):
    listed = [imzml.Spectrum(x + 1, 1, [100.0 + x], [10 * z + x + 0.1], z) for z, x in np.ndindex(2, 3)]
    model = imzml.cv("MS:1000031", "instrument model", "a &lt;b&gt; &quot;µ&quot; &amp; 100%d")
    path = imzml.write(tmp_path / 'a "&" 名.imzML', listed, instrument=model, types={"intensity": "<f8"})
    with ImzMLParser(str(msifs.open(path).export(out))) as parser:
        assert parser.coordinates[4] == (2, 1, 2) and parser.getspectrum(4)[1].tolist() == [11.1]
    values = {each.get("value") for each in ElementTree.parse(out).iter()}
    assert {path.name, 'a <b> "µ" & 100%d'} <= values
    with timstof.Run(tmp_path / "msms.d", "tsf") as written:
        written.add_tsf(0, 0, [5000], [7], precursor=760.5)
    again = msifs.open(msifs.open(written.folder).export(out, overwrite=True), precursor=760.5)
    assert again.metadata["ms_level"] == 2 and again.spectrum(0, 0)[1].tolist() == [7]


@given(st.lists(st.binary(max_size=9), min_size=1, max_size=40), st.lists(st.tuples(*[st.integers(0, 200)] * 2)))
def test_any_stretch_of_a_large_file(parts, reads):
    file, whole = LargeFile(np.array(list(map(len, parts))), parts.__getitem__, Budget(10**8)), b"".join(parts)
    assert b"".join(file.parts()) == whole and file.size() == len(whole)
    assert all(file.read_at(offset, size) == whole[offset : offset + size] for offset, size in reads)
