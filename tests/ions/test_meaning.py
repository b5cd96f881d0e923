"""Without a tolerance an m/z means the ion there, and a stated one is literal. Neither is ever wrong in silence."""

import dataclasses
import json
import pickle
import re

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import msifs
from tests import oracles
from tests.conftest import run
from tests.ions.ways import AT, FTICR, HEIGHT, MASSES, ORBITRAP, PC, PC_MZ, caught, precise, ways
from tests.writers import imzml, ions, timstof

pytestmark = pytest.mark.filterwarnings("error::msifs.MsifsWarning")
WIDE = [(x, y) for y in range(24) for x in range(30)]  # more than a sample holds


@pytest.fixture
def source(tmp_path):
    return precise(tmp_path / "data/a.imzML", polarity="positive")


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr("msifs.engine.reading.source.CHEAP_VALUES", 0)
    monkeypatch.setattr("msifs.engine.reading.source._MEMORY_SHARE", 0)
    monkeypatch.setattr("msifs.engine.reading.source._SAMPLE_SPECTRA", 40)
    monkeypatch.setattr("msifs.engine.reading.source.BLOCK_POINTS", 9000)
    monkeypatch.setattr("msifs.engine.reading.router._BAND_BYTES", 0)


@pytest.mark.parametrize("what", [760.5851, PC])
def test_every_way_gives_the_ion_of_a_run_that_is_off(source, tmp_path, what):
    for way, image in ways(source, what, tmp_path).items():
        assert_allclose(image(), HEIGHT, 1e-5, err_msg=way)


def test_an_ion_says_what_was_found(source, tmp_path):
    dataset = msifs.open(source)
    ion, peak = dataset.ion(PC), dataset.peaks().iloc[AT]
    assert [each.name for each in dataclasses.fields(ion)] == [
        "name",
        "mz",
        "measured_mz",
        "error_ppm",
        "mz_low",
        "mz_high",
    ]
    assert (ion.name, ion.measured_mz, ion.mz_low, ion.mz_high) == (PC, peak.mz, peak.mz_low, peak.mz_high)
    assert ion.mz == pytest.approx(PC_MZ, abs=1e-5) and ion.error_ppm == pytest.approx(2.5, abs=0.15)
    with pytest.raises(dataclasses.FrozenInstanceError):
        ion.mz = 1
    stated = dataset.ion(PC_MZ, da=0.5)
    assert (stated.mz_low, stated.mz_high, stated.measured_mz) == (PC_MZ - 0.5, PC_MZ + 0.5, peak.mz)
    assert dataset.ion(pickle.loads(pickle.dumps(stated))) == stated
    assert dataset.ions_like(ion).shape[0] == len(MASSES)
    assert msifs.nearest_channel(dataset.to_spatialdata(ions=False)["peaks"], PC) == f"{peak.mz:.4f}"
    assert_array_equal(msifs.open(precise(tmp_path / "b.imzML", -3)).ion_image(ion), HEIGHT)


def test_the_command_and_a_mount(source, tmp_path, mount):
    printed = run("image", source, PC, tmp_path / "a.tif")
    assert "measured 760.587" in printed and "(+2." in printed and "warning" not in printed
    point = mount(source)
    for path in tmp_path / "a.tif", point / "query/760.5851.tif", point / "query/C42H82NO8P+H.tif":
        assert_array_equal(tifffile.imread(path), HEIGHT)
    assert not tifffile.imread(point / "query/760.5851+-1ppm.tif").any() and not (point / "query/a.tif").exists()
    oracles.eventually(lambda: "± 1 ppm misses the peak at 760.587" in run("status"))
    assert not oracles.report(point)["warnings"]


@pytest.mark.parametrize(
    "typed, how, column, said",
    [
        (760.6, {}, AT, "rounded 760.5869"),
        (760.59, {}, AT, None),  # within the reach
        (760.58, {}, None, "no peak within ± 5 ppm.*nearest peak is at 760.5869"),
        (761, {}, None, "nearest peak is at 760.5869"),
        (PC_MZ, {"ppm": 1}, None, r"misses the peak at 760.5869 \(\+2.\d ppm\)"),
        (PC_MZ, {"ppm": 2.4}, "part", r"holds only \d+% of the peak at 760.5869"),
        (500, {"da": 0.001}, None, "holds no signal; the nearest peak is at 478.33"),
        (5000, {}, None, "was not measured"),
    ],
)
def test_doubts(tmp_path, typed, how, column, said):
    spectra = ions.centroids(MASSES, jitter=0.3, shift=2.5)
    dataset = msifs.open(imzml.write(tmp_path / "a.imzML", spectra, instrument=ORBITRAP))
    for _ in range(2):
        with caught() as texts:
            image = dataset.ion_image(typed, **how)
        assert len(texts) == bool(said) and (not said or re.search(said, texts[0])), texts
    if column == "part":
        half = typed * how["ppm"] * 1e-6
        assert_array_equal(image.ravel(), ions.sums(spectra, [typed - half], [typed + half])[:, 0])
    else:
        assert_array_equal(image, 0 if column is None else HEIGHT)
    assert not dataset.metadata["warnings"]


