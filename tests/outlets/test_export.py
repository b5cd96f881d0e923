"""Each export, read back with the library that it is for."""

import os
import sqlite3
from contextlib import closing

import anndata
import numpy as np
import ome_types
import pandas as pd
import pytest
import tifffile
from pyteomics import mgf

import msifs
from tests.conftest import run
from tests.writers import imzml, ions, samples, timstof

HEIGHTS = np.random.default_rng(0).integers(100, 9000, (len(ions.PLACES), 3)).astype(float)
NAMES = ["=1+1", 'a "b" <c> & µ', "x"]
FIRST, SECOND = (5, 20, 600.0, 2.0), (30, 45, 800.0, 3.0)


@pytest.fixture
def out(tmp_path_factory):
    return tmp_path_factory.mktemp("out")


@pytest.fixture
def dataset(tmp_path, monkeypatch):
    monkeypatch.setattr("msifs.engine.reading.source.BLOCK_POINTS", 40)
    monkeypatch.setattr("msifs.engine.sums.BLOCK_POINTS", 4)
    monkeypatch.setattr("msifs.analyses.peak_table.PeakTable.slab_bytes", 200)
    path = imzml.write(tmp_path / "a.imzML", ions.centroids(ions.SPECIES[:3], HEIGHTS))
    pd.DataFrame({"mz": ions.SPECIES[:3], "name": NAMES}).to_csv(tmp_path / "t.csv", index=False)
    return msifs.open(path, targets=tmp_path / "t.csv", ppm=20)


def test_tables(dataset, out):
    table = anndata.read_h5ad(dataset.export(out / "a.h5ad"))
    np.testing.assert_array_equal(table.X, HEIGHTS)
    np.testing.assert_array_equal(table.obsm["spatial"], (np.array(ions.PLACES) + 0.5) * (20, 30))
    np.testing.assert_allclose(table.var["mean"], HEIGHTS.mean(axis=0), 1e-6)
    assert list(table.var_names) == NAMES
    for name, read, first in (("a.csv", pd.read_csv, "'=1+1"), ("a.parquet", pd.read_parquet, "=1+1")):
        frame = read(dataset.export(out / name))
        np.testing.assert_array_equal(frame[[first, NAMES[1], "x (peak)"]], HEIGHTS)
        np.testing.assert_array_equal(frame[["x", "y"]], ions.PLACES)


def test_ome_tiff(dataset, out):
    path = dataset.export(out / "a.ome.tif")
    np.testing.assert_array_equal(tifffile.imread(path), HEIGHTS.T.reshape(3, ions.HEIGHT, ions.WIDTH))
    pixels = ome_types.from_tiff(path, validate=True).images[0].pixels
    assert [each.name for each in pixels.channels] == NAMES
    assert (pixels.physical_size_x, pixels.physical_size_y, pixels.physical_size_x_unit.value) == (20, 30, "µm")


def test_planes_in_ome_tiff(tmp_path, out):
    cube = np.arange(1.0, 121).reshape(2, 3, 4, 5)
    listed = [imzml.Spectrum(x, y, [100.0, 200], cube[:, z, y, x], z) for z, y, x in np.ndindex(3, 4, 5)]
    path = msifs.open(imzml.write(tmp_path / "a.imzML", listed), z_spacing=7).export(out / "a.ome.tiff")
    with tifffile.TiffFile(path) as file:
        assert file.series[0].axes == "CZYX" and 'PhysicalSizeZ="7.0"' in file.ome_metadata
        np.testing.assert_array_equal(file.asarray(), cube)


def test_a_study(tmp_path, out):
    for name, sign in ("a", "positive"), ("b", "negative"):
        imzml.write(tmp_path / f"{name}.imzML", ions.centroids(ions.SPECIES[:3], HEIGHTS), content=ions.POLARITY[sign])
    run("export", tmp_path, out / "a.h5ad")
    table, study = anndata.read_h5ad(out / "a.h5ad"), msifs.open_study(tmp_path)
    own = table[table.obs["dataset"] == "b"].X
    np.testing.assert_array_equal(own[:, table.var["polarity"] == "negative"], HEIGHTS)
    assert np.isnan(own[:, table.var["polarity"] == "positive"]).all()
    for frame in pd.read_csv(study.export(out / "a.csv")), pd.read_parquet(study.export(out / "a.parquet")):
        np.testing.assert_array_equal(frame[table.var_names], table.X)
        assert list(frame["dataset"]) == list(table.obs["dataset"])
    with pytest.raises(msifs.OptionError, match="holds one dataset"):
        study.export(out / "a.imzML")


