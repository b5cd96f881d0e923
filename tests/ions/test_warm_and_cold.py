"""What is served never depends on what the cache holds."""

import numpy as np
import pytest
import zarr

import msifs
from tests.ions.ways import MASSES, PC_MZ
from tests.release.records import flat
from tests.writers import imzml, ions

PLACES = [(x, y) for y in range(8) for x in range(9)]
CHOICES = {
    "normalize": ["tic", "rms", "median"],
    "normalize_to": [PC_MZ, MASSES[2]],
    "threshold": [20, 2500],
    "dtype": ["float64"],
    "align": [True],
    "warp": [True],
    "lock_mass": [MASSES[0]],
    "treat_as": ["profile"],
    "mobility": [(0.7, 1.1)],
    "bins": [40, 90],
    "axis": ["constant"],
    "method": ["conservative"],
    "mz_range": [(400, 800)],
    "min_frequency": [0.5],
    "snr": [200],
    "peaks": [3, "all"],
    "ppm": [2, 30],
    "snap": [True],
    "targets": ["mz\n760.5851\n522.3554\n", "mz,ppm\n760.5851,1\n", "mz,Da\n500,100\n"],
    "repeats": ["mean"],
    "index": ["always"],
}


def everything(path, options, cache, monkeypatch):
    monkeypatch.setenv("MSIFS_CACHE_DIR", str(cache))
    with msifs.open(path, **{"bins": 60} | options) as dataset:
        root = zarr.open_group(dataset.store, mode="r", use_consolidated=False)
        paths = "images/peaks/s0", "images/tic/s0", "arrays/mean_spectrum", "arrays/mobility_heatmap"
        found = {name: root[name][:] for name in paths if name in root}
        found |= {"peaks": dataset.peaks(), "typed": dataset.ion_image(PC_MZ), "max": dataset.max_spectrum()}
        found["bright"] = str(root["images/ions"].attrs["ome"]["omero"]["channels"][0]["window"])
    return flat(found)


@pytest.mark.filterwarnings("ignore::msifs.MsifsWarning")
@pytest.mark.parametrize("seed", range(4))
def test_warm_equals_cold(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr("msifs.engine.reading.source._SAMPLE_SPECTRA", 30)
    if seed % 2:
        monkeypatch.setattr("msifs.engine.reading.source.CHEAP_VALUES", 0)
    heights = ions.HEIGHTS * rng.integers(1, 4, (len(PLACES), 8))
    heights[25:, 2] = 0
    spectra = ions.centroids(MASSES, heights, shift=np.linspace(-6, 6, len(PLACES)), noise=20, places=PLACES)
    for each in spectra:
        each.mobility = 0.6 + each.mz / 1000
    path, options = imzml.write(tmp_path / "a.imzML", spectra + spectra[:3]), {}
    # One option changes at a time, as that is what a key may have missed. Each is changed for some seed.
    for step, name in enumerate([None, *rng.permutation(list(CHOICES)[seed // 2 :: 2])]):
        options = {key: value for key, value in options.items() if rng.random() < 0.7} if step % 4 == 3 else options
        if name:
            options[name] = CHOICES[name][rng.integers(len(CHOICES[name]))]
            options.pop({"normalize": "normalize_to", "normalize_to": "normalize"}.get(name), None)
        if name == "targets":
            (tmp_path / "list.csv").write_text(options[name])
            options[name] = tmp_path / "list.csv"
        warm, cold = (everything(path, options, tmp_path / each, monkeypatch) for each in ("warm", f"cold-{step}"))
        assert warm == cold, options


def test_peaks_do_not_leak_between_normalizations(tmp_path, monkeypatch):
    heights = np.tile(ions.HEIGHTS, (len(PLACES), 1))
    heights[25:, 2] = 0
    path = imzml.write(tmp_path / "a.imzML", ions.centroids(MASSES, heights, places=PLACES))
    cold = everything(path, {"min_frequency": 0.5}, tmp_path / "cold", monkeypatch)
    with pytest.warns(msifs.MsifsWarning):
        everything(path, {"min_frequency": 0.5, "normalize_to": MASSES[2]}, tmp_path / "warm", monkeypatch)
    assert everything(path, {"min_frequency": 0.5}, tmp_path / "warm", monkeypatch) == cold
