import json
import os
import subprocess
import sys
from dataclasses import fields

import numpy as np
import pytest
from PIL import Image

import msifs
from msifs.base.options import Options, flag
from msifs.outlets.fuse import library, mounts
from tests.conftest import run
from tests.writers import imzml, ions, samples

pytestmark = pytest.mark.usefixtures("fresh")


def test_help_imports_nothing_heavy():
    code = "import sys, msifs.app.cli; print(*{'numpy', 'zarr', 'numba', 'rich', 'psutil'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.strip() == b""


def test_the_default_mount_point_and_the_printed_line(tmp_path, mount):
    import spatialdata

    printed = run("mount", samples.tsf(tmp_path)[0], "--bins", 9, cwd=mount.folder)
    assert "13 measured on a grid of 5 x 3, 20 µm" in printed and "with all its intensities" in printed
    assert eval(printed.split("Open it with: ")[1], {"spatialdata": spatialdata}).path == mount.folder / "run.zarr"
    states = {state["mountpoint"]: state["state"] for state in json.loads(run("status", "--json"))}
    assert states[str(mount.folder / "run.zarr")] == "mounted"
    run("unmount", "run.zarr/", cwd=mount.folder)
    assert os.listdir(mount.folder) == []


def test_each_mistake_gets_one_message(tmp_path, mount):
    good, _ = samples.processed(tmp_path / "good")
    samples.processed(tmp_path / "lone")[0].with_suffix(".ibd").unlink()
    os.truncate(samples.processed(tmp_path / "cut")[0].with_suffix(".ibd"), 1000)
    (tmp_path / "empty").mkdir()
    folder, _ = samples.tsf(tmp_path / "bruker")
    new = mount.folder / "new.zarr"
    for source, point, cause in [
        (tmp_path / "lone", new, "lone/run.ibd"),
        (tmp_path / "cut", new, "run.ibd is cut short"),
        (tmp_path / "empty", new, "empty: no dataset found"),
        (tmp_path / "nowhere", new, "nowhere: no such file"),
        (good, mount(good), "is busy"),
        (good, tmp_path / "cut", "cut: is not empty"),
        (good, good, "inside the source"),
        (folder, folder / "a.zarr", "inside the source"),
        (folder, good, "Not a directory"),
    ]:
        (line,) = run("mount", source, point, code=1).splitlines()
        assert cause in line and not new.exists()


def test_missing_fuse_says_what_to_install(monkeypatch):
    monkeypatch.setattr(library, "_libfuse_3", lambda: None)
    monkeypatch.setenv("MSIFS_LIBFUSE", "3")
    with pytest.raises(msifs.MountError, match="apt-get install fuse3"):
        library.load()


def test_info_as_json_and_the_cache(tmp_path):
    path, _ = samples.tsf(tmp_path)
    report = json.loads(run("info", path, "--json", "--bin-width", 0.01))
    assert report == msifs.open(path, bin_width=0.01).metadata
    assert (report["shape"], report["axis"]["bins"], report["polarity"]) == ({"y": 3, "x": 5}, 156_861, "positive")
    assert str(path) in run("cache") and str(path) not in run("cache", "--clear")


def test_info_describes_each_dataset_of_a_study(tmp_path):
    for name, count in ("a", 3), ("b", 5):
        imzml.write(tmp_path / f"{name}.imzML", [imzml.Spectrum(x, 0, [500.0], [7.0]) for x in range(count)])
    first, second = run("info", tmp_path).split("b.imzML")
    assert "3 measured" in first and "5 measured" in second


def test_info_leads_with_what_matters(tmp_path):
    path, _ = samples.tsf(tmp_path, ClosedProperly=0)
    short, whole = run("info", path), run("info", path, "--verbose")
    assert [line.split()[0] for line in short.splitlines()[1:6]] == ["data", "pixels", "m/z", "ion", "warning"]
    assert "DigitizerNumSamples" in whole and "DigitizerNumSamples" not in short and "law" not in short


def test_the_peaks_command(tmp_path):
    path = imzml.write(tmp_path / "data/a.imzML", ions.centroids())
    run("peaks", path, tmp_path / "command.csv")
    assert msifs.open(path).save_peaks(tmp_path / "python.csv")
    assert (tmp_path / "command.csv").read_text() == (tmp_path / "python.csv").read_text()


def test_each_command_has_an_example_that_it_accepts_and_grouped_options():
    import shlex

    from click.testing import CliRunner

    from msifs.app.cli import main

    for name, command in main.commands.items():
        page = CliRunner().invoke(main, [name, "--help"]).output
        command.make_context(name, shlex.split(page.split("Example:\n")[1].splitlines()[0])[2:])
        own = page.split("Options:")[1].split("\n\n")[0]
        assert not [option.name for option in fields(Options) if f"  {flag(option.name)} " in own]


def test_a_range_that_misses_the_data_is_pointed_out(tmp_path):
    assert "--mz-range misses the data" in run("info", samples.processed(tmp_path)[0], "--mz-range", 1500, 2000)


def test_a_terminal_that_lacks_a_character(tmp_path):
    printed = run(
        "info",
        samples.rapiflex(tmp_path)[0],
        "--rapiflex-axis",
        "sqrt",
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        encoding="cp1252",
    )
    assert "20 µm" in printed and "even in" in printed


def test_python_mistakes_are_named(tmp_path):
    path, _ = samples.tsf(tmp_path)
    dataset = msifs.open(path)
    for call, cause in [
        (lambda: msifs.open(path, binwidth=1), "unknown option 'binwidth'"),
        (lambda: dataset.spectrum(0, 0), "not measured"),
        (lambda: dataset.spectrum(-1, 1), "no pixel of the image"),
        (lambda: dataset.ion_image(500, 5, da=1), "either in ppm or in Da"),
        (lambda: dataset.ion_image(500, -5), "0 or more"),
        (lambda: msifs.open(path, targets=[500.0]), "path of a file"),
        (lambda: msifs.open(path, recalibration="no"), "True or False"),
        (dataset.points, "only timsTOF TDF"),
    ]:
        with pytest.raises(msifs.OptionError, match=cause):
            call()


@pytest.mark.long
def test_the_demo(mount):
    printed = run("demo", mount.folder, "--keep")
    assert "SpatialData object" in printed and mount.folder / "demo-tissue.zarr" in mounts.points()
    run("demo", mount.folder)
    assert mount.folder / "demo-tissue.zarr" not in mounts.points()
    picture = np.array(Image.open(mount.folder / "demo.png").convert("RGB")).astype(int)
    assert (np.ptp(picture[: len(picture) // 2], axis=2) > 40).mean() > 0.4
