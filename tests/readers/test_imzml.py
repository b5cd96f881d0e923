"""imzML as exporters really write it, one quirk at a time."""

import os
import re
from dataclasses import replace

import numpy as np
import pytest

import msifs
from msifs.ions.catalogue import NO_PEAKS
from tests import oracles
from tests.conftest import run
from tests.writers import imzml, samples
from tests.writers.imzml import Spectrum, cv

F32, F64 = cv("MS:1000521", "32-bit float"), cv("MS:1000523", "64-bit float")
UUID = imzml.UUID.hex()


def swap(old, new):
    def edit(text):
        assert old in text
        return text.replace(old, new)

    return {"edit": edit}


def pattern(old, new):
    def edit(text):
        text, count = re.subn(old, new, text, flags=re.S)
        assert count
        return text

    return {"edit": edit}


HARMLESS = {
    "inline terms": {"grouped": False},
    "latin-1": {"encoding": "iso-8859-1"},
    "byte-order mark": {"encoding": "utf-8-sig"},
    "utf-16": {"encoding": "utf-16"},
    "crlf": swap("\n", "\r\n"),
    "one line": swap("\n", ""),
    "no namespace or version": swap(' xmlns="http://psi.hupo.org/ms/mzml" version="1.1"', ""),
    "prefixed": pattern(r"<(/?)(?=[a-z])", r"<\1m:"),
    "other group ids": swap('Array"', '_17"'),
    "intensity first": pattern(
        r"(<binaryDataArray .*?</binaryDataArray>\n)(<binaryDataArray .*?</binaryDataArray>\n)", r"\2\1"
    ),
    "misspelt names": pattern(r'name="(position|external|m/z)[^"]*"', 'name="meanndering"'),
    "unknown term": swap("<scan>", "<scan>" + cv("MS:9999999", "new")),
    "empty group": {
        "groups": '<referenceableParamGroup id="e"/>',
        **swap("<scan>", '<scan><referenceableParamGroupRef ref="e"/>'),
    },
    "no external data term": swap(cv("IMS:1000101", "external data", "true"), ""),
    "uuid in braces": swap(UUID, "{" + "-".join([UUID[:8], UUID[8:12], UUID[12:]]).upper() + "}"),
    "no checksum": pattern(r"<cvParam[^>]*IMS:1000091[^>]*>", ""),
    "wrongly continuous": {"content": imzml.CENTROID + cv("IMS:1000030", "continuous")},
    "scan direction": {"settings": imzml.PITCH + cv("IMS:1000400", "bottom up") + cv("IMS:1000410", "meandering")},
    "wrong pixel counts": {"settings": imzml.PITCH + cv("IMS:1000042", "", 2) + cv("IMS:1000043", "", 900)},
    "wrong stated tic": swap("<scanList", cv("MS:1000285", "total ion current", 1) + "<scanList"),
    "one z": swap("</scan>", cv("IMS:1000052", "position z", 0) + "</scan>"),
    "zlib intensities": {"compressed": ["intensity"]},
    "obsolete int32": {"types": {"intensity": "<i4"}, **swap("MS:1000519", "IMS:1000141")},
    "obsolete int64": {"types": {"intensity": "<i8"}, **swap("MS:1000522", "IMS:1000142")},
    **{kind: {"types": {"intensity": kind}} for kind in imzml.TYPES},
}
REMARKED = {
    "UUID differs": swap(UUID, "f" * 32),
    "UUID is missing": pattern(r"<cvParam[^>]*IMS:1000080[^>]*>", ""),
    "named '32-bit float'": swap(F32, cv("MS:1000523", "32-bit float")),
    "named '64-bit float'": swap(F64, cv("MS:1000521", "64-bit float")),
    "named 'positive scan'": swap("<scanList", cv("MS:1000128", "positive scan") + "<scanList"),
    "float32 and float64": swap(F32, F32 + F64),
    "no number type": swap(F64, ""),
    "exponent": pattern(r'(name="external offset" value="\d+)', r"\g<1>0e-1"),
    "scanSettings blocks disagree": swap(
        "</scanSettingsList>", f'<scanSettings id="t">{cv("IMS:1000046", "", 5)}</scanSettings></scanSettingsList>'
    ),
    "read as ISO-8859-1": {"encoding": "iso-8859-1", **swap("iso-8859-1", "utf-8")},
}
REFUSED = {
    "use MS-Numpress linear": swap(cv("MS:1000576", "no compression"), cv("MS:1002312", "MS-Numpress linear")),
    "bytes per value do not settle": swap(F32, ""),
    "spectrum 1: its m/z array has no usable offset": swap('offset" value="16"', 'offset" value="NA"'),
    "does not fit float64": swap(F32, F64),
    "no whole number as its x position": pattern(r"<cvParam[^>]*IMS:1000050[^>]*>", ""),
    "ends early": {"edit": lambda text: text[:-200]},
    "lists no spectra": pattern(r"<spectrum .*</spectrum>", ""),
    "XML entities": swap("<mzML", '<!DOCTYPE a [<!ENTITY a "aaaaaaaa"><!ENTITY b "&a;&a;&a;">]><mzML'),
    "nested deeper": swap("<run", "<a>" * 100_000 + "<run"),
    "above the limit of 100,000,000": swap('x" value="3"', 'x" value="3000000000000"'),
    "above the limit of 500,000,000 pixels": pattern(r'(x" value="3|y" value="7)"', r'\g<1>000000"'),
    "limit of 20,000,000 points": swap('length" value="40"', 'length" value="4000000000"'),
}