def test_of_two_peaks_the_nearer_is_taken_and_the_stronger_of_a_rounded_mass(tmp_path):
    species = np.r_[MASSES, PC_MZ * (1 + 4e-6), 760.62]
    dataset = msifs.open(precise(tmp_path / "a.imzML", 0, species, jitter=0.2))
    with pytest.warns(msifs.MsifsWarning, match=r"taken to be the peak at 760.585.*760.588\d \(\+\d.\d ppm\) is near"):
        assert_array_equal(dataset.ion_image(PC_MZ), HEIGHT)
    with pytest.warns(msifs.MsifsWarning, match="rounded 760.62"):
        assert_array_equal(dataset.ion_image(760.6), 10_000)
    assert_array_equal(dataset.ion_image(PC_MZ, 1.5), HEIGHT)


def test_a_shoulder_at_the_typed_mass_is_named(tmp_path):
    mz = np.arange(300, 900, 0.01)
    curve = ions.bells(mz, MASSES, 0.03) + 1.5 * ions.bells(mz, [PC_MZ + 0.07], 0.03)
    path = imzml.write(tmp_path / "a.imzML", ions.profiles(mz, curve), shared=True, content=imzml.PROFILE)
    with pytest.warns(msifs.MsifsWarning, match="may be two ions: it has a shoulder"):
        msifs.open(path).ion(round(PC_MZ + 0.07, 4))


@pytest.mark.parametrize("options", [{}, {"align": True}])
def test_a_drift_wider_than_two_ions_lie_apart_does_not_add_them_in_silence(tmp_path, options):
    source = precise(tmp_path / "a.imzML", ions.ramp(14), np.r_[MASSES, PC_MZ * (1 + 6e-6)], noise=0)
    with caught() as texts:
        image = msifs.open(source, **options).ion_image(PC_MZ)
    assert (image == HEIGHT).all() or (not options and any("two centroids" in text for text in texts))


def test_filters_and_a_cropped_axis_hide_no_ion(source):
    for options in {"snr": 1e6}, {"mz_range": (300, 400)}, {"peaks": 1}, {"min_frequency": 1, "bins": 9}:
        assert_array_equal(msifs.open(source, **options).ion_image(PC_MZ), HEIGHT)


def test_the_other_polarity_is_not_measured(source, tmp_path):
    dataset = msifs.open(source)
    with pytest.warns(msifs.MsifsWarning, match="negative ion, and the run is in positive mode"):
        assert np.isnan(dataset.ion_image("C42H84NO8P [M-H]-")).all()
    with pytest.raises(msifs.OptionError, match="was not measured"):
        dataset.save_image(tmp_path / "a.png", "C42H84NO8P [M-H]-")
    with pytest.raises(msifs.OptionError, match="not the name of one target"):
        dataset.ion("lipid")


def test_a_figure_says_where_the_ion_was_measured(source):
    (axes, _) = msifs.open(source).plot(PC_MZ).axes
    assert axes.texts[0].get_text().startswith("measured 760.587") and "(+2." in axes.texts[0].get_text()


def test_mobility_and_a_gate_use_the_ions_window(tmp_path):
    counts = ions.tdf(tmp_path / "a.d", [(PC_MZ, 15, 300), (PC_MZ, 40, 200), (500.0, 20, 400)], shift=20)
    dataset, middle = msifs.open(tmp_path / "a.d"), timstof.scan_to_mobility(28)
    assert dataset.mobilogram(PC)[1].sum() == pytest.approx(counts[:, :2].sum(), rel=0.02)
    assert dataset.ion_image(PC, mobility=(middle, 9)).sum() == pytest.approx(counts[:, 0].sum(), rel=0.02)


@pytest.mark.parametrize("count", [1, 40])
@pytest.mark.parametrize("options", [{}, {"normalize": "tic"}])
def test_an_ion_that_the_sample_lacks_is_found_in_one_pass(tmp_path, large, count, options):
    species, heights = np.r_[MASSES, PC_MZ * (1 + 4e-6)], np.tile(np.r_[ions.HEIGHTS, 0], (len(WIDE), 1))
    heights[300:306, -1] = 700
    spectra = ions.centroids(species, heights, jitter=0.2, shift=1, noise=30, places=WIDE)
    path = imzml.write(tmp_path / "a.imzML", spectra, instrument=ORBITRAP, stated_range=(250, 970), compressed=["mz"])
    totals = np.array([each.intensity.sum() for each in spectra]) if options else 1
    found = []
    for index in "never", "always", "always":
        with msifs.open(path, index=index, **options) as dataset, caught() as texts:
            found.append(dataset.ion_images([species[-1]] * count)[0])
            assert index != "never" or dataset._engine.status()["spectra_decoded"] <= len(WIDE) + 40
            found.append(dataset.ion_image(dataset.ion(species[-1])))
            oracles.eventually(lambda: dataset._engine.status()["index"] in ("off", "ready"))  # noqa: B023
        assert all("is near too" in text for text in texts)
    assert_allclose(found[0].ravel(), heights[:, -1] / totals, 1e-6)
    assert_array_equal(found, [found[0]] * 6)


