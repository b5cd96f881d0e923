import numpy as np
import pytest

import msifs
from msifs.app import tissue as planted
from tests.writers import imzml


def test_planted_peaks_are_found_once_each_with_their_images(tissue):
    images = planted.planted()
    data = msifs.open(tissue, bins=10, table="peaks").to_spatialdata()
    found, inside = data["spectra"].var["mz"].to_numpy(), planted.structures() >= 0
    box = np.ix_(inside.any(axis=1), inside.any(axis=0))
    assert len(found) == len(images)
    for mz, image in images.items():
        (channel,) = np.flatnonzero(np.abs(found / mz - 1) < 4e-6)
        assert found[channel] == pytest.approx(mz, rel=1e-6)
        assert (data["peaks"][channel].to_numpy() == image[box]).mean() > 0.995  # a noise peak may fall in the window
        np.testing.assert_array_equal(data["spectra"].X[:, channel], data["peaks"][channel].to_numpy()[inside[box]])
    strongest = msifs.open(tissue, bins=10, peaks=len(images)).to_spatialdata()["peaks"].c.astype(float)
    np.testing.assert_allclose(strongest, sorted(images), 1e-6)


@pytest.mark.parametrize("shared", [True, False])
def test_noisy_profile_peaks_are_found_once_each(tmp_path, shared):
    rng, centres, spectra = np.random.default_rng(0), np.array([310.3, 311.3, 402.77, 455.1]), []
    for x in range(30):
        mz = np.arange(300, 500, 0.01) + (0 if shared else rng.uniform(0, 0.01))
        shape = np.exp(-0.5 * ((mz[:, None] - centres) / 0.05) ** 2) @ [900, 200, 500, 60]
        spectra.append(imzml.Spectrum(x, 0, mz, rng.poisson(shape + 1e5 / mz)))
    dataset = msifs.open(imzml.write(tmp_path / "a.imzML", spectra, shared=shared, content=imzml.PROFILE), peaks=4)
    np.testing.assert_allclose(dataset.to_spatialdata()["peaks"].c.astype(float), centres, atol=0.01)
    assert 2 < dataset.metadata["ppm"] * 1e-6 * np.median(centres) / 0.05 < 3.5  # in sigmas: the whole peak


def test_a_dataset_without_signal_has_no_peaks(tmp_path):
    path = imzml.write(tmp_path / "a.imzML", [imzml.Spectrum(x, 0, [100.0 + x], [0.0]) for x in range(2)])
    dataset = msifs.open(path, bins=4)
    assert sorted(dataset.to_spatialdata().images) == ["ions", "tic"]
    import spatialdata

    assert spatialdata.read_zarr(dataset.materialize(tmp_path / "out.zarr"))["spectra"].X.nnz == 0