@pytest.mark.parametrize("how", HARMLESS.values(), ids=HARMLESS)
def test_a_harmless_quirk_changes_nothing(tmp_path, how):
    path, truth = samples.processed(tmp_path, **how)
    with msifs.open(path, bins=10) as dataset:
        oracles.assert_spectra(dataset, truth)
        assert (dataset.shape, dataset.metadata["pixel_size_um"]) == ((10, 3, 5), [20, 30])
        assert dataset.metadata["warnings"] == [NO_PEAKS]  # the spectra are random


@pytest.mark.parametrize("remark", REMARKED)
def test_a_doubtful_quirk_is_read_and_reported(tmp_path, remark):
    path, truth = samples.processed(tmp_path, **REMARKED[remark])
    with msifs.open(path, bins=10) as dataset:
        oracles.assert_spectra(dataset, truth)
        assert remark in oracles.said(dataset)
        assert (dataset.metadata["spectrum_type"], dataset.metadata["pixel_size_um"]) == ("centroid", [20, 30])


@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_known_is_refused(tmp_path, cause):
    path, _ = samples.processed(tmp_path, **REFUSED[cause])
    with pytest.raises(msifs.SourceError, match=f"run.imzML.*{cause}"):
        msifs.open(path)


def test_the_pair_is_matched_in_any_case_and_never_with_a_temporary_file(tmp_path):
    path, truth = samples.processed(tmp_path)
    path = path.rename(tmp_path / "run.IMZML")
    (tmp_path / "run.ibd").rename(tmp_path / "run.ibdtmp")
    with pytest.raises(msifs.SourceError, match=f"expected {tmp_path}/run.ibd"):
        msifs.open(path)
    (tmp_path / "run.ibdtmp").rename(tmp_path / "run.IBD")
    oracles.assert_spectra(msifs.open(tmp_path / "run.IBD"), truth)
    (tmp_path / "RUN.ibd").write_bytes(b"another run's")
    (tmp_path / "run.IBD").rename(tmp_path / "run.ibd")
    oracles.assert_spectra(msifs.open(path), truth)


def test_a_stated_location_is_followed_only_within_the_folder(tmp_path):
    path, truth = samples.processed(tmp_path / "a", content=cv("IMS:1000070", "external binary uri", "../other.ibd"))
    outside = path.with_suffix(".ibd").rename(tmp_path / "other.ibd")
    (tmp_path / "a/other.ibd").symlink_to(outside)
    with pytest.raises(msifs.SourceError, match="binary file is missing"):
        msifs.open(path)
    outside.replace(tmp_path / "a/other.ibd")
    oracles.assert_spectra(msifs.open(path), truth)


