"""Names and isotopes, against planted ions, METASPACE's definitions, pygoslin and public lists."""

import gzip
import re

import numpy as np
import pandas as pd
import pytest
from molmass import Formula
from numpy.testing import assert_allclose
from scipy import ndimage

import msifs
from msifs.documents.databases import read_database
from msifs.names import built_in
from msifs.names.chaos import chaos
from scripts import name_rates
from tests.conftest import run
from tests.ions.ways import caught
from tests.writers import annotated, imzml, ions, stained

LISTED = {
    "PC 34:1": ("C42H82NO8P", "H1"),
    "PC 38:6": ("C46H80NO8P", "H1"),
    "SM 34:1;O2": ("C39H79N2O6P", "K1"),
    "LPC 16:0": ("C24H50NO7P", "Na1"),
    "TG 52:2": ("C55H102O6", "Na1"),
    "CAR 16:0": ("C23H45NO4", "H1"),
}
SPECIES = list(LISTED.values())
CHAOS = [0.9926683717, 0.9796296296, 0.9862745098, 0.9944983819, 0.9962732919, 0.9607142857, 0.9943209877, 0.9973753281]


def plain_chaos(image):
    cross = ndimage.generate_binary_structure(2, 1)
    closed = (
        ndimage.binary_erosion(
            ndimage.binary_dilation(image > image.max() * k / 30, cross), np.ones((3, 3)), border_value=1
        )
        for k in range(30)
    )
    return 1 - np.mean([ndimage.label(each)[1] for each in closed]) / (image > 0).sum()


@pytest.mark.parametrize(("seed", "score"), list(enumerate(CHAOS)))
def test_chaos_equals_cpyimagingmspec(seed, score):
    rng = np.random.RandomState(seed)
    image = ndimage.gaussian_filter(rng.rand(17 + seed, 23), seed / 3) * (
        rng.rand(17 + seed, 23) < [1, 0.1, 0.5, 0.9][seed % 4]
    )
    assert chaos((60 * image).round() if seed > 3 else image) == pytest.approx(score, abs=1e-9)


@pytest.mark.parametrize(("instrument", "ppm"), [("Orbitrap", 8), ("timsTOF", -8)])
def test_planted_lipids_get_their_names_and_scores(tmp_path, instrument, ppm):
    patterns, images = annotated.write(tmp_path / "a.imzML", SPECIES, instrument, ppm, levels=(8, 0.5))
    found = msifs.open(tmp_path / "a.imzML").annotate().set_index(["formula", "adduct"])
    for (formula, adduct), (_, heights), own in zip(SPECIES, patterns, images, strict=True):
        row, tallest = found.loc[formula, f"[M+{adduct[:-1]}]+"], np.sort(np.argsort(-heights)[:4])
        assert (formula, adduct) in map(LISTED.get, row["name"].split("; "))
        assert row["mz"] == pytest.approx(Formula(formula + adduct).monoisotopic_mass - 0.00054858, abs=1e-6)
        assert row["error_ppm"] == pytest.approx(ppm, abs=2.5) and row["fdr"] <= 0.1
        flat, heights = own[tallest].reshape(4, -1), heights[tallest]
        sums = flat[:, flat[0] > 0].sum(axis=1)
        spectral = 1 - np.abs(heights / np.linalg.norm(heights) - sums / np.linalg.norm(sums)).mean()
        spatial = np.average(np.corrcoef(flat)[0, 1:], weights=heights[1:])
        assert_allclose(row[["spectral", "spatial"]].tolist(), [spectral, spatial], atol=0.01)
        assert row["chaos"] == pytest.approx(plain_chaos(own[0]), abs=1e-4)
        assert row["msm"] == pytest.approx(row["spectral"] * row["spatial"] * row["chaos"])