@pytest.mark.parametrize("kind", ["profile", "events"])
def test_a_large_run_of_profiles_agrees_with_its_table(tmp_path, large, kind):
    if kind == "events":
        ions.tdf(path := tmp_path / "a.d", [(mz, 25, 300) for mz in MASSES], shift=20)
    else:
        mz = np.arange(300, 900, 0.02)
        curve = ions.bells(mz, MASSES * (1 + 80e-6), 0.04)
        spectra = ions.profiles(mz, curve, ions.PLACES)
        path = imzml.write(tmp_path / "a.imzML", spectra, shared=True, content=imzml.PROFILE)
    dataset = msifs.open(path)
    table = dataset.to_anndata()
    for typed in MASSES, table.var["mz"]:
        assert_allclose(dataset.ion_images(typed).sum(axis=(1, 2)), table.X.sum(axis=0), 0.01)


def test_python_gives_the_commands_warnings_once(tmp_path):
    spectra = ions.centroids(shift=ions.ramp(40))
    path = imzml.write(tmp_path / "a.imzML", spectra + spectra)
    with caught() as texts, msifs.open(path) as dataset:
        dataset.mean_spectrum(), dataset.peaks(), dataset.spectrum(0, 0), dataset.export(tmp_path / "a.csv")
    printed = json.loads(run("info", path, "--json"))["warnings"]
    assert len(printed) == 2 and texts == [f"{path}: {text}" for text in printed]
    with pytest.warns(msifs.MsifsWarning, match="repeat") as found:
        msifs.open(path)
    assert found[0].filename == __file__


def test_a_peaks_height_does_not_hang_on_the_edges_of_bins(source):
    from msifs.app.napari.opening import open_session

    for bins in 3000, 200_000, 200_001, 2_000_000:
        (store,) = open_session(source, {"bins": bins, "mz_range": (260.587, 1260.587), "axis": "constant"}).stores
        mz, heights = store.as_drawn(store.mean())
        assert heights[np.abs(mz - PC_MZ) < 0.5].max() == pytest.approx(HEIGHT, rel=0.002)


@pytest.mark.parametrize("seed", range(14))
def test_every_way_of_asking_agrees_with_the_truth_or_warns(tmp_path, seed, request):
    rng, is_large = np.random.default_rng(seed), seed % 3 == 2
    instrument, reach, scatter = [(ORBITRAP, 5, 0.5), (FTICR, 3, 0.2), ("", 10, 3), ("profile", 60, 20)][seed % 4]
    shift, scatter = rng.uniform(-0.95, 0.95) * reach, scatter * rng.uniform(0.3, 1)
    apart = rng.choice([-1, 1]) * max(rng.uniform(0.5, 4) * reach, 12 * scatter) if seed % 5 else 3000
    species, places = np.r_[MASSES, PC_MZ * (1 + apart * 1e-6)], WIDE[: 120 if is_large else 30]
    heights = rng.uniform(0.5, 2, (len(places), len(species))) * 10 ** rng.uniform(3, 4, len(species))
    if instrument == "profile":
        reach, mz = 3 * scatter, np.outer(np.sort(species), 1 + 0.5e-6 * scatter * np.arange(-11, 12)).ravel()
        shift, mz = shift * reach / 60, np.unique(mz * (1 + shift * reach / 60 * 1e-6))
        curves = [ions.bells(mz, [each * (1 + shift * 1e-6)], each * scatter * 1e-6) / 1000 for each in species]
        spectra = [imzml.Spectrum(x, y, mz, own @ curves) for (x, y), own in zip(places, heights, strict=True)]
        path = imzml.write(tmp_path / "data/a.imzML", spectra, content=imzml.PROFILE)
    else:
        spectra = ions.centroids(species, heights, jitter=scatter, shift=shift, noise=40, seed=seed, places=places)
        path = imzml.write(tmp_path / "data/a.imzML", spectra, instrument=instrument)
    if is_large:
        request.getfixturevalue("large")
    what = [PC, "C42H82NO8P+H", round(PC_MZ, 4), round(PC_MZ, 3), round(PC_MZ, 2), round(PC_MZ, 1)][seed % 6]
    # A neighbour that alone lies within the reach is the ion there: nothing in the data says otherwise.
    typed = (what / PC_MZ - 1) * 1e6 if isinstance(what, float) else 0
    is_fair = abs(shift - typed) <= reach or abs(shift + apart - typed) > max(reach, 7 * scatter)
    is_plain = abs(shift - typed) < 0.9 * reach and abs(apart) > 4 * reach
    for way, image in ways(path, what, tmp_path).items():
        with caught() as texts:
            error = np.abs(image().ravel() - heights[:, AT]).sum() / heights[:, AT].sum()
        assert error < 0.01 or (texts and not is_plain) or not is_fair, (way, error, texts)