def test_offsets_that_overflowed_32_bits_are_repaired_past_4_gib(tmp_path):
    starts = [16, 2**31 + 8, 2**32 + 800, 2**32 + 2**31 + 64]
    spectra = [Spectrum(x, 1, np.array([100.0 + x]), np.array([x + 1.0])) for x in range(4)]
    for spectrum, start in zip(spectra, starts, strict=True):
        signed = (start + 2**31) % 2**32 - 2**31
        spectrum.places = {"mz": (signed, 1, 8), "intensity": (signed + 8, 1, 4)}
    path = imzml.write(tmp_path / "a.imzML", spectra)
    with open(tmp_path / "a.ibd", "r+b") as file:
        for spectrum, start in zip(spectra, starts, strict=True):
            os.pwrite(file.fileno(), spectrum.mz.tobytes() + spectrum.intensity.astype("f4").tobytes(), start)
    oracles.assert_spectra(msifs.open(path), {(each.x, 0): (each.mz, each.intensity) for each in spectra})


def test_arrays_of_different_lengths_name_the_spectrum(tmp_path):
    spectra = imzml.random_spectra()
    spectra[4].intensity = spectra[4].intensity[:-1]
    with pytest.raises(msifs.SourceError, match="spectrum 5: it has 40 m/z values and 39 intensity"):
        msifs.open(imzml.write(tmp_path / "a.imzML", spectra))


def test_zlib_that_inflates_beyond_its_length_is_refused(tmp_path):
    bomb = Spectrum(1, 1, np.arange(1.0, 5), np.zeros(10**7))
    path = imzml.write(tmp_path / "a.imzML", [bomb], compressed=["intensity"], **swap('value="10000000"', 'value="4"'))
    with pytest.raises(msifs.SourceError, match="inflates to more than the declared 16 bytes"):
        msifs.open(path).spectrum(0, 0)


def test_the_axis_is_shared_by_offsets_whatever_the_file_claims(tmp_path):
    spectra = [Spectrum(x, 0, np.array([300.0, 100, 200, 100]), np.array([1.0, 2, 3, x])) for x in range(3)]
    dataset = msifs.open(
        imzml.write(tmp_path / "a.imzML", spectra, shared=True, content=cv("IMS:1000031", "processed"))
    )
    assert dataset.mz.tolist() == [100, 200, 300]
    assert oracles.array(dataset.store, "images/ions/s0")[:, 0].tolist() == [[2, 3, 4], [3, 3, 3], [1, 1, 1]]


@pytest.mark.parametrize("where", ["file", "group", "spectrum"])
def test_profile_is_found_wherever_it_is_stated(tmp_path, where):
    terms = {"file": "", "group": '<referenceableParamGroupRef ref="g"/>', "spectrum": imzml.PROFILE}[where]
    spectra = [replace(each, terms=terms) for each in imzml.random_spectra()]
    groups = f'<referenceableParamGroup id="g">{imzml.PROFILE}</referenceableParamGroup>'
    path = imzml.write(tmp_path / "a.imzML", spectra, content=imzml.PROFILE * (where == "file"), groups=groups)
    assert "the file calls its spectra profiles" in oracles.said(msifs.open(path))  # though they are none


@pytest.mark.parametrize("kind", ["profile", "centroid"])
def test_an_unstated_type_is_told_from_the_data(tmp_path, kind):
    spectra = imzml.random_spectra(points=200)
    if kind == "profile":
        spectra = [replace(each, mz=np.linspace(10, 30 + each.x / 9, 200) ** 2) for each in spectra]
    metadata = msifs.open(imzml.write(tmp_path / "a.imzML", spectra, content="")).metadata
    assert (metadata["spectrum_type"], metadata["axis"]["law"]) == (
        kind,
        "linear-tof" if kind == "profile" else "reflector-tof",
    )
    assert "does not say" in metadata["axis"]["reason"]


def test_odd_points_follow_the_rule(tmp_path):
    odd = Spectrum(
        1, 0, np.array([300, np.nan, 200, 300, -5, 250, 400, 500]), np.array([1, 9, -2, 4, 9, np.inf, np.nan, 0])
    )
    dataset = msifs.open(imzml.write(tmp_path / "a.imzML", [Spectrum(0, 0, [], []), odd]))
    oracles.assert_spectra(dataset, {(0, 0): ([], []), (1, 0): ([200, 300, 500], [-2, 5, 0])})
    assert "4 points are left out" in oracles.said(dataset) and dataset.metadata["axis"]["range"] == [200, 500]
    assert oracles.array(dataset.store, "arrays/mean_spectrum")[:].sum() == 1.5