def test_the_streamed_scores_equal_those_of_whole_images(tmp_path):
    from msifs.names.scores import scored

    rng, mz = np.random.default_rng(0), np.arange(400.0, 420)
    cube = (rng.gamma(1, 50, (9, 11, 1)) * rng.random((9, 11, 20)) * (rng.random((9, 11, 20)) < 0.7)).round()
    which, heights = rng.integers(0, 19, (30, 4)), rng.random((30, 4))
    bounds = np.dstack([mz[which] - 0.1, mz[which + 1] + 0.1])  # they overlap
    found = scored(
        msifs.open(stained.table(tmp_path / "a.imzML", cube, mz=mz))._engine, bounds, heights, np.ones(99, bool)
    )
    for at, (own, expected) in enumerate(zip(which, heights, strict=True)):
        flat = (cube[..., own] + cube[..., own + 1]).reshape(99, 4).T
        sums = flat[:, flat[0] > 0].sum(axis=1)
        spectral = 1 - np.abs(expected / np.linalg.norm(expected) - sums / np.linalg.norm(sums)).mean()
        spatial = np.average(np.corrcoef(flat)[0, 1:], weights=expected[1:])
        assert_allclose(
            [found[name][at] for name in ("spectral", "spatial", "chaos")],
            [spectral, spatial, plain_chaos(flat[0].reshape(9, 11))],
            1e-9,
        )


def test_the_list_is_one_of_targets_and_a_study_has_one(tmp_path):
    images = [annotated.write(tmp_path / f"s/{at}.imzML", SPECIES[at:], ppm=6 * at, seed=at)[1] for at in range(2)]
    (tmp_path / "db.csv").write_text(
        "id,name,formula\n1,=PC,C42H82NO8P\n2,PE,C42H82NO8P\n3,SM,C39H79N2O6P\n4,R,C2H5R\n5,twin,C42H75N2O5P\n"
    )
    printed = run("annotate", tmp_path / "s", tmp_path / "a.csv", "--database", tmp_path / "db.csv")
    assert "1 of 5 rows have no usable formula" in printed
    table = pd.read_csv(tmp_path / "a.csv").set_index("name")
    assert table["sections"].to_dict() == {"'=PC; PE": 1, "SM": 2} and "twin (" in table["isobars"]["SM"]
    with caught() as said:
        listed = msifs.open(tmp_path / "s/0.imzML", targets=tmp_path / "a.csv").to_anndata()
    assert not said and listed["0", "=PC; PE"].X[0, 0] == images[0][0][0, 0, 0]


def test_what_cannot_be_scored_is_said(tmp_path):
    noise = msifs.open(imzml.write(tmp_path / "noise.imzML", ions.centroids([], noise=300)))
    with pytest.raises(msifs.OptionError, match="does not state its polarity"):
        noise.annotate()
    assert noise.annotate(adducts="+H").empty
    cube = np.random.default_rng(0).integers(1, 99, (4, 5, 3))
    table = msifs.open(stained.table(tmp_path / "table.imzML", cube, mz=np.array([496.3398, 611.1, 760.5851])))
    mz = np.arange(700, 800, 0.02)
    wide = imzml.write(
        tmp_path / "wide.imzML", ions.profiles(mz, ions.bells(mz, [725.6, 760.6, 761.6], 0.12)), content=imzml.PROFILE
    )
    for dataset, cause in (table, "without their isotopes"), (msifs.open(wide), "resolving power is only"):
        with pytest.warns(msifs.MsifsWarning, match=f"{cause}.*by mass alone"):
            found = dataset.annotate(adducts=["[M+H]+"])
        assert found["name"].str.contains("PC 34:1").any() and found[["fdr", "msm"]].isna().all(axis=None)


def test_the_rates_are_honest(data, tmp_path):
    formulas = name_rates.formulas_of(data / "lists/lipidmaps_2017-12-12-v2.tsv")
    found, false = name_rates.rates(tmp_path, formulas, "Orbitrap", 1, ppm=8)
    assert found > 0.85 and false < 0.15


