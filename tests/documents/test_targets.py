import time
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import msifs
from msifs.base.windows import Window
from msifs.documents.target_lists import Target, read_targets
from msifs.outlets.saving import as_cells
from tests import oracles
from tests.writers import samples, timstof

NAMED = [(885.5499, "PI 38:4"), (303.233, "Säure, frei"), (788.0, "007")]
BARE = [(mz, "") for mz, _ in NAMED]
CLEAN = 'mz,name\n885.5499,PI 38:4\n303.233,"Säure, frei"\n788,007\n'
SAVED = {
    "clean": (CLEAN, NAMED),
    "tabs and case": ("NAME\tM/Z\nPI 38:4\t885.5499\nSäure, frei\t303.233\n007\t788\n", NAMED),
    "semicolons": ("sep=;\nMass;Compound;\n885,5499;PI 38:4;\n303,233;Säure, frei;\n;;\n788;007;\n", NAMED),
    "title and gaps": ("My m/z list, 2024\n\n" + CLEAN.replace("\n", "\n,\n"), NAMED),
    "bare": ("885.5499\n303.233\n\n788", BARE),
    "bare with commas": ("885,5499\n303,233\n788\n", BARE),
    "one column with commas": ("Lipids\nm/z\n885,5499\n303,233\n788\n", BARE),
    "bare under a title": ("Lipids\n885.5499\n303.233\n788\n", BARE),
    "no header": ('885.5499,PI 38:4\n303.233,"Säure, frei"\n788,007\n', NAMED),
    "spaces": ('mz name\n885.5499 "PI 38:4"\n# 2 more\n303.233  "Säure, frei" \n788 007\n', NAMED),
    "spaces and commas": ('mz name\n885,5499 "PI 38:4"\n303,233 "Säure, frei"\n788 007\n', NAMED),
    "R": ('"name" "mz" "ppm"\n"1" "PI 38:4" 885.5499 NA\n"5" "Säure, frei" 303.233 NA\n"x" "007" 788 NA\n', NAMED),
    "R with tabs": ("mz\tname\n1\t885.5499\tPI 38:4\n2\t303.233\tSäure, frei\n3\t788\t007\n", NAMED),
    "composition": (CLEAN.replace("mz,name", "Theoretical_m/z,Composition"), NAMED),
    "a cell of two lines": (CLEAN.replace(", frei", ",\nfrei"), NAMED),
    "a name like a header": ("885.5499,a\n303.233,mass\n", [(885.5499, "a"), (303.233, "mass")]),
    "metaspace": (
        "# Generated at 1/1/2024. For help see the site\n# URL: x\n"
        "group,datasetName,formula,adduct,mz,msm,fdr,moleculeNames\n"
        "g,d,C47,M-H,885.5499,0.9,0.05,PI 38:4\n"
        'g,d,C20,M-H,303.233,0.8,0.1,"Säure, frei"\ng,d,C42,M-H,788,0.7,0.1,007\n',
        NAMED,
    ),
}


PC, PC_H, PC_NA = "C42H82NO8P", 760.58508, 782.56703


def read(path, *adducts):
    warnings = []
    return read_targets(path, adducts, lambda _: None, warnings.append), "\n".join(warnings)


@pytest.fixture
def listed(tmp_path):
    def write_and_read(text, *adducts):
        (tmp_path / "list").write_text(text, "utf-8")
        return read(tmp_path / "list", *adducts)

    return write_and_read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("form", SAVED)
def test_a_list_as_people_save_it(tmp_path, form, encoding):
    (tmp_path / "list").write_text(SAVED[form][0], encoding, newline="\r\n")
    found, _ = read(tmp_path / "list")
    assert [(each.mz, each.name) for each in found] == SAVED[form][1]
    assert not any(each.window for each in found)


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Targets"], [], [None, "m/z", "Name"], *([None, *each] for each in NAMED)]:
        book.active.append(row)
    book.create_sheet("Notes").append(["nothing"])
    book.save(tmp_path / "list.xlsx")
    assert read(tmp_path / "list.xlsx") == ([Target(*each) for each in NAMED], "")