def test_integers_add_beyond_32_bits(tmp_path):
    spectrum = Spectrum(1, 1, np.array([100, 100, 100.0]), np.full(3, 2**31 - 1))
    dataset = msifs.open(imzml.write(tmp_path / "a.imzML", [spectrum], types={"intensity": "<i4"}), dtype="float64")
    assert dataset.ion_image(100, da=0) == oracles.array(dataset.store, "images/ions/s0")[0] == 3 * (2**31 - 1)


def test_rounded_limits_do_not_cut_the_axis(tmp_path):
    path, truth = samples.processed(tmp_path, stated_range=(400, 900))
    total = sum(intensity.sum() for _, intensity in truth.values())
    assert oracles.array(msifs.open(path, bins=50).store, "images/ions/s0")[:].sum() == total


def test_levels_and_polarities_are_never_added(tmp_path):
    precursor = cv("MS:1000511", "ms level", 2) + cv("MS:1000744", "selected ion m/z", 500.2)
    one, two = (
        Spectrum(1, 1, [100.0], [n], terms=terms) for n, terms in enumerate([cv("MS:1000511", "", 1), precursor], 1)
    )
    path = imzml.write(tmp_path / "a.imzML", [two, one])
    found = [
        msifs.open(path, **options).spectrum(0, 0)[1].item() for options in ({}, {"ms_level": 2}, {"precursor": 500.2})
    ]
    assert found == [1, 2, 2]
    path = imzml.write(
        tmp_path / "b.imzML", [replace(one, terms=cv("MS:1000130")), replace(two, terms=cv("MS:1000129"))]
    )
    assert (first := msifs.open(path)).spectrum(0, 0)[1] == 1 and "--polarity negative" in oracles.said(first)
    assert msifs.open(path, polarity="negative").spectrum(0, 0)[1] == 2


def test_mobility_is_summed_or_selected(tmp_path):
    spectrum = Spectrum(1, 1, [200.0, 100, 200], [1.0, 2, 4], mobility=[0.8, 0.9, 1.2])
    path = imzml.write(tmp_path / "a.imzML", [spectrum], compressed=imzml.KINDS)
    oracles.assert_spectra(dataset := msifs.open(path), {(0, 0): ([100, 200], [2, 5])})
    assert "summed over ion mobility" in oracles.said(dataset)
    oracles.assert_spectra(msifs.open(path, mobility=(0.9, 1.2)), {(0, 0): ([100, 200], [2, 4])})
    other = imzml.write(tmp_path / "b.imzML", [spectrum], **swap("MS:1003006", "MS:1000516"))
    oracles.assert_spectra(dataset := msifs.open(other), {(0, 0): ([100, 200], [2, 5])})
    assert "other than m/z" in oracles.said(dataset)


@pytest.mark.parametrize("by", ["z", "3DPositionZ"])
def test_planes_are_the_distinct_depths(tmp_path, by):
    spectra = [
        Spectrum(x, y, [100.0], [100 * z + 10 * y + x], z) for z in (7, 0, 2) for y in range(2) for x in range(4)
    ]
    if by != "z":
        spectra = [replace(each, z=None, terms=f'<userParam name="{by}" value="{each.z / 2}"/>') for each in spectra]
    path = imzml.write(tmp_path / "a.imzML", spectra)
    expected = 100 * np.array([0, 2, 7])[:, None, None] + 10 * np.arange(2)[:, None] + np.arange(4)
    dataset = msifs.open(path, bins=5, z_spacing=12)
    assert dataset.shape == (5, 3, 2, 4) and dataset.spectrum(3, 1, 2)[1] == 713
    data = dataset.to_spatialdata()
    np.testing.assert_array_equal(data["ions"].sum("c"), expected)
    assert data["spectra"].obsm["spatial"][-1].tolist() == [70, 45, 30]
    np.testing.assert_array_equal(msifs.open(path, section=1).ion_image(100), expected[1])


