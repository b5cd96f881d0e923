"""The manual's examples run, and it names every command and option."""

import os
import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import anndata
import numpy as np
import pytest

from msifs.app import cli
from msifs.app import tissue as planted
from msifs.base.options import Options, flag
from tests.conftest import ROOT, run


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.S)


@pytest.fixture
def after_the_demo(mount, tissue, monkeypatch):
    (mount.folder / "msifs-demo").mkdir()
    for suffix in (".imzML", ".ibd"):
        (mount.folder / f"msifs-demo/demo-tissue{suffix}").write_bytes(tissue.with_suffix(suffix).read_bytes())
    monkeypatch.chdir(mount.folder)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")


def test_the_readme(after_the_demo):
    planted.write_study(Path("msifs-demo/study"))
    subprocess.run(["bash", "-ec", examples("README.md", "sh")[1]], check=True)
    assert Path("885.5499.png").read_bytes().startswith(b"\x89PNG") and Path("copy.zarr/tables/spectra/X").is_dir()


def test_the_python_page_finds_the_tissues_structures(after_the_demo):
    import matplotlib

    matplotlib.use("agg")
    names = {}
    for code in examples("docs/python.md", "python"):
        exec(code, names)
    assert names["image"][28, 45] == names["intensity"][np.abs(names["mz"] - 885.5499).argmin()]
    truth = planted.structures()[planted.structures() >= 0]
    agreeing = sum(np.bincount(truth[names["cluster"] == cluster]).max() for cluster in range(5))
    assert agreeing > 0.9 * len(truth)
    assert len(np.unique(matplotlib.pyplot.imread("clusters.png").reshape(-1, 4), axis=0)) > 5


def test_the_tutorial_from_top_to_bottom(mount, monkeypatch):
    import matplotlib

    matplotlib.use("agg")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    subprocess.run(["bash", "-ec", "".join(examples("docs/tutorial.md", "sh"))], cwd=mount.folder, check=True)
    monkeypatch.chdir(mount.folder / "msifs-demo")
    names = {}
    for code in examples("docs/tutorial.md", "python"):
        exec(code, names)
    assert len(names["peaks"]) == 48 and {"FA 20:4", "PS 40:6", "PI 38:4"} <= set(names["names"]["name"])
    changes = names["changes"].head(11).set_index(names["changes"]["mz"].head(11).round(2))["log2_fold_change"]
    np.testing.assert_allclose(changes[[303.23, 834.53, 885.55]], np.log2([4, 0.3, 0.5]), atol=0.15)
    top = names["answer"].iloc[0]
    assert (
        top["name"] == "FA 20:4" and top["q"] < 0.05 and 2 ** top["log2_fold_change"] == pytest.approx(7 / 6, abs=0.05)
    )
    tissue = planted.structures() >= 0
    truth = np.where(planted.lesion() & (planted.structures() == 0), 5, planted.structures())[tissue]
    clusters = names["injured"].obs["cluster"].to_numpy()
    assert len({np.bincount(clusters[truth == each]).argmax() for each in range(6)}) == 6
    np.testing.assert_array_equal(names["intensity"], anndata.read_h5ad("lipids.h5ad")["injured-0"].X[0])
    assert all(
        Path(name).stat().st_size > 5000 for name in ("report.html", "sections.pdf", "overlay.png", "clusters.png")
    )


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M) if anchor else []
            slugs = [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
            assert target.exists() and (not anchor or anchor in slugs), (page.name, name, anchor)


def test_every_command_and_option_is_in_the_manual():
    page = (ROOT / "docs/options.md").read_text()
    flags = [flag(option.name).replace("--recal", "--no-recal") for option in fields(Options)]
    assert [name for name in flags + [f"msifs {command}" for command in cli.main.commands] if name not in page] == []


def test_the_sharing_page(after_the_demo):
    exec(examples("docs/sharing.md", "python")[0], names := {})
    np.testing.assert_allclose(names["image"].sum(), planted.planted()[885.5499].sum(), 1e-3)
    assert any(np.array_equal(names["image"], each) for each in names["peaks"])


def test_from_a_run_and_a_scan_to_a_table(after_the_demo, monkeypatch):
    from msifs.app import demo_stain

    Path("msifs-demo/study").mkdir()
    planted.write(Path("msifs-demo/study/injured.imzML"), injured=True)
    planted.write_list(Path("msifs-demo/lipids.csv"))
    demo_stain.write(Path("msifs-demo"))
    monkeypatch.chdir("msifs-demo")
    for line in examples("docs/places.md", "sh")[0].splitlines()[1:]:
        run(*line.split()[1:])
    exec(examples("docs/places.md", "python")[0], names := {})
    ratios = names["table"].loc["lesion"] / names["table"].loc["other side"]
    np.testing.assert_allclose(ratios[list(planted.IN_THE_LESION)], list(planted.IN_THE_LESION.values()), 0.15)
    assert Path("stained-check.png").exists() and names["changes"]["name"].iloc[0] == "FA 20:4"