@pytest.mark.parametrize(
    "text",
    [
        "# Exported with SCiLS Lab\n#\nm/z;Interval Width (+/- Da);Color;Name;Intensity\n500;0.01;#33a02c;a;7\n",
        "mz,ppm\n500,20\n",
        "mz,Δppm,ppm tolerance\n500,-1,20\n",
        "mz,unit,ppm\n500,Da,20\n",
        "mz;Tolerance (mDa)\n500;10\n",
        "mz,mmu\n500,10\n",
        "mz,±\n500,0.01 Da\n",
        "mz,误差(ppm),容差(ppm)\n500,0.3,20\n",
        "mz;Допуск, ppm;Ошибка, ppm\n500;20;1\n",
        "mz Da\n500 0.01\n",
        "mz,tol\n500,±20 ppm\n",
        "mz,tolerance,unit\n500,0.01,Da\n",
    ],
)
def test_tolerances(tmp_path, text):
    (tmp_path / "list").write_text(text, "utf-8")
    assert read(tmp_path / "list")[0][0].window.tolerance == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("mz,tolerance\n500,5\n", "line 2: .* in ppm or in Da"),
        ("mz,name\n885,5499,PI\n", "both separator and decimal mark"),
        ("mz;name\n1,234;a\n500.2;b\n", "has a comma"),
        ("500.1,3\n600.2,4\n", "which column"),
        ("885.5499 Da\n303.233\n", "which column"),
        ("mz\n885\n1,034\n", "decimals or thousands"),
        ("mz,ppm\n500,-0.3\n", "is no tolerance"),
        ("Name,Mass,m/z of the anion\nPI,886.5571,885.5499\n", "may matter"),
        ("mz,width (ppm)\n500,50\n", "may matter"),
        ("mz,Da\n885.5499,886.5571\n", "is no tolerance"),
        ("mz,m/z\n1,2\n", "could each be meant"),
        ("mz\n500\nn/a\n", "line 3: 'n/a' is no m/z"),
        ("mz,name\n,a\n", "has no m/z"),
        ("mz,1/K0\n500,1.1\n", "needs a range"),
        ("mz,±\n500,0.25\n", "in ppm or in Da"),
        ("mz,Interval (Da)\n500,0.25\n", "may matter"),
        ("mz,خطأ (ppm)\n500,0.25\n", "may matter"),
        ("mz,error tolerance (ppm)\n500,5\n", "may matter"),
        ('mz\tname\n734.5\t"big\n760.5\tPC\n', "line 2: a quotation mark"),
        ('mz,name\n734.5,"big\n760,small"\n800,c\n', "line 2: a quotation mark"),
        ("mz\n500\n#N/A\n", "line 3: '#N/A' is no m/z"),
        ("mz ppm count\n500 7\n", "line 2: it has 2 cells under 3"),
        ("mz,polarity\n500,up\n", "'up' is no polarity"),
        ("mz,adduct,polarity\n500,M+H,neg\n", "line 2: its polarity is negative, but"),
        (f"formula\n{PC}\n", "line 2: a formula needs an adduct"),
        (f"formula,adduct\n{PC},M+Foo\n", "line 2: the adduct 'M.Foo'"),
        (f"formula,adduct\n{PC}+H,M+K\n", "two adducts"),
        (f"formula,adduct,z\n{PC},M+H,2\n", "its charge is 2"),
        ("formula,adduct\nH3N2,M+Na\n", "'H3N2' is no sum formula"),
        (f"{PC}+H\nPC+H\n", "line 2: 'PC.H' is no sum formula"),
        ("Neutral mass\n759.5778\n", "a neutral mass needs an adduct"),
        ("name,Monoisotopic mass\na,759.5778\n", "a neutral mass needs an adduct"),
        (f"formula,mass\n{PC},759.5778\n", "needs an adduct"),
        (f"formula,mass\n{PC},760.08\n", "needs an adduct"),
        ("name,[M+H]+,[M+Na]+\na,760.5851,782.567\n", "choose with --adduct"),
        ("mz\n", "lists 0 targets"),
        ("", "holds no m/z"),
    ],
)
def test_an_ambiguity_is_named(tmp_path, text, cause):
    (tmp_path / "list").write_text(text)
    with pytest.raises(msifs.SourceError, match=f"list: .*{cause}"):
        read(tmp_path / "list")


