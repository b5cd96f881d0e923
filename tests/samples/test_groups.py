"""From a folder and a sheet to the ions that differ, against a planted truth."""

import re
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import msifs
from tests.conftest import run
from tests.ions.ways import caught
from tests.samples.test_study import assert_rows, section
from tests.writers import cohort, imzml, ions, stained

NAMES = [f"{group}_{number}" for group in ("WT", "KO") for number in range(3)]
ROWS = [
    "dataset,group,animal,slide,age",
    *(f"{name}.imzML,{name[:2]},m{at},{at % 2},{8.5 + at}" for at, name in enumerate(NAMES)),
]
CHANGES = np.array([1, 2, 1, 1, 0, 1, 0.5, 1, 1, 1])
pytestmark = pytest.mark.xdist_group("groups")


@pytest.fixture(scope="module")
def animals(tmp_path_factory):
    """The folder, and each section's amounts. KO sections are smaller, so they have more matrix."""
    folder, rng, amounts = tmp_path_factory.mktemp("cohort"), np.random.default_rng(0), []
    for name, ppm in zip(NAMES, (0, 30, -4, 6, -50, 8), strict=True):
        amounts.append(cohort.AMOUNTS * rng.lognormal(0, 0.06, 10) * (CHANGES if "KO" in name else 1))
        cohort.section(folder / f"{name}.imzML", rng, amounts[-1], ppm, 0.6 if "KO" in name else 0.85)
    sheet(folder)
    return folder, np.array(amounts)


def sheet(folder, rows=ROWS):
    (folder / "samples.csv").write_text("\n".join(rows), "utf-8")
    return folder / "samples.csv"


def test_the_true_changes_and_no_others(animals, tmp_path):
    folder, amounts = animals
    with msifs.open_study(folder, sheet=folder / "samples.csv") as study:
        found, means, pixels = study.compare("group", "KO", "WT", "animal", "slide"), study.means(), study.to_anndata()
        own = pixels[pixels.obs["animal"] == "m4"].X[study["KO_1"].tissue().ravel()]
        assert study.compare("group", "KO", "WT", tissue=False)["q"].lt(0.05).sum() > 10
    differing = found[found["q"] < 0.05].sort_values("mz")
    assert_allclose(differing["mz"], cohort.LIPIDS[CHANGES != 1], 1e-5)
    assert_allclose(differing["log2_fold_change"], [1, -6.6, -1], atol=0.2)
    assert found["p"].dropna().is_monotonic_increasing and "KO (n = 3)" in found.attrs["msifs"]["method"]
    lipids = np.abs(means.var["mz"].to_numpy()[:, None] - cohort.LIPIDS).argmin(axis=0)
    assert_allclose(means[NAMES].X[:, lipids], amounts * 1.02, 0.07, 1)
    assert_allclose(means["KO_1"].X[0], own.mean(axis=0), 1e-5)
    assert means.obs["age"]["KO_1"] == 12.5 and "KO_0.imzML" in means.uns["msifs"]["source"]
    by = "--sheet", folder / "samples.csv", "--by", "group", "KO", "WT", "--subject", "animal", "--block", "slide"
    assert "3 of 14 ions differ" in run("compare", folder, tmp_path / "a.csv", *by)
    assert_allclose(pd.read_csv(tmp_path / "a.csv")["p"], found["p"])