@pytest.fixture
def pasef(tmp_path):
    """Precursor 7 is fragmented in two frames."""
    with timstof.Run(tmp_path / "run.d", "tdf") as written:
        for seed, windows in enumerate([(), (FIRST, SECOND), (FIRST,), ()]):
            written.add_tdf(None, None, *samples.events(seed), windows=windows)
    timstof.sql(
        written.database,
        """CREATE TABLE Precursors (Id, LargestPeakMz, MonoisotopicMz, Charge, ScanNumber, Parent);
        INSERT INTO Precursors VALUES (7, 600.1, 599.6, 2, 11.5, 1), (8, 800.2, NULL, NULL, 38, 1);
        UPDATE PasefFrameMsMsInfo SET Precursor = IIF(IsolationMz = 600, 7, 8);""",
    )
    return written.folder


def read_mgf(path):
    with mgf.MGF(str(path)) as spectra:
        return list(spectra)


def test_mgf_has_a_spectrum_for_each_pasef_precursor(pasef, out):
    first, second = read_mgf(msifs.open(pasef).export(out / "a.mgf"))
    for found, seeds, (start, stop, *_) in (first, (1, 2), FIRST), (second, (1,), SECOND):
        scan, index, counts = np.hstack([samples.events(seed) for seed in seeds])
        mz, intensity = samples.summed(index[(scan >= start) & (scan < stop)], counts[(scan >= start) & (scan < stop)])
        np.testing.assert_allclose(found["m/z array"], mz, 1e-11)
        np.testing.assert_array_equal(found["intensity array"], intensity)
    stated = first["params"]
    assert (stated["pepmass"][0], stated["charge"], stated["rtinseconds"]) == (599.6, [2], 0.1)
    assert float(stated["ion_mobility"]) == pytest.approx(timstof.scan_to_mobility(11.5))
    assert second["params"]["pepmass"][0] == 800.2 and "charge" not in second["params"]
    (only,) = read_mgf(msifs.open(pasef, precursor=800).export(out / "b.mgf"))
    np.testing.assert_array_equal(only["intensity array"], second["intensity array"])


def test_mgf_from_imzml(tmp_path, out):
    terms = imzml.cv("MS:1000511", "ms level", 2) + ions.POLARITY["negative"]
    terms += "<precursorList><precursor><selectedIonList><selectedIon>" + imzml.cv("MS:1000744", "", 885.55)
    terms += imzml.cv("MS:1000041", "charge state", 1) + "</selectedIon></selectedIonList></precursor></precursorList>"
    listed = [imzml.Spectrum(1, 1, [885.55], [9]), imzml.Spectrum(2, 1, [885.55], [9])]
    listed.append(imzml.Spectrum(2, 1, [241.01, 303.23], [5, 6], terms=terms))
    (found,) = read_mgf(msifs.open(imzml.write(tmp_path / "a.imzML", listed)).export(out / "a.mgf"))
    assert found["m/z array"].tolist() == [241.01, 303.23] and found["intensity array"].tolist() == [5, 6]
    assert (found["params"]["pepmass"][0], found["params"]["charge"]) == (885.55, [-1])
    assert found["params"]["title"].endswith("x 1 y 0")


@pytest.mark.parametrize("name", ["msbackend_dda", "pwiz_hela"])
def test_mgf_of_real_runs(data, out, name):
    source = data / f"timstof/{name}.d"
    with closing(sqlite3.connect(f"file:{source}/analysis.tdf?immutable=1", uri=True)) as db:
        query = "SELECT Precursor, Frame, ScanNumBegin, ScanNumEnd, coalesce(MonoisotopicMz, LargestPeakMz) AS mz"
        windows = pd.read_sql(f"{query} FROM PasefFrameMsMsInfo JOIN Precursors ON Id = Precursor", db)
    dataset = msifs.open(source, skip_damaged=True)
    found = {int(each["params"]["title"].split()[2]): each for each in read_mgf(dataset.export(out / "a.mgf"))}
    assert found.keys() == set(windows["Precursor"])
    for number, own in windows.groupby("Precursor"):
        events = [dataset.points(frames=row[2]).query(f"{row[3]} <= scan < {row[4]}") for row in own.itertuples()]
        assert found[number]["intensity array"].sum() == pd.concat(events)["intensity"].sum()
        assert found[number]["params"]["pepmass"][0] == own["mz"].iloc[0]