def test_isotopes_of_several_charges_beside_a_double_bond_fewer(tmp_path):
    species = [SPECIES[0], ("C42H80NO8P", "H1"), ("C62H98N16O22", "H2", 2), ("C90H140N24O28", "H3", 3)]
    patterns, _ = annotated.write(tmp_path / "a.imzML", species, levels=(7, 0.3), sharper=1.4)
    found = msifs.open(tmp_path / "a.imzML").isotopes()
    firsts = np.array([mz[0] for mz, _ in patterns])
    assert_allclose(found["mz"][found["isotope"] == 0], np.sort(firsts), 2e-6)
    for (mz, heights), charge in zip(patterns, (1, 1, 2, 3), strict=True):
        for each in mz[heights > 0.05]:
            row = found.iloc[(found["mz"] - each).abs().argmin()]
            assert row["isotope"] == round((each - mz[0]) * charge) and row["isotope_of"] == pytest.approx(mz[0], 2e-6)


@pytest.mark.parametrize("few_share", [0, 1])  # with 1, the sampled pixels are read by themselves, as in a large run
@pytest.mark.parametrize("is_smooth", [True, False])
def test_another_image_or_ratio_is_no_isotope(tmp_path, is_smooth, few_share, monkeypatch):
    monkeypatch.setattr("msifs.engine.feed._FEW_ROWS_SHARE", few_share)
    rng = np.random.default_rng(0)
    first, other = (
        np.exp(each / each.std() * 0.7)
        for each in ndimage.gaussian_filter(rng.normal(size=(2, 40, 40)), (0, 3 * is_smooth, 3 * is_smooth))
    )
    cube = rng.poisson(np.dstack([3 * first, first, 300 * first, 100 * other, 300 * first, 600 * first]))
    mz = np.repeat([600.4, 650.4, 700.4], 2) + np.tile([0, 1.0034], 3)
    found = msifs.open(stained.table(tmp_path / "a.imzML", cube, mz=mz)).isotopes()
    assert found["isotope"].tolist() == [0, 1, 0, 0, 0, 0]


def test_the_bladder(data, tmp_path):
    dataset = msifs.open(stained.table(tmp_path / "a.imzML", *stained.real(data / "tissue/bladder")))
    pairs = dataset.isotopes().round(3).set_index("mz")["isotope_of"]
    assert pairs[[742.534, 740.472, 773.529]].tolist() == [741.531, 739.468, 772.525]
    found = dataset.annotate(adducts=["+H", "+Na", "+K"]).set_index("name")
    assert found["off_tissue"][["SM 34:1;O2", "DHB matrix 4M-4H2O"]].tolist() == [False, True]
    assert "PE O-38:6" in found["isobars"]["PC 32:0; PE 35:0"] and "PC 36:4" in found["isobars"]["PE O-42:10"]


