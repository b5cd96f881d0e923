import numpy as np
import openpyxl
import pytest

import msifs
from msifs.documents.target_lists import read_targets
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
    "a name like a header": ("885.5499,a\n303.233,mass\n", [(885.5499, "a"), (303.233, "mass")]),
    "metaspace": (
        "# Generated at 1/1/2024. For help see the site\n# URL: x\n"
        "group,datasetName,formula,adduct,mz,msm,fdr,moleculeNames\n"
        "g,d,C47,M-H,885.5499,0.9,0.05,PI 38:4\n"
        'g,d,C20,M-H,303.233,0.8,0.1,"Säure, frei"\ng,d,C42,M-H,788,0.7,0.1,007\n',
        NAMED,
    ),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("form", SAVED)
def test_a_list_as_people_save_it(tmp_path, form, encoding):
    (tmp_path / "list").write_text(SAVED[form][0], encoding, newline="\r\n")
    found = read_targets(tmp_path / "list", lambda _: 10, lambda _: None)
    assert [(each.mz, each.name) for each in found] == SAVED[form][1]
    assert [each.tolerance / each.mz for each in found] == pytest.approx([1e-5] * len(found))


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Targets"], [], [None, "m/z", "Name"], *([None, *each] for each in NAMED)]:
        book.active.append(row)
    book.create_sheet("Notes").append(["nothing"])
    book.save(tmp_path / "list.xlsx")
    assert [
        (each.mz, each.name) for each in read_targets(tmp_path / "list.xlsx", lambda _: 10, lambda _: None)
    ] == NAMED


@pytest.mark.parametrize(
    "text",
    [
        "# Exported with SCiLS Lab\n#\nm/z;Interval Width (+/- Da);Color;Name;Intensity\n500;0.01;#33a02c;a;7\n",
        "mz,ppm\n500,20\n",
        "mz,Δppm,ppm tolerance\n500,-1,20\n",
        "mz,unit,ppm\n500,Da,20\n",
        "mz;Tolerance (mDa)\n500;10\n",
        "mz,tol\n500,±20 ppm\n",
        "mz,tolerance,unit\n500,0.01,Da\n",
    ],
)
def test_tolerances(tmp_path, text):
    (tmp_path / "list").write_text(text, "utf-8")
    assert read_targets(tmp_path / "list", lambda _: 1, lambda _: None)[0].tolerance == pytest.approx(0.01)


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
        ("Name,Mass,m/z [M-H]-\nPI,886.5571,885.5499\n", "may matter"),
        ("mz,width (ppm)\n500,50\n", "may matter"),
        ("mz,Da\n885.5499,886.5571\n", "is no tolerance"),
        ("mz,m/z\n1,2\n", "could each be meant"),
        ("mz\n500\nn/a\n", "line 3: 'n/a' is no m/z"),
        ("mz,name\n,a\n", "has no m/z"),
        ("mz,1/K0\n500,1.1\n", "needs a range"),
        ("mz\n", "lists 0 targets"),
        ("", "holds no m/z"),
    ],
)
def test_an_ambiguity_is_named(tmp_path, text, cause):
    (tmp_path / "list").write_text(text)
    with pytest.raises(msifs.SourceError, match=f"list: .*{cause}"):
        read_targets(tmp_path / "list", lambda _: 10, lambda _: None)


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