def test_repeated_positions_are_added_and_counted(tmp_path):
    spectra = [
        Spectrum(5, 5, [100.0, 300], [1.0, 2]),
        Spectrum(6, 5, [150.0], [8.0]),
        Spectrum(5, 5, [100.0, 200], [4.0, 16]),
    ]
    dataset = msifs.open(imzml.write(tmp_path / "a.imzML", spectra))
    oracles.assert_spectra(dataset, {(0, 0): ([100, 200, 300], [5, 16, 2]), (1, 0): ([150], [8])})
    assert "1 spectra repeat" in oracles.said(dataset)


EXTENT = cv("IMS:1000042", "", 5) + cv("IMS:1000044", "", 250, "UO:0000017")


@pytest.mark.parametrize(
    ("settings", "size", "remark"),
    [
        (cv("IMS:1000046", "pixel size (x)", 0.05, "UO:0000016"), [50, 50], ""),
        (cv("IMS:1000046", "pixel size (x)", 500, "UO:0000018"), [0.5, 0.5], ""),
        (cv("IMS:1000046", "pixel size (x)", 7), [7, 7], "no unit"),
        (cv("IMS:1000046", "pixel size", 50) + EXTENT, [50, 50], ""),
        (cv("IMS:1000046", "pixel size", 2500) + cv("IMS:1000047", "image shape") + EXTENT, [50, 50], "is an area"),
        (cv("IMS:1000046", "pixel size", 11) + EXTENT, None, "confirm neither"),
        ("", None, "lengths are in pixels"),
    ],
)
def test_pixel_size(tmp_path, settings, size, remark):
    dataset = msifs.open(samples.processed(tmp_path, settings=settings)[0])
    assert dataset.metadata["pixel_size_um"] == size and remark in oracles.said(dataset)


def test_the_source_system_keeps_the_origin(tmp_path):
    from spatialdata import get_extent, read_zarr

    corner = cv("IMS:1000053", "", 1, "UO:0000016") + cv("IMS:1000054", "", 500, "UO:0000017")
    dataset = msifs.open(samples.processed(tmp_path, settings=imzml.PITCH + corner)[0], bins=3)
    for data in (dataset.to_spatialdata(), read_zarr(dataset.materialize(tmp_path / "out.zarr"))):
        assert get_extent(data["ions"]) == {"x": (0, 100), "y": (0, 90)}
        assert get_extent(data["ions"], "source") == {"x": (3, 8), "y": (7, 10)}
        assert get_extent(data["pixels"], "stage") == {"x": (1040, 1140), "y": (680, 770)}


@pytest.mark.parametrize(
    ("term", "law"),
    [
        (cv("MS:1000484"), "orbitrap"),
        (cv("MS:1000079"), "fticr"),
        (cv("MS:1000031", "instrument model", "timsTOF fleX"), "reflector-tof"),
        (cv("MS:1000031", "instrument model", "rapifleX"), "linear-tof"),
        (cv("MS:1000264"), "constant"),
        ("", "reflector-tof"),
    ],
)
def test_the_instrument_picks_the_law(tmp_path, term, law):
    assert msifs.open(samples.processed(tmp_path, instrument=term)[0]).metadata["axis"]["law"] == law


def test_info_names_terms_and_verifies_on_request(tmp_path):
    path, _ = samples.processed(tmp_path, instrument=cv("MS:1000484", "misspelt") + cv("MS:9999999", "novel"))
    printed = run("info", path, "--verify", "--verbose")
    assert all(text in printed for text in ("orbitrap\n", "MS:9999999: novel", "sha1 verified", "Müller's writer: 2.5"))
    with open(tmp_path / "run.ibd", "ab") as file:
        file.write(b"x")
    run("info", path)
    assert "checksum is" in run("info", path, "--verify", code=1)


def test_damage_takes_its_whole_pixel_and_no_other(tmp_path):
    spectra = [Spectrum(x, 0, [100.0], [5.0]) for x in (0, 1, 1, 2, 2)]
    spectra[1].places = {"intensity": (-1, 1, 4)}
    dataset = msifs.open(imzml.write(tmp_path / "a.imzML", spectra), skip_damaged=True)
    oracles.assert_spectra(dataset, {(0, 0): ([100], [5]), (2, 0): ([100], [10])})