def test_the_built_in_lipids_are_what_pygoslin_makes_of_their_names():
    from pygoslin.parser.Parser import LipidParser

    parser, kinds = LipidParser(), {}
    for molecule in built_in.lipids():
        for name in molecule.names:
            kinds.setdefault(re.sub(r"\d+:\d+", "", name), []).append((name, molecule.formula))
    for name, formula in (
        each for own in kinds.values() for each in (own[len(own) // 2], own[-1]) if "ST " not in each[0]
    ):
        assert Formula(parser.parse(name).get_sum_formula()).formula == formula, name


def test_public_lists_are_read_and_hold_what_is_built_in(data):
    lists = {
        path.stem[:5]: {each.formula for each in read_database(path, print)}
        for path in (data / "lists").glob("[Dlms]*")
    }
    assert "C18H28O2" in lists["swiss"] and len(lists["lipid"]) > 7000
    lipids, matrices = ({each.formula for each in own} for own in (built_in.lipids(), built_in.matrices()))
    names, compared = {name: each.formula for each in built_in.lipids() for name in each.names}, 0
    for _, formula, name in pd.read_csv(next((data / "lists").glob("lipidmaps*")), sep="\t").to_numpy():
        if found := re.fullmatch(
            r"(P[ACEGIS]|[DT]G)\((O-)?([1-9]\d+:\d(\([\dZ,]+\))?/?){2,3}\)(\[iso\d\])?", str(name)
        ):
            chains = np.array(re.findall(r"(\d+):(\d)", name), int).sum(axis=0)
            short = "{} {}{}:{}".format(found[1], found[2] or "", *chains)
            compared += names.get(short) == formula
            assert names.get(short, formula) == formula, name
    assert compared > 5000 and len(lists["metas"] & lipids) > 70
    assert (
        len({each for each in lists["DHB_c"] if re.match("C(7|14|21|28)H", each) and "K3" not in each} & matrices) > 60
    )


def test_databases_as_they_are_downloaded(tmp_path):
    files = {
        "a.sdf": "x\n\n\nM  END\n> <LM_ID>\nLM1\n\n> <NAME>\nPC 34:1\n\n> <FORMULA>\nC42H82NO8P\n\n$$$$\n",
        "a.xml": '<?xml version="1.0"?><hmdb xmlns="http://www.hmdb.ca"><metabolite><name>PC 34:1</name>'
        "<chemical_formula>C42H82NO8P</chemical_formula><taxonomy><name>x</name></taxonomy></metabolite></hmdb>",
        "a.csv": "\ufeffA title\r\nName;Molecular Formula\r\nPC 34:1;C42 H82 N O8 P\r\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text, "utf-8")
        (tmp_path / f"{name}.gz").write_bytes(gzip.compress(text.encode()))
        for path in tmp_path.glob(f"{name}*"):
            assert [(each.formula, each.names) for each in read_database(path, pytest.fail)] == [
                ("C42H82NO8P", ["PC 34:1"])
            ]
    (tmp_path / "b.csv").write_text("name,mz\na,1\n")
    with pytest.raises(msifs.SourceError, match="b.csv: needs a header"):
        read_database(tmp_path / "b.csv", print)


def test_a_series_of_lipids_whose_isotopes_run_into_the_next(tmp_path):
    species = [
        (f"C{carbons + 8}H{2 * (carbons - bonds) + 16}NO8P", "H1") for carbons in (32, 36, 40) for bonds in range(4)
    ]
    species += [(f"C{carbons + 5}H{2 * carbons + 11}N2O6P", "K1") for carbons in range(32, 44, 2)]
    annotated.write(tmp_path / "a.imzML", species, "timsTOF", levels=(7, 0.4))
    dataset = msifs.open(tmp_path / "a.imzML")
    found = dataset.annotate()
    named = {(formula, f"{adduct[3:-2]}1") for formula, adduct in zip(found["formula"], found["adduct"], strict=True)}
    assert named >= set(species) and len(named) <= 1.15 * len(species)
    with pytest.warns(msifs.MsifsWarning, match="only about 3,000.*by mass alone"):
        assert dataset.annotate(resolution=3000)["fdr"].isna().all()
    found.to_csv(tmp_path / "names.csv", index=False)
    listed = msifs.open(tmp_path / "a.imzML", targets=tmp_path / "names.csv")
    for name in "PC 36:3", "PE 39:3 [M+H]+":
        assert listed.ion(name).mz == pytest.approx(784.5851, abs=1e-4)


def test_a_list_that_fits_only_at_a_wrong_offset_names_nothing(tmp_path):
    species = [(f"C{carbons + 8}H{2 * carbons + 14}NO8P", "H1") for carbons in range(30, 42)] + SPECIES[2:]
    annotated.write(tmp_path / "a.imzML", species, levels=(7, 0.4))
    others = [f"C{carbons + 7}H{2 * carbons + 14}N3O7P" for carbons in range(30, 42, 2)]  # 15 ppm higher
    pd.DataFrame({"name": others, "formula": others}).to_csv(tmp_path / "db.csv")
    assert msifs.open(tmp_path / "a.imzML").annotate(tmp_path / "db.csv").empty