def test_the_page_and_the_figures(animals, tmp_path):
    folder, rows = animals[0], [row.replace(",KO,", ",<b>KO$,") for row in ROWS]
    run("compare", folder, tmp_path / "a.html", "--sheet", sheet(tmp_path, rows), "--by", "group", "<b>KO$", "WT")
    page = (tmp_path / "a.html").read_text("utf-8")
    assert page.count("<img") == 13 and "&lt;b&gt;KO$ (n = 3)" in page and "<b>KO" not in page
    with msifs.open_study(folder, sheet=folder / "samples.csv", regions=np.indices((18, 22))[1] // 11 + 1) as study:
        figure = study.plot([303.233, 834.5291], limits=(100, 900), outlines=True)
    pictures = [axes for axes in figure.axes if axes.images][:6]
    assert [axes.get_title() for axes in pictures] == NAMES and len({axes.get_position().y0 for axes in pictures}) == 2
    assert (
        pictures[4].images[0].get_clim() == (100, 900) and (figure.get_size_inches() * 25.4 <= (180.01, 240.01)).all()
    )
    assert sum(ends[0][0] == ends[1][0] == 220 for ends in pictures[0].collections[0].get_segments()) == 18
    figure.savefig(tmp_path / "a.pdf")
    assert b"/Type3" not in (tmp_path / "a.pdf").read_bytes()
    run("plot", folder / "KO_0.imzML", 303.233, tmp_path / "a.tif", "--width", 85)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert file.pages.first.imagewidth == pytest.approx(85 / 25.4 * 300, abs=1)


def test_the_report_shows_each_sections_offset_and_peaks(animals, tmp_path):
    for name in ("WT_0", "WT_1", "KO_1"):
        for file in animals[0].glob(f"{name}.i*"):
            shutil.copy(file, tmp_path)
    msifs.open_study(tmp_path).save_report(tmp_path / "a.html")
    table = (tmp_path / "a.html").read_text("utf-8").partition('id="sections"')[2].partition("</table>")[0]
    assert_allclose(list(map(float, re.findall(r"([+-][\d.]+) ppm", table))), [-50, 0, 30], atol=1)
    assert re.findall(r"</a></td>\s*<td[^>]*>(\d+)", table) == ["13", "14", "14"]


def test_a_slide_of_several_animals_in_pairs(tmp_path):
    rng, labels = np.random.default_rng(0), np.indices((4, 24))[1] // 3 + 1
    truth = np.repeat(rng.lognormal(6, 1, (4, 1, 12)), 2, axis=1) * rng.lognormal(0, 0.03, (4, 2, 12))
    truth[:, 0, 5] *= 1.3
    source = stained.table(tmp_path / "run/slide.imzML", truth.reshape(8, 12)[labels - 1])
    np.save(tmp_path / "parts.npy", labels)
    rows = [["slide", at + 1, "parts.npy", ["left", "right"][at % 2], f"{at // 2:02}"] for at in range(8)]
    pd.DataFrame(rows, columns=["Dataset", "region", "regions", "side", "mouse"]).to_excel(
        tmp_path / "s.xlsx", index=False
    )
    study = msifs.open_study(source, sheet=tmp_path / "s.xlsx")
    assert_allclose(study.means(tissue=False).X, truth.reshape(8, 12), 1e-6)
    paired = study.compare("side", "left", "right", subject="mouse", tissue=False)
    assert paired.index[paired["q"] < 0.001].tolist() == [5]
    assert_allclose(paired["log2_fold_change"].sort_index(), np.log2(truth[:, 0] / truth[:, 1]).mean(axis=0), atol=1e-6)
    with pytest.warns(msifs.MsifsWarning, match="--subject mouse"):
        assert study.compare("side", "left", "right", tissue=False)["q"].min() > 0.5
    assert msifs.open(source, sheet=tmp_path / "s.xlsx").to_anndata().obs["mouse"].tolist()[:24:6] == [
        "00",
        "01",
        "02",
        "03",
    ]


def test_what_is_odd_in_a_sheet_is_named(animals, tmp_path):
    rows = [*ROWS[:-1], ROWS[1], "KO_9,KO,m9,1,3"]
    rows[2], rows[3] = rows[2].replace(",WT,", ",WT ,"), rows[3].replace(",WT,", ",wt,")
    with caught() as said:
        study = msifs.open_study(animals[0], sheet=sheet(tmp_path, rows))
    for words in (
        "no dataset 'KO_9'",
        "KO_2.imzML: samples.csv has no row",
        "lines 2 and 7",
        "'WT' and 'wt'",
        "spaces around 'WT'",
    ):
        assert words in " ".join(map(str, said))
    with pytest.raises(msifs.OptionError, match="line 4: 'wt' differs"):
        study.compare("group", "KO", "WT")
    with pytest.raises(msifs.SourceError, match="lines 2 and 8 .* differ"):
        msifs.open_study(animals[0], sheet=sheet(tmp_path, [*ROWS, ROWS[1].replace(",WT,", ",KO,")]))


def test_what_cannot_be_answered_is_refused(animals):
    study = msifs.open_study(animals[0], sheet=animals[0] / "samples.csv")
    for arguments, cause in (
        (("animal", "m0", "m1"), "replicates"),
        (("group", "KO", "WT", "group"), "replicates"),
        (("group", "KO", "WT", None, "group"), "goes with the groups"),
        (("group", "KO", "HET"), "they have 'KO', 'WT'"),
        (("sex", "f", "m"), "no column 'sex'"),
    ):
        with pytest.raises(msifs.OptionError, match=cause):
            study.compare(*arguments)


def test_a_subject_in_two_blocks_makes_no_difference(tmp_path):
    rows, rng = ["dataset,group,animal,day"], np.random.default_rng(0)
    for at, (animal, day) in enumerate(zip("aabbcdef", [1, 2] * 4, strict=True)):
        section(
            tmp_path / f"{at}.imzML", heights=ions.HEIGHTS * day**2 * rng.lognormal(0, 0.01, 8), places=ions.PLACES[:12]
        )
        rows.append(f"{at},{'KO' if animal in 'ab' else 'WT'},{animal},{day}")
    found = msifs.open_study(tmp_path, sheet=sheet(tmp_path, rows), bins=9).compare(
        "group", "KO", "WT", "animal", "day"
    )
    assert found["log2_fold_change"].abs().max() < 0.05


def test_unequal_totals_are_warned_of(tmp_path):
    for at, name in enumerate(NAMES):
        section(tmp_path / f"{name}.imzML", scale=(1 + at / 50) * (1 + ("KO" in name)))
    with pytest.warns(msifs.MsifsWarning, match="times as high in KO"):
        msifs.open_study(tmp_path, sheet=sheet(tmp_path)).compare("group", "KO", "WT")


@pytest.mark.parametrize("is_stated", [True, False])
def test_what_was_not_scanned_is_nan(tmp_path, is_stated):
    limits = imzml.cv("MS:1000501", "", 600) + imzml.cv("MS:1000500", "", 1000)
    spectra = ions.centroids(noise=0 if is_stated else 60)
    imzml.write(tmp_path / "wide.imzML", spectra)
    imzml.write(tmp_path / "$RECYCLE.BIN/old.imzML", spectra)
    narrow = [imzml.Spectrum(each.x, each.y, each.mz[each.mz > 600], each.intensity[each.mz > 600]) for each in spectra]
    window = f"<scanWindowList><scanWindow>{limits}</scanWindow></scanWindowList></scan>"
    imzml.write(
        tmp_path / "narrow.imzML", narrow, edit=lambda text: text.replace("</scan>", window) if is_stated else text
    )
    with pytest.warns(msifs.MsifsWarning, match="3 of the study's ions are NaN"):
        table = msifs.open_study(tmp_path).to_anndata()
    assert_rows(table, {"narrow": np.where(ions.SPECIES > 600, ions.HEIGHTS, np.nan), "wide": ions.HEIGHTS}, atol=30)
    assert_allclose(table.var[["frequency", "mean"]].T, [np.ones(8), ions.HEIGHTS], 0.001)


def test_unlike_spectra_share_no_column_and_strangers_are_named(tmp_path):
    section(tmp_path / "a.imzML")
    for name, precursor in ("b", 890.6), ("c", 950.1):
        spectra, selected = ions.centroids(scale=precursor), imzml.cv("MS:1000744", "", precursor)
        for each in spectra:
            each.terms = imzml.cv("MS:1000511", "ms level", 2)
        ion = f"</scanList><precursorList><precursor><selectedIonList><selectedIon>{selected}</selectedIon>"
        ion += "</selectedIonList></precursor></precursorList>"
        imzml.write(tmp_path / f"{name}.imzML", spectra, edit=lambda text, ion=ion: text.replace("</scanList>", ion))
    table = msifs.open_study(tmp_path).to_anndata()
    assert table.var_names.is_unique and (np.isfinite(table.X).sum(axis=0) == len(ions.PLACES)).all()
    assert_rows(table[:, table.var["precursor_mz"] == 950.1], {"a": np.nan, "b": np.nan, "c": 950.1 * ions.HEIGHTS})
    section(tmp_path / "d.imzML", shift=300)
    with pytest.warns(msifs.MsifsWarning, match="shares only 0 of its 8"):
        msifs.open_study(tmp_path).peaks()


@pytest.mark.skipif(sys.platform != "linux", reason="takes bash, and names that are not UTF-8")
def test_more_datasets_than_may_be_open(tmp_path):
    for at in range(24):
        section(tmp_path / f"s/{at:02}.imzML", scale=at + 1, shift=at, places=ions.PLACES[:12])
    for file in tmp_path.glob("s/23.*"):
        file.rename(file.with_stem("caf\udce9"))
    command = [sys.executable, "-m", "msifs", "export", tmp_path / "s", tmp_path / "a.csv", "--bins", "100"]
    subprocess.run(["bash", "-c", 'ulimit -n 48; exec "$@"', "bash", *command], check=True)
    table = pd.read_csv(tmp_path / "a.csv")
    assert_array_equal(table.iloc[::12, -8:], np.outer(np.arange(1, 25), ions.HEIGHTS))
    assert table["dataset"].iloc[-1] == "café"


def test_a_cluster_gives_the_same(animals, tmp_path, monkeypatch):
    from distributed import LocalCluster

    (listed := tmp_path / "a.csv").write_text("mz\n303.2330\n834.5291\n")
    options = {"sheet": animals[0] / "samples.csv", "targets": listed}
    expected = msifs.open_study(animals[0], **options).compare("group", "KO", "WT")
    monkeypatch.setattr("msifs.samples.shelf.Shelved._opened", None)  # so none is opened but by a task
    with LocalCluster(
        n_workers=1, processes=False, host="127.0.0.1", protocol="tcp", dashboard_address=None
    ) as cluster:
        found = msifs.open_study(animals[0], scheduler=cluster.scheduler_address, **options).compare(
            "group", "KO", "WT"
        )
    pd.testing.assert_frame_equal(found, expected)


def test_any_column_of_a_sheet_can_be_stored(animals, tmp_path, mount):
    import anndata
    import spatialdata

    path = sheet(tmp_path, ["dataset,dose (mg/kg),body weight,Body Weight,X,_index", "WT_0,1.5,20,heavy,3,4"])
    source = animals[0] / "WT_0.imzML"
    obs = spatialdata.read_zarr(mount(source, "--sheet", path, "--bins", 9))["spectra"].obs
    assert obs.iloc[0, -5:].tolist() == [1.5, 20, "heavy", 3, 4] and obs["x"].iloc[0] == 0
    assert list(obs)[-5:-3] == ["dose_mg_kg", "body_weight"]
    obs = anndata.read_h5ad(msifs.open(source, sheet=path).export(tmp_path / "a.h5ad")).obs
    assert obs[["dose_mg_kg", "body weight"]].iloc[0].tolist() == [1.5, 20]