@pytest.mark.parametrize(
    ("text", "adducts", "warning"),
    [
        (f"Sum formula;Adduct\n{PC};+H\n", [], ""),
        (f"Sum formula\n{PC} [M+H]+\n", [], ""),
        (f"formula adduct\n{PC} M+H\n", [], ""),
        (f"name,ion\nPC 34:1,{PC}+H\n", [], ""),
        (f"{PC},[M+H]+,PC 34:1\n", [], ""),
        (f"{PC}\n", ["+H", "[M+H]+"], ""),
        (f"name,formula\n#1,{PC}\n", ["+H"], ""),
        (f"mz,formula,adduct\n,{PC},'+H\n", [], ""),
        (f"formula,MW,adduct\n{PC},760.08,M+H\n", [], ""),
        (f"formula,mass,adduct\n{PC},759.58,M+H\n", [], ""),
        (f"formula,mass,adduct\n{PC},760.5851,M+H\n", [], ""),
        (f"formula,mass\n{PC},760.5851\n", [], ""),
        (f"formula,m/z of the ion\n{PC},760.5851\n", [], ""),
        (f"Peak,formula\n760.5851,{PC}\n", [], ""),
        ("质荷比 m/z,neutral mass,MW,Average mass\n760.5851,n.d.,760,760\n", [], ""),
        ("Neutral mass (Da),Ion\n759.5778,[M+H]+\n", [], ""),
        ("Exact mass\n759.5778\n", ["+H"], ""),
        ("Mass,M+H\n759.5778,760.5851\n", [], ""),
        ("Mass,MH+\n759.5778,760.5851\n", [], ""),
        ("Exact mass,Adduct mass\n759.5778,760.5851\n", [], ""),
        ("m/z [M+H]+,m/z [M+Na]+\n760.5851,782.567\n", ["+H"], ""),
        ("mz,error (ppm),Intensity,RT\n760.5851,0.3,7,1.5\n", [], ""),
        ("mz,误差(ppm)\n760.5851,-0.3\n", [], ""),
        ("mz,误差(ppm)\n760.5851,5\n", [], "taken for mass errors"),
        ("Exact Mass,Adduct\n759.5778,[M+H]+\n", [], "taken for the neutral mass"),
        ("MW\n759.5778\n", ["+H"], "an average"),
        ("mass\n760.5851\n", [], "may be the neutral mass"),
        ("Exact mass\n760.5851\n", [], "may be the neutral mass"),
        ("Masse\n760.5851\n", [], "may be neutral masses"),
        ("formula,mass\nC42H83NO8P,760.5851\n", [], "ion's own formula"),
        (f"mz,formula,adduct\n760.5851,{PC},M+Na\n", [], "line 2: the m/z 760.5851 was used, but"),
        (f"formula,neutral mass,adduct\n{PC},700.1,M+H\n", [], "not 700.1"),
        ("mz,adduct\n760.5851,?\n", [], "the stated m/z was used"),
        ("mz\n760.5851\n", ["+Na"], "--adduct [M+Na]+ has no effect"),
        (f"formula,adduct\n{PC},+H\n", ["+Na"], "has no effect"),
        ("mz,Breite\n760.5851,0.25\n", [], "'Breite' is not understood"),
        ("mz,幅\n760.5851,5\n", [], "'幅' is not understood"),
        ("mz,from,to\n760.5851,760,761\n", [], "'from' is not understood"),
        ("mz,Δm/z\n760.5851,0.25\n", [], "taken for mass errors"),
        ("500.1,a\nmz,name\n760.5851,b\n", [], "line 1 lies above the header"),
    ],
)
def test_the_ways_to_name_one_ion(listed, text, adducts, warning):
    found, said = listed(text, *adducts)
    assert [each.mz for each in found] == pytest.approx([PC_H], abs=5e-5)
    assert warning in said and bool(said) == bool(warning)


def test_each_row_gets_each_adduct_of_its_polarity(listed):
    found, said = listed(f"name,formula,polarity,ppm\nPC,{PC},pos,5\n,C20H32O2,,\n", "+H", "+Na", "-H")
    assert [each.name for each in found] == [
        *("PC [M+H]+", "PC [M+Na]+"),
        *("C20H32O2 [M+H]+", "C20H32O2 [M+Na]+", "C20H32O2 [M-H]-"),
    ]
    mz = found[1].mz
    window = Window(mz, mz * 5 * 1e-6, "PC [M+Na]+")
    assert found[1] == Target(pytest.approx(PC_NA), window.name, window, None, PC, "[M+Na]+", "positive") and not said
    assert len(listed(f"formula,adduct\nNaCl,M+Na\n{PC},M+H\n")[0]) == len(listed(f"NaCl,M+Na\n{PC},M+H\n")[0]) == 2
    found, _ = listed(f"name,formula,adduct\nPC,{PC},+H\nPC,{PC},+K\nFA,C20H32O2,-H\n")
    assert [each.name for each in found] == ["PC [M+H]+", "PC [M+K]+", "FA"]


def test_polarities_and_fdrs(listed):
    cells = ["+", "POS", "Positive ion", "ESI+", "+ve", "-", "−", "neg.", "negativ", "-1", "", "both", "+/-"]
    found, _ = listed("mz,Ion mode\n" + "".join(f"500,{cell}\n" for cell in cells))
    assert [each.polarity for each in found] == ["positive"] * 5 + ["negative"] * 5 + [""] * 3
    for column in ("fdr\n500,0.05\n600,0.01", "FDR (%)\n500,5\n600,1", "fdr\n500,5%\n600,1 %", "fdr\n500,5\n600,1"):
        assert [each.fdr for each in listed(f"mz,{column}\n")[0]] == [0.05, 0.01]