@pytest.mark.xdist_group("alphatims")  # it compiles in each process
@pytest.mark.parametrize("options", [{}, {"mobility": (0.8, 1.0)}], ids=str)
def test_alphatims_loads_the_hdf(pasef, out, monkeypatch, options):
    from alphatims.bruker import TimsTOF

    monkeypatch.setattr("msifs.outlets.export.alphatims.BLOCK_POINTS", 400)
    loaded = TimsTOF(str(msifs.open(pasef, **options).export(out / "a.hdf")))
    low, high = options.get("mobility", (0, 9))
    for seed in range(4):
        scan, index, counts = samples.events(seed)
        kept = (timstof.scan_to_mobility(scan) >= low) & (timstof.scan_to_mobility(scan) <= high)
        found = loaded[seed + 1]
        np.testing.assert_array_equal(
            found[["scan_indices", "tof_indices", "intensity_values"]].T, np.array([scan, index, counts])[:, kept]
        )
        np.testing.assert_allclose(found["mz_values"], timstof.index_to_mz(index[kept]), 1e-11)
        np.testing.assert_allclose(found["mobility_values"], timstof.scan_to_mobility(scan[kept]))
        inside = (scan[kept] >= FIRST[0]) & (scan[kept] < FIRST[1]) & (seed in (1, 2))
        np.testing.assert_array_equal(found["precursor_indices"] == 7, inside)
        assert (found["quad_low_mz_values"][inside] == 599).all() and np.allclose(found["rt_values"], 0.1 * (seed + 1))
    assert loaded.precursors["Id"].tolist() == [7, 8] and loaded.acquisition_mode == "ddaPASEF"


@pytest.mark.xdist_group("alphatims")
@pytest.mark.parametrize("name", ["msbackend_dda", "mzdata_diapasef", "mzmine_spot_acrylic"])
def test_alphatims_finds_brukers_totals_in_real_runs(data, out, name):
    from alphatims.bruker import TimsTOF

    dataset = msifs.open(data / f"timstof/{name}.d")
    loaded = TimsTOF(str(dataset.export(out / "a.hdf")))
    found, ours = loaded[:], dataset.points(frames=range(10**6))
    np.testing.assert_array_equal(found.groupby("frame_indices").size(), loaded.frames["NumPeaks"][1:])
    np.testing.assert_allclose(found["mz_values"], ours["mz"], 1e-6)
    np.testing.assert_array_equal(found["quad_low_mz_values"], ours["isolation_low"].fillna(-1))


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("a.xlsx", "must end in .imzML"),
        ("a.mgf", "has no MS/MS"),
        ("a.hdf", "no timsTOF TDF"),
        ("no/a.csv", "cannot be written"),
    ],
)
def test_refusals_leave_nothing(dataset, out, name, cause):
    with pytest.raises(msifs.MsifsError, match=cause):
        dataset.export(out / name)
    assert os.listdir(out) == []


def test_nothing_is_replaced_unasked_and_never_the_source(tmp_path, dataset, out):
    (out / "a.ibd").write_text("mine")
    with pytest.raises(msifs.OutputError, match="a.ibd: exists"):
        dataset.export(out / "a.imzML")
    for name in ("a.imzML", "a.IMZML", "t.csv"):
        with pytest.raises(msifs.OutputError, match="source"):
            dataset.export(tmp_path / name, overwrite=True)
    os.truncate(tmp_path / "a.ibd", 100)
    with pytest.raises(msifs.SourceError, match="was cut"):
        dataset.export(out / "a.imzML", overwrite=True)
    assert os.listdir(out) == ["a.ibd"] and (out / "a.ibd").read_text() == "mine"
