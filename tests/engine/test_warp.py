"""An error that changes along m/z, against the planted one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import msifs
from tests import oracles
from tests.writers import imzml, ions

PLACES = [(x, y) for y in range(24) for x in range(30)]
ANCHORS = np.linspace(310, 990, 40) + np.random.default_rng(0).uniform(-4, 4, 40)
PROBES = np.array([350.123, 561.456, 700.789, 940.321])  # in too few pixels to be anchors
PROBED = np.arange(len(PLACES)) % 13 == 0


def error(mz, x, y, bend):
    """In ppm."""
    along, u, v = (mz - 650) / 340, x / 15 - 1, y / 12 - 1
    return 6 * u + 5 * np.sin(3 * v) + bend * (along * (9 * v + 4) + (1.5 * along**2 - 0.5) * (7 * u * v + 3 * u - 3))


def write(path, anchors=ANCHORS, share=0.4, wrong=0.1, bend=1.0, jumps=0.0, seed=0):
    rng, spectra = np.random.default_rng(seed), []
    for (x, y), is_probed in zip(PLACES, PROBED, strict=True):
        mz = anchors[rng.random(len(anchors)) < share]
        off = np.where(rng.random(len(mz)) < wrong, rng.uniform(-40, 40, len(mz)), rng.normal(0, 3, len(mz)))
        mz, off = np.r_[mz, PROBES[: 4 * is_probed]], np.r_[off, np.zeros(4 * is_probed)]
        mz = np.sort(
            np.r_[mz * (1 + 1e-6 * (off + error(mz, x, y, bend) + rng.normal(0, jumps))), rng.uniform(300, 1000, 20)]
        )
        heights = np.where(np.abs(mz[:, None] - np.r_[anchors, PROBES]).min(axis=1) < 0.1, 1000.0, 10)
        spectra.append(imzml.Spectrum(x + 1, y + 1, mz, heights * rng.uniform(0.7, 1.3, len(mz))))
    return imzml.write(path, spectra)


def left(dataset):
    """`[pixel, probe]`, in ppm."""
    spectra = [dataset.spectrum(x, y)[0] for x, y in np.array(PLACES)[PROBED].tolist()]
    return np.array([(mz[np.abs(mz[:, None] - PROBES).argmin(axis=0)] / PROBES - 1) * 1e6 for mz in spectra])


@pytest.mark.parametrize("seed", range(2))
def test_little_is_left_on_peaks_that_were_no_anchors(tmp_path, seed):
    path = write(tmp_path / "a.imzML", seed=seed)
    warped, locked = msifs.open(path, warp=True), msifs.open(path, warp=True, lock_mass=ANCHORS.tolist())
    assert left(msifs.open(path, align=True)).std(axis=0).mean() > 3
    assert left(warped).std(axis=0).max() < 1.5 and np.sqrt(np.mean(left(locked) ** 2)) < 1.5
    assert "by a curve along m/z" in oracles.said(warped)
    if not seed:
        locked.save_report(tmp_path / "a.html")
        assert "before and after the correction" in (tmp_path / "a.html").read_text("utf-8")


@pytest.mark.parametrize("count, bend, jumps", [(3, 0, 0), (40, 0, 8), (4, 1, 0)])
def test_it_never_does_worse_than_a_shift(tmp_path, count, bend, jumps):
    path = write(tmp_path / "a.imzML", ANCHORS[:: 39 // (count - 1)], 1 if count < 9 else 0.4, 0, bend, jumps)
    warped, shifted = msifs.open(path, warp=True), msifs.open(path, align=True)
    assert left(warped).std(axis=0).mean() < 1.05 * left(shifted).std(axis=0).mean()
    assert bend or f"by a shift of the whole spectrum, as {count} anchors show no more" in oracles.said(warped)


def test_lock_masses_that_disagree_are_both_met_and_a_wrong_one_is_left_out(tmp_path):
    ppm = np.interp(ions.SPECIES, ions.SPECIES[[0, -1]], [-8, 14])
    path = imzml.write(
        tmp_path / "a.imzML", ions.centroids(ions.SPECIES * (1 + 1e-6 * ppm), jitter=0.5, shift=ions.ramp(6))
    )
    assert "--warp follows them" in oracles.said(msifs.open(path, lock_mass=ions.SPECIES[[0, -1]]))
    wrong = ions.SPECIES[3] * (1 + 3e-5)
    for masses in ions.SPECIES[[0, -1]], [*ions.SPECIES[[0, 1, 4, 6, 7]], wrong]:
        dataset = msifs.open(path, lock_mass=masses, warp=True)
        assert_allclose(dataset.peaks()["mz"], ions.SPECIES, 5e-7)
        assert_allclose(dataset.ion_images(ions.SPECIES, 3).mean(axis=(1, 2)), ions.HEIGHTS)
    assert f"{wrong:.10g} reads" in dataset.metadata["warnings"][0]


def test_events_are_warped_as_their_sums_are(tmp_path):
    ions.tdf(tmp_path / "a.d", [(mz, 25, 300) for mz in ions.SPECIES[:5]], shift=ions.ramp(40))
    dataset = msifs.open(tmp_path / "a.d", warp=True)
    events = dataset.points(pixels=[(2, 6)])
    assert np.unique(events["mz"]).tolist() == dataset.spectrum(2, 6)[0].tolist()
    assert np.ptp(dataset.to_anndata().obs["mz_shift_ppm"]) == pytest.approx(40, abs=3)


def test_of_three_lock_masses_off_a_line_none_is_blamed(tmp_path):
    ppm = np.interp(ions.SPECIES, ions.SPECIES[[0, -1]], [-2, 18])
    path = imzml.write(tmp_path / "a.imzML", ions.centroids(ions.SPECIES * (1 + 1e-6 * ppm), jitter=0.5))
    dataset = msifs.open(path, lock_mass=ions.SPECIES[[0, 3, 7]] * [1, 1 + 12e-6, 1], warp=True)
    assert_allclose(dataset.peaks()["mz"], ions.SPECIES, 6e-6)
    assert "which a fourth would show" in dataset.metadata["warnings"][0]


def test_wide_peaks_in_noise_are_met_as_closely_as_their_centres_are_known(tmp_path):
    rng, axis, true = np.random.default_rng(0), np.linspace(1000, 1200, 4001), np.linspace(1020, 1180, 9) + 0.013
    spectra = [
        imzml.Spectrum(x + 1, y + 1, axis, 5 * ions.bells(axis, centres, 0.15) + rng.normal(0, 2, len(axis)))
        for x, y in ions.PLACES[:33]
        for centres in [true * (1 + 1e-6 * (4 * x + (true - 1020) / 5))]
    ]
    path = imzml.write(tmp_path / "a.imzML", spectra, shared=True, content=imzml.PROFILE)
    dataset = msifs.open(path, lock_mass=true[[0, -1]], warp=True)
    assert_allclose(dataset.peaks().nlargest(9, "mean")["mz"].sort_values(), true, 3e-6)
    assert "9 anchors" in oracles.said(dataset)
