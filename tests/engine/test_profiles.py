"""Smoothing and baselines, against scipy, MALDIquant and a planted truth, by every route."""

import json

import anndata
import numpy as np
import pandas as pd
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from pyarrow import parquet
from pyimzml.ImzMLParser import ImzMLParser
from scipy.signal import savgol_filter

import msifs
from tests import oracles
from tests.conftest import run
from tests.ions.ways import caught
from tests.writers import imzml, ions

MZ = np.linspace(500**0.5, 700**0.5, 4000) ** 2
PEAKS = np.array([520.3, 547.1, 548.1, 590.7, 633.3, 681.9])
SHAPES = np.array([ions.bells(MZ, [mz], 0.12) for mz in PEAKS])  # each sums to 1000


def tissue(seed=0, baseline=1.0):
    """Spectra, and each peak's true sum in them. The last peak is in one pixel only."""
    rng = np.random.default_rng(seed)
    heights = rng.uniform(0.5, 2, (len(ions.PLACES), len(PEAKS))) * [1, 9, 3, 0.5, 30, 0]
    heights[40, -1] = 20
    floor = baseline * rng.uniform(0.5, 2, (len(heights), 1)) * (20 + 200 * np.exp((500 - MZ) / 40))
    return rng.poisson(heights @ SHAPES + floor).astype(float), 1000 * heights


def write(path, values, kind="shared", mz=MZ):
    kept = [slice(None) if kind != "without zeros" else each > 0 for each in values]
    places = zip(ions.PLACES, values, kept, strict=False)
    spectra = [imzml.Spectrum(x + 1, y + 1, mz[own], each[own]) for (x, y), each, own in places]
    return imzml.write(path, spectra, shared=kind == "shared", content=imzml.PROFILE)


def snip(values, width):
    level = values.copy()
    for k in range(width, 0, -1):
        level[k:-k] = np.minimum(level[k:-k], (level[: -2 * k] + level[2 * k :]) / 2)
    return values - level


def on_the_axis(mz, values):
    places = np.abs(mz[:, None] - MZ).argmin(axis=1)
    assert_allclose(mz, MZ[places], atol=0.004)
    return np.bincount(places, values, len(MZ))


@pytest.mark.parametrize("kind", ["shared", "processed", "without zeros"])
@pytest.mark.parametrize("half_width", [2, 7])
def test_the_filters_equal_their_oracles(tmp_path, kind, half_width):
    values = tissue(baseline=kind != "without zeros")[0][:20]
    path, smooth = write(tmp_path / "a.imzML", values, kind), savgol_filter(values[3], 2 * half_width + 1, 3)
    snipping = {"baseline": "snip", "baseline_width": 4 * half_width}
    for options, expected in ({"smooth": half_width}, smooth), (snipping, snip(values[3], 4 * half_width)):
        assert_allclose(on_the_axis(*msifs.open(path, **options).spectrum(3, 0)), expected, atol=1e-7)
    if kind != "without zeros":
        found = msifs.open(path, smooth=half_width, **snipping, threshold=5.001, normalize="tic").spectrum(3, 0)
        both = snip(smooth, 4 * half_width)
        assert_allclose(on_the_axis(*found), both * (both >= 5.001) / both.sum(), atol=1e-12)


@pytest.mark.parametrize(
    "kind, baseline", [("shared", 1), ("processed", 1), ("without zeros", 0), ("without zeros", 0.02)]
)
def test_auto_leaves_true_sums(tmp_path, kind, baseline):
    values, truth = tissue(1, baseline)
    dataset = msifs.open(write(tmp_path / "a.imzML", values, kind), baseline="auto")
    sums = dataset.ion_images([*PEAKS, 570, 655], da=0.48).reshape(8, -1).astype(float)
    assert_allclose(sums[:5].mean(axis=1), truth[:, :5].mean(axis=0), 0.02)
    assert sums[5, 40] == pytest.approx(truth[40, 5], rel=0.02) and np.abs(sums[6:].mean(axis=1)).max() < 12
    assert_allclose(dataset.peaks()["mz"][:5], PEAKS[:5], atol=0.03)
    assert_array_equal(oracles.array(dataset.store, "images/tic/s0")[:].ravel(), values.sum(axis=1))


