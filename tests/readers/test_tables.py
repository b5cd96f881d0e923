"""Tables of pixels: our own exports, and those of other programs."""

import anndata
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

import msifs
from tests import oracles
from tests.writers import imzml, ions, regions

CUBE, MZ = np.arange(1, 37).reshape(3, 4, 3) / 4, [760.5851, 303.233, 885.55]
Y, X = np.indices((3, 4)).reshape(2, -1)


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".h5ad"])
@pytest.mark.parametrize("is_named", [False, True])
def test_our_own_exports_open_again(tmp_path, suffix, is_named):
    (listed := tmp_path / "t.csv").write_text(
        "name,mz,ppm\n=PC 34:1,311.1687,20\nnarrow,311.1687,1\nnone,400,5\nx y,522.3554,20\n"
    )
    first = msifs.open(regions.write(tmp_path / "run"), targets=listed if is_named else None)
    again = msifs.open(first.export(tmp_path / f"a{suffix}"))
    pd.testing.assert_frame_equal(again.to_anndata().to_df(), first.to_anndata().to_df())
    assert [again.metadata[key] for key in ("pixel_size_um", "origin")] == [[20, 30], {"x": 1, "y": 1}]
    assert ("no m/z" in oracles.said(again)) == (is_named and suffix == ".csv")
    assert_array_equal(again.ion_image("x y" if is_named else 522.3554), first.ion_image(522.3554, 20))


def written(path, header="{}", names=("x", "y"), step=1, **how):
    columns = {names[0]: 3 + step * X, names[1]: step * Y} | {
        header.format(mz): CUBE[Y, X, at] for at, mz in enumerate(MZ)
    }
    pd.DataFrame(columns).assign(note="ü").iloc[::-1].to_csv(path, **{"index": False} | how)


FILES = {
    "german.csv": lambda path: written(path, "m/z {}", sep=";", decimal=",", encoding="cp1252"),
    "unicode.txt": lambda path: written(path, "mz_{}", ("X", "Y"), sep="\t", encoding="utf-16"),
    "r.tsv": lambda path: written(path, "X{}", sep="\t", index=True, index_label=False),
    "lengths.csv": lambda path: written(path, "{} ± 0.01", ("x (mm)", "y (mm)"), 0.025),
    "named.csv": lambda path: written(path, "PC 34:1 ({:.4f})", ("col", "row")),
    "frame.h5ad": lambda path: anndata.AnnData(
        CUBE[Y, X], var={"mz": MZ}, obsm={"spatial": pd.DataFrame({"y": Y, "x": X}).rename(index=str)}
    ).write_h5ad(path),
    "titled.csv": lambda path: (
        written(path),
        path.write_bytes(b"# SCiLS Lab\r\n\r\n" + path.read_bytes() + b",,,,,\n"),
    ),
    "sparse.h5ad": lambda path: anndata.AnnData(
        sparse.csc_matrix(CUBE[Y, X]), var={"m.z": MZ}, obsm={"spatial": np.c_[X, Y] * 50.0}
    ).write_h5ad(path),
}


@pytest.mark.parametrize("name", FILES)
def test_tables_as_programs_save_them(tmp_path, name):
    FILES[name](tmp_path / name)
    dataset = msifs.open(tmp_path / name)
    assert_array_equal(dataset.ion_images(MZ), np.moveaxis(CUBE, 2, 0))
    assert dataset.metadata["pixel_size_um"] == ([25, 25] if name == "lengths.csv" else None)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ('1,1,"1,234"\n', "thousands"),
        ("1,1,high\n", "'high'"),
        ("1,,5\n", "number under 'y'"),
        ("1,1,5\n2,1\n", "cut short"),
        ('1,1,"2,5"\n2,1,1.234\n', "thousands"),
    ],
)
def test_a_bad_table_is_named(tmp_path, rows, cause):
    (tmp_path / "a.csv").write_text("x,y,760.5\n" + rows)
    with pytest.raises(msifs.SourceError, match=f"a.csv: .*{cause}"):
        msifs.open(tmp_path / "a.csv")


def test_a_row_without_values_was_not_measured(tmp_path):
    (tmp_path / "a.csv").write_text("x,y,760.5,761.5\n1,1,5,6\n2,1,NA,\n3,1,7, \n")
    dataset = msifs.open(tmp_path / "a.csv")
    assert dataset.measured.tolist() == [[True, False, True]] and "1 cells are empty" in oracles.said(dataset)
    assert dataset.ion_image(760.5).tolist() == [[5, 0, 7]]


def test_our_own_csv_that_is_cut_within_a_number_is_refused(tmp_path):
    path = msifs.open(regions.write(tmp_path / "run")).export(tmp_path / "a.csv")
    path.write_bytes(path.read_bytes().rstrip())
    with pytest.raises(msifs.SourceError, match="a.csv: is cut short"):
        msifs.open(path)


@pytest.mark.parametrize("offset", [0, 7, 8.4, 10, 13.4])
def test_sections_whose_rasters_start_anywhere(tmp_path, offset):
    rows = [
        (x + section * (200 + offset), y + section * offset, "ab"[section], 1 + section)
        for section in (0, 1)
        for x, y in 20 * np.indices((5, 6)).reshape(2, -1).T
    ]
    pd.DataFrame(rows, columns=["x (µm)", "y (µm)", "Region", "760.5"]).to_csv(tmp_path / "a.csv", index=False)
    for name, value in ("a", 1), ("b", 2):
        dataset = msifs.open(tmp_path / "a.csv", region=name)
        assert_array_equal(dataset.ion_image(760.5), np.full((6, 5), value))
        assert dataset.metadata["pixel_size_um"] == [20, 20]


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".h5ad"])
def test_an_export_keeps_its_planes_regions_and_polarity(tmp_path, suffix):
    spectra = [
        imzml.Spectrum(x + 1, y + 1, np.sort(MZ), z + CUBE[y, x], z=z + 1, terms=ions.POLARITY["negative"])
        for z, y, x in np.ndindex(2, 3, 4)
    ]
    options = {"pixel_size": 20, "z_spacing": 70, "regions": (X < 2).reshape(3, 4)}
    first = msifs.open(imzml.write(tmp_path / "a.imzML", spectra), **options)
    again = msifs.open(first.export(tmp_path / f"b{suffix}"))
    one, other = first.to_anndata(), again.to_anndata()
    assert_array_equal(other.X, one.X), assert_array_equal(other.obsm["spatial"], one.obsm["spatial"])
    pd.testing.assert_frame_equal(other.obs, one.obs)
    assert again.metadata["polarity"] == (None if suffix == ".csv" else "negative")


def test_a_column_added_to_an_export_is_no_ion(tmp_path):
    written(tmp_path / "a.csv")
    pd.read_csv(msifs.open(tmp_path / "a.csv").export(tmp_path / "b.csv")).assign(cluster=7).to_csv(tmp_path / "c.csv")
    table = msifs.open(tmp_path / "c.csv").to_anndata()
    assert_array_equal(table.X, CUBE[Y, X][:, np.argsort(MZ)])
    assert set(table.obs["cluster"]) == {7}