def test_saved_peaks_read_back(listed):
    first = {"mz": 760.5851, "mz_low": 760.59, "mz_high": 760.61, "frequency": 0.5, "snr": 3.0, "mean": 2.0}
    first |= {"name": "-a", "measured_mz": 760.6, "error_ppm": 19.6, "formula": PC, "adduct": "[M+H]+"}
    first |= {"polarity": "positive", "fdr": 0.1, "precursor_mz": 800.5}
    first |= {"mobility": 1.1, "mobility_low": 1.0, "mobility_high": 1.2, "ccs": 280.0}
    others = [{"mz": 500.0, "polarity": each} for each in ("unknown", "positive and negative", "")]
    found, said = listed(as_cells(pd.DataFrame([first, *others])).to_csv(index=False))
    window = Window(760.5851, (760.61 - 760.59) / 2, "-a", (1.0, 1.2), (760.59, 760.61))
    assert found[0] == Target(760.5851, "-a", window, (1.0, 1.2), PC, "[M+H]+", "positive", 0.1, 800.5)
    assert found[1:] == [Target(500.0)] * 3 and not said


def test_a_long_list_is_refused_at_once(tmp_path, listed):
    book = openpyxl.Workbook()
    book.active.append(["mz"])
    book.create_sheet("Notes").append(["nothing"])
    book.save(tmp_path / "short.xlsx")
    with zipfile.ZipFile(tmp_path / "short.xlsx") as short, zipfile.ZipFile(tmp_path / "long.xlsx", "w") as long:
        for name in short.namelist():
            rows = b"<row><c><v>500.5</v></c></row>" * 300_000 * name.endswith("sheet1.xml")
            long.writestr(name, short.read(name).replace(b"</sheetData>", rows + b"</sheetData>"))
    start = time.process_time()
    for refused in (
        lambda: read(tmp_path / "long.xlsx"),
        lambda: listed("mz\n" + "500.5\n" * 1_000_000),
        lambda: listed("mz\n" + "500.5\n" * 10_001),
        lambda: listed("formula\n" + f"{PC}\n" * 2501, "+H", "+K", "+Na", "-H"),
    ):
        with pytest.raises(msifs.SourceError, match="it needs 1 to 10,000"):
            refused()
    assert time.process_time() - start < 4


def test_real_lists(data):
    folder = data / "lists"
    found, said = read(folder / "PEAKS.csv")
    assert (len(found), found[0].mz, found[7].mz, said) == (108, 1378.5, 1136.43308056711, "")
    found, said = read(folder / "glycan_list.csv")
    assert (len(found), said) == (173, "")
    assert found[0] == Target(933.32, "H3N2 (Man3)", adduct="[M+Na]+", polarity="positive")
    found, said = read(folder / "metaspace_annotations.csv")
    assert (len(found), found[0].formula, found[0].fdr, said) == (143, "C24H50NO7P", 0.05, "")
    found, said = read(folder / "DHB_clusters.csv", "+H", "+Na")
    assert (len(found), found[0].mz, said) == (2 * 353, pytest.approx(137.02332), "")
    found, said = read(folder / "swisslipids-head.tsv", "-H")
    assert (len(found), found[0].mz, found[0].name, said) == (599, 275.201654, "octadecatetraenoate", "")
    with pytest.raises(msifs.SourceError, match="more than 10,000"):
        read(folder / "lipidmaps_2017-12-12-v2.tsv", "+H")


def test_targets_with_mobility_through_a_mount_and_a_copy(tmp_path, mount):
    import spatialdata

    folder, truth = samples.tdf(tmp_path)
    listed = tmp_path / "list.csv"
    listed.write_text("name,mz,da,1/K0 low,1/K0 high\n007,700,200,0.8,1.2\nNA,700,200,,\nNA,400,50,,\n")
    expected = np.array([np.zeros((3, 5)), oracles.window(truth, 500, 900), oracles.window(truth, 350, 450)])
    for seed, (x, y) in enumerate(samples.PLACES):
        for scan, index, value in zip(*samples.events(seed), strict=True):
            if 500 <= timstof.index_to_mz(index) <= 900 and 0.8 <= timstof.scan_to_mobility(scan) <= 1.2:
                expected[0, y, x] += value
    copy = msifs.open(folder, targets=listed, table="peaks", bins=9).materialize(tmp_path / "out.zarr")
    for store, table in (
        (mount(folder, "--targets", listed, "--table", "peaks", "--bins", 9), "spectra"),
        (copy, "peak_sums"),
    ):
        data = spatialdata.read_zarr(store)
        np.testing.assert_array_equal(data["peaks"], expected)
        assert (
            data["peaks"].c.to_numpy().tolist()
            == data[table].var_names.tolist()
            == ["007", "NA 700.0000", "NA 400.0000"]
        )
        np.testing.assert_array_equal(data[table].X.T, expected[:, data[table].obs.y, data[table].obs.x])
