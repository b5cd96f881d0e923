"""Unlike spectra are never added by default, in any reader."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

import msifs
from tests import oracles
from tests.conftest import run
from tests.writers import imzml, samples, timstof
from tests.writers.imzml import Spectrum, cv

PLACES = [(x, y) for y in range(2) for x in range(3)]


def window(tag, mz, width=None):
    offsets = "" if width is None else cv("MS:1000828", "", width) + cv("MS:1000829", "", width)
    return f"<{tag}><isolationWindow>{cv('MS:1000827', '', mz)}{offsets}</isolationWindow></{tag}>"


def msms(*precursors, product=None, width=None):
    terms = cv("MS:1000511", "", 1 + len(precursors)) + "".join(window("precursor", mz, width) for mz in precursors)
    return terms + (window("product", product) if product else "")


def scan(low, high):
    return f"<scanWindow>{cv('MS:1000501', '', low)}{cv('MS:1000500', '', high)}</scanWindow>"


# The terms of a first and a second kind, the options that select the second, and its column in obs.
PAIRS = {
    "polarity": (cv("MS:1000129"), cv("MS:1000130"), {"polarity": "positive"}, ("polarity", "positive")),
    "precursor": (msms(760.59), msms(734.57), {"precursor": 734.57}, ("precursor_mz", 734.57)),
    "overlapping": (msms(760.5, width=1), msms(760.9, width=1), {"precursor": 760.9}, ("precursor_mz", 760.9)),
    "MS3": (msms(760.59, 577.5), msms(786.6, 577.5), {"precursor": 786.6}, ("first_precursor_mz", 786.6)),
    "product": (msms(760.6, product=184.1), msms(760.6, product=104.1), {"product": 104.1}, ("product_mz", 104.1)),
    "scan range": (scan(100, 300), scan(150, 900), {"scan_range": "150-900"}, ("scan_high", 900)),
    "type": (imzml.CENTROID, imzml.PROFILE, {"spectra": "profile"}, ("spectrum_type", "profile")),
}


def opened(folder, spectra, /, **options):
    return msifs.open(imzml.write(folder / "a.imzML", spectra), **options)


def image(dataset):
    return dataset.ion_image(184.1, da=0.2).tolist()


@pytest.mark.parametrize("trait", PAIRS)
def test_a_pixel_with_two_kinds_serves_the_first_and_names_the_other(tmp_path, trait):
    first, second, options, _ = PAIRS[trait]
    spectra = []
    for x, y in PLACES:
        pair = [Spectrum(x, y, [184.1], [100], terms=first), Spectrum(x, y, [184.1], [7], terms=second)]
        spectra += pair[1:] if (x, y) == (2, 1) else pair[:: 1 - 2 * (x == 1)]
    dataset = opened(tmp_path, spectra)
    assert image(dataset) == [[100, 100, 100], [100, 100, 0]] and not dataset.measured[1, 2]
    ((name, value),) = options.items()
    assert f"--{name.replace('_', '-')} {value}" in " ".join(dataset.metadata["warnings"])
    assert image(opened(tmp_path, spectra, **options)) == [[7] * 3] * 2
    if trait not in ("polarity", "type"):
        adding = "scan_range" if name == "scan_range" else "precursor"
        assert image(opened(tmp_path, spectra, **{adding: "all"})) == [[107, 107, 107], [107, 107, 7]]


@pytest.mark.parametrize("trait", PAIRS)
def test_kinds_that_alternate_are_told_apart(tmp_path, trait):
    *terms, options, (column, value) = PAIRS[trait]
    spectra = [Spectrum(x, y, [184.1], [[100, 7][x % 2]], terms=terms[x % 2]) for x, y in PLACES]
    dataset = opened(tmp_path, spectra)
    assert image(dataset) == [[100, 7, 100]] * 2 and "cannot be compared" in oracles.said(dataset)
    assert (dataset.to_anndata().obs[column] == value).tolist() == [False, True, False] * 2
    assert image(opened(tmp_path, spectra, **options)) == [[7], [7]]


def test_what_only_wavers_is_one_kind(tmp_path):
    wavering = [Spectrum(x, 0, [184.1], [5], terms=msms(760.59 + x * 1e-3)) for x in range(9)]
    observed = [Spectrum(x, 0, [184.1], [5], terms=scan(100 + x, 900 - 3 * x)) for x in range(20)]
    for spectra in (wavering, observed):
        assert "different" not in oracles.said(opened(tmp_path, spectra))


TRANSITIONS = ((760.6, 184.1, 100), (734.6, 184.1, 20), (734.6, 104.1, 5), (703.6, 184.1, 3))


@pytest.fixture(params=["product", "SRM"])
def monitored(tmp_path, request):
    def terms(precursor, product):
        return msms(precursor, product=product) if request.param == "product" else msms(precursor) + cv("MS:1000583")

    spectra = [
        Spectrum(x, y, [product], [value * (1 + x)], terms=terms(precursor, product))
        for x, y in PLACES
        for precursor, product, value in TRANSITIONS
    ]
    return imzml.write(tmp_path / "in/a.imzML", spectra)


def test_each_transition_is_a_channel(monitored, mount, tmp_path):
    import spatialdata

    expected = np.multiply.outer([100, 20, 5, 3], [[1, 2, 3]] * 2)
    for store in (mount(monitored), msifs.open(monitored).materialize(tmp_path / "copy.zarr")):
        peaks = spatialdata.read_zarr(store)["peaks"]
        np.testing.assert_array_equal(peaks, expected)
        assert peaks.c.values[2] == "734.6 > 104.1"


def test_transitions_in_tables(monitored, tmp_path):
    table = msifs.open(monitored, normalize="tic").to_anndata()
    np.testing.assert_allclose(table.X, [np.array([5, 100, 20, 3]) / 128] * 6, 1e-6)
    assert table.var["precursor_mz"].tolist() == [734.6, 760.6, 734.6, 703.6]
    msifs.open(monitored).save_peaks(tmp_path / "peaks.csv")
    assert msifs.open(monitored, targets=tmp_path / "peaks.csv").to_anndata().X[0].tolist() == [5, 100, 20, 3]
    for suffix in (".imzML", ".ibd"):
        monitored.with_name(f"b{suffix}").write_bytes(monitored.with_suffix(suffix).read_bytes())
    assert msifs.open_study(monitored.parent).to_anndata().X[[0, 6]].tolist() == [[5, 100, 20, 3]] * 2


@pytest.mark.parametrize("table", ["Pasef", "Prm"])
def test_the_precursors_of_one_tdf_frame(tmp_path, table):
    with timstof.Run(tmp_path / "a.d", "tdf") as written:
        for x, y in PLACES:
            windows = [(0, 30, 760.59, 1.0), (30, 60, 734.57, 1.0)]
            written.add_tdf(x, y, [10, 40], [5000, 5000], [100, 7 + x], windows=windows)
    if table == "Prm":
        script = "ALTER TABLE PasefFrameMsMsInfo RENAME TO PrmFrameMsMsInfo; UPDATE Frames SET MsMsType = 10"
        timstof.sql(written.database, script)
    dataset = msifs.open(written.folder)
    assert dataset.spectrum(2, 1)[1] == 100 and dataset.points().intensity.sum() == 600 + 48
    assert dataset.points(pixels=[(2, 1)]).isolation_low.tolist() == [760.09, 734.07]
    choices = re.findall(r"--precursor [\w.]+", " ".join(dataset.metadata["warnings"]))
    values = [msifs.open(written.folder, precursor=shlex.split(each)[1]).spectrum(2, 1)[1].item() for each in choices]
    assert values == [100, 9, 109]


def test_the_precursors_of_tsf_frames(tmp_path):
    with timstof.Run(tmp_path / "a.d", "tsf") as written:
        for precursor, value in ((760.59, 100), (734.57, 7)):
            written.add_tsf(1, 1, [5000.0], [value], precursor=precursor)
    assert [msifs.open(tmp_path, precursor=each).spectrum(0, 0)[1] for each in (None, 734.57, "all")] == [100, 7, 107]


REPEATS = {"add": [[1010, 30]], "mean": [[505, 30]], "first": [[10, 30]], "last": [[1000, 30]]}
REPEATS["planes"] = [[[10, 30]], [[1000, 0]]]


@pytest.mark.parametrize("index", ["never", "always"])
@pytest.mark.parametrize("form", ["processed", "continuous", "tdf"])
def test_repeats(tmp_path, form, index):
    mz, measured = float(timstof.index_to_mz(5000)), [(0, 10), (1, 30), (0, 1000)]
    if form == "tdf":
        with timstof.Run(path := tmp_path / "a.d", "tdf") as written:
            for x, value in measured:
                written.add_tdf(x, 0, [3], [5000], [value])
    else:
        spectra = [Spectrum(x, 0, [mz], [value]) for x, value in measured]
        path = imzml.write(tmp_path / "a.imzML", spectra, shared=form == "continuous")
    for repeats, expected in REPEATS.items():
        for _ in range(2):  # the second finds the first one's index
            with msifs.open(path, repeats=repeats, index=index, bins=4) as dataset:
                assert dataset.mean_spectrum().sum() == np.sum(expected) / np.count_nonzero(expected)
                assert dataset.ion_image(mz, 5).tolist() == expected
                assert oracles.array(dataset.store, "images/tic/s0")[0].tolist() == expected
                assert ("--repeats" in oracles.said(dataset)) == (repeats == "add")
    assert msifs.open(path, repeats="planes", section=1).ion_image(mz, 5).tolist() == [[1000]]


@pytest.mark.parametrize("shared", [True, False])
def test_channel_zero_counts(tmp_path, shared):
    spectra = [Spectrum(x, y, [0, 1, 2], [500, 60, 40]) for y in range(4) for x in range(3)]
    dataset = msifs.open(imzml.write(tmp_path / "a.imzML", spectra, shared=shared))
    oracles.assert_spectra(dataset, {(each.x, each.y): (each.mz, each.intensity) for each in spectra})
    assert oracles.array(dataset.store, "images/ions/s0")[:, 0, 0].tolist() == [500, 60, 40]
    assert dataset.ion_image(0)[0, 0] == 500 and dataset.to_anndata().X[0].tolist() == [500, 60, 40]


def test_spectra_of_light_are_left_out(tmp_path):
    light = Spectrum(0, 0, [184.1], [9], terms=cv("MS:1000806", "absorption spectrum"))
    assert image(opened(tmp_path, [light, Spectrum(0, 0, [184.1], [1])])) == [[1]]


def test_text_stays_text_in_every_csv(tmp_path):
    source = samples.slide(tmp_path / "in", areas=dict(zip(["=1+1", "-x"], samples.AREAS.values(), strict=True)))
    (tmp_path / "list.csv").write_text("name,mz\n@cmd,400\n+b,500\n")
    run("info", source, "--csv", tmp_path / "obs.csv")
    assert set(pd.read_csv(tmp_path / "obs.csv").region_name) == {"'=1+1", "'-x"}
    msifs.open(source, targets=tmp_path / "list.csv").save_peaks(tmp_path / "peaks.csv")
    assert pd.read_csv(tmp_path / "peaks.csv").name.tolist() == ["'@cmd", "'+b"]
    assert msifs.open(source, targets=tmp_path / "peaks.csv").peaks().name.tolist() == ["@cmd", "+b"]