@pytest.mark.parametrize("kind", ["shared", "without zeros"])
@pytest.mark.parametrize(
    "options",
    [
        {"baseline": "auto"},
        {"smooth": 4},
        {"baseline": "snip", "smooth": 3},
        {"baseline": "auto", "smooth": 3, "warp": True},
    ],
    ids=str,
)
def test_every_view_and_route_has_the_same_bits(tmp_path, monkeypatch, kind, options):
    for name, value in ("CHEAP_VALUES", 0), ("_MEMORY_SHARE", 0), ("_SAMPLE_SPECTRA", 20), ("BLOCK_POINTS", 30_000):
        monkeypatch.setattr(f"msifs.engine.reading.source.{name}", value)
    values = tissue(2, 1 if kind == "shared" else 0.004)[0]
    (targets := tmp_path / "list.csv").write_text("mz,Da\n500.1,0.3\n547.1,0.4\n633.3,0.4\n")
    path, found = write(tmp_path / "data/a.imzML", values, kind), []
    for index in "never", "always":
        with (
            msifs.open(path, index=index, **options) as dataset,
            msifs.open(path, targets=targets, index=index, **options) as listed,
        ):
            for _ in range(2):
                found.append(
                    [dataset.ion_image(mz, da=da).ravel() for mz, da in ((500.1, 0.3), (547.1, 0.4), (633.3, 0.4))]
                )
                oracles.eventually(lambda: dataset._engine.status()["index"] in ("off", "ready"))  # noqa: B023
            found.append(listed.to_anndata().X.T)
    with msifs.open(path, **options) as dataset, msifs.open(path, targets=targets, **options) as listed:
        copy = listed.materialize(tmp_path / "copy.zarr")
        found.append(oracles.array(copy, "images/peaks/s0")[:].reshape(3, -1))
        assert_array_equal(oracles.array(copy, "images/tic/s0")[:].ravel(), values.sum(axis=1))
        assert_array_equal(oracles.array(copy, "arrays/mean_spectrum"), dataset.mean_spectrum())
        assert_array_equal(
            oracles.array(copy, "images/ions/s0")[900], oracles.array(dataset.store, "images/ions/s0")[900]
        )
        with ImzMLParser(str(dataset.export(tmp_path / "out.imzML"))) as parser:
            assert_array_equal(parser.getspectrum(12), dataset.spectrum(1, 1))
        mz, intensity = dataset.spectrum(1, 1)
    assert_array_equal(found, [found[0]] * len(found))
    assert found[0][1][12] == np.float32(sum(intensity[np.abs(mz - 547.1) <= 0.4].tolist()))


def test_a_baseline_is_named_unless_it_is_small_or_gone(tmp_path, mount):
    high, low = (write(tmp_path / f"{each}.imzML", tissue(0, each)[0][:20]) for each in (3, 0.05))
    point = mount(high)
    assert "--baseline auto subtracts it" in mount.printed
    assert not msifs.open(low).metadata["warnings"] and not msifs.open(high, baseline="auto").metadata["warnings"]
    run("unmount", point)
    point, dataset = mount(high, "--baseline", "auto", "--smooth", 3), msifs.open(high, baseline="auto", smooth=3)
    assert_array_equal(tifffile.imread(point / "query/547.1.tif"), dataset.ion_image(547.1))
    flags = "--smooth 3 --baseline auto"
    assert anndata.read_h5ad(dataset.export(tmp_path / "a.h5ad")).uns["msifs"]["options"] == flags
    assert (
        json.loads(parquet.read_schema(dataset.export(tmp_path / "a.parquet")).metadata[b"msifs"])["options"] == flags
    )
    assert all(flags.encode() in dataset.export(tmp_path / name).read_bytes() for name in ("a.ome.tif", "a.imzML"))
    dataset.save_report(tmp_path / "a.html")
    assert "A spectrum with its baseline" in (tmp_path / "a.html").read_text("utf-8")


def test_what_is_refused(tmp_path):
    centroids = imzml.write(tmp_path / "a.imzML", ions.centroids())
    for options, cause in [
        ({"baseline": "auto"}, "a.imzML: --baseline is for profiles.*centroids"),
        ({"smooth": 3}, "--smooth is for profiles"),
        ({"smooth": 1}, "fits a cubic"),
        ({"baseline": "auto", "baseline_width": 9}, "only with --baseline snip"),
    ]:
        with pytest.raises(msifs.OptionError, match=cause):
            msifs.open(centroids, **options)


@pytest.mark.parametrize("name", ["fiedler", "peptides"])
def test_real_spectra_against_maldiquant(tmp_path, data, name):
    with np.load(data / f"profile/{name}/spectra.npz") as archive:
        real = dict(archive)
    path = write(tmp_path / "a.imzML", real["intensity"].astype(float), mz=real["mz"])
    with caught() as texts:
        peaks, theirs = msifs.open(path).peaks(), pd.read_csv(data / f"profile/{name}/maldiquant_peaks.csv")
    mz = theirs["mz"].to_numpy()[:, None]
    held = ((peaks["mz_low"].to_numpy() <= mz) & (mz <= peaks["mz_high"].to_numpy())).any(axis=1)
    assert held[theirs["snr"] > 10].mean() >= 0.95 and held[theirs["snr"] > 5].mean() >= 0.85
    assert any("--baseline" in text for text in texts)
    if name == "fiedler":
        assert_array_equal(msifs.open(path, baseline="snip").spectrum(0, 0)[1], real["first_without_baseline"])
        assert all(np.abs(peaks["mz"] - each).min() < 1.5 for each in (1537.4, 2672.5, 4071.4))
