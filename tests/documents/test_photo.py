"""Photographs against plain Pillow."""

import errno
import os
import subprocess
import sys
import tempfile

import numpy as np
import pytest
import tifffile
from PIL import Image

from msifs.base.errors import OutputError, SourceError
from msifs.documents import photo, photo_strips
from msifs.documents.photo import Photo
from tests.conftest import ROOT

ONE_STRIP = {"strip_size": 2**31 - 1}
KINDS = {
    "png": ("png", {}, "RGB RGBA P 1 L LA I;16"),
    "bmp": ("bmp", {}, "RGB RGBA P 1 L"),
    "jpeg": ("jpg", {}, "RGB CMYK L"),
    "progressive": ("jpg", {"progressive": True}, "RGB"),
    "raw": ("tif", {}, "RGB RGBA P PA CMYK 1 L LA I;16 I;16B I F"),
    "lzw": ("tif", {"compression": "tiff_lzw"}, "RGB RGBA P CMYK YCbCr 1 L LA I;16 I F"),
    "jpeg strips": ("tif", {"compression": "jpeg"}, "RGB YCbCr L"),
    "one lzw": ("tif", {"compression": "tiff_lzw", **ONE_STRIP}, "RGB RGBA P CMYK YCbCr 1 L LA I;16 I F"),
    "one deflate": ("tif", {"compression": "tiff_adobe_deflate", "tiffinfo": {317: 2}, **ONE_STRIP}, "RGB I;16"),
    "one jpeg": ("tif", {"compression": "jpeg", **ONE_STRIP}, "RGB YCbCr CMYK L"),
}


@pytest.fixture(autouse=True)
def small(monkeypatch):
    """Small pictures take the paths of large ones."""
    monkeypatch.setattr(photo, "_SMALLEST_SIDE", 40)
    monkeypatch.setattr(photo, "_BAND_PIXELS", 7000)
    monkeypatch.setattr(photo_strips, "HUGE_PIXELS", 70_000)
    monkeypatch.setattr(photo_strips, "_BLOCK", 5000)


def noise(*shape, dtype=np.uint8):
    values = np.random.default_rng(0).integers(0, 2**16, shape).astype(dtype)
    values[50:120] = 7
    return values


def write(folder, kind, mode="RGB", **more):
    if mode[0] in "IF":
        values = noise(301, 523, dtype={"I;16": "<u2", "I;16B": ">u2", "I": "i4", "F": "f4"}[mode])
        image = Image.fromarray(values / 3 if mode == "F" else values)
    else:
        image = Image.fromarray(noise(301, 523, 4))
        image = image if mode == "RGBA" else image.convert("RGB").convert(mode)
    suffix, options, _ = KINDS[kind]
    image.save(path := folder / f"slide.{suffix}", **options, **more)
    return path


def read(picture, level=0):
    height, width = picture.levels[level]
    return picture.read(level, (slice(None), slice(0, height), slice(0, width)))


def check(path):
    picture = Photo(path)
    with path.open("rb") as file:
        whole = Image.open(file).convert("F" if picture.dtype.kind == "f" else "RGB" if picture.channels[1:] else "L")
    assert len(picture.levels) == 5
    for level in range(5):
        np.testing.assert_array_equal(read(picture, level).transpose(1, 2, 0), np.atleast_3d(whole), strict=True)
        whole = whole.reduce(2)


@pytest.mark.parametrize(("kind", "mode"), [(kind, mode) for kind in KINDS for mode in KINDS[kind][2].split()])
def test_every_level_is_pillows(tmp_path, kind, mode):
    check(write(tmp_path, kind, mode))


@pytest.mark.parametrize("kind", ["raw", "lzw", "one lzw", "one jpeg"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_tiff_is_turned_upright(tmp_path, kind, orientation):
    check(write(tmp_path, kind, tiffinfo={274: orientation}))


@pytest.mark.parametrize("dtype", ["u1", "<u2", ">u2"])
@pytest.mark.parametrize("planes", [False, True])
@pytest.mark.parametrize("layout", [{"tile": (64, 64)}, {"rowsperstrip": 200}, {"rowsperstrip": 301, "bigtiff": True}])
def test_tiff_layouts(tmp_path, dtype, planes, layout):
    if dtype == ">u2" and "bigtiff" in layout:
        layout = {"rowsperstrip": 301}  # Pillow reads no big-endian BigTIFF
    values = noise(301, 523, 3, dtype=dtype)
    values, order = (values.transpose(2, 0, 1), "separate") if planes else (values, "contig")
    options = {"photometric": "rgb", "planarconfig": order, "compression": "zlib", "predictor": True}
    tifffile.imwrite(tmp_path / "slide.tif", values, **options, **layout)
    check(tmp_path / "slide.tif")


@pytest.mark.filterwarnings("ignore:.*(EXIF|Truncated)")
@pytest.mark.parametrize("kind", KINDS)
def test_a_truncated_file_is_named(tmp_path, kind):
    path = write(tmp_path, kind)
    os.truncate(path, path.stat().st_size * 2 // 3)
    with pytest.raises(SourceError, match=f"{path.name}: the photograph cannot be read"):
        read(Photo(path))


@pytest.mark.parametrize("rows", [8, 301])
def test_truncated_strips_behind_a_whole_header_are_named(tmp_path, rows):
    tifffile.imwrite(path := tmp_path / "slide.tif", noise(301, 523, 3), compression="zlib", rowsperstrip=rows)
    os.truncate(path, path.stat().st_size - 100)
    picture = Photo(path)
    with pytest.raises(SourceError, match="slide.tif"):
        read(picture)


@pytest.mark.parametrize("kind", ["png", "lzw", "one lzw", "one deflate"])
def test_damage_in_the_middle_is_named(tmp_path, kind):
    path = write(tmp_path, kind)
    with path.open("r+b") as file:
        file.seek(path.stat().st_size // 2)
        file.write(b"\xff" * 9000)
    with pytest.raises(SourceError, match=path.name):
        read(Photo(path))


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize("full", range(6))
def test_a_full_disk_is_an_output_error_and_is_not_kept(tmp_path, monkeypatch, full):
    picture, real, numbers = Photo(write(tmp_path, "png")), tempfile.TemporaryFile, iter(range(99))
    monkeypatch.setattr(
        tempfile,
        "TemporaryFile",
        lambda **options: open("/dev/full", "r+b") if next(numbers) == full else real(),  # noqa: SIM115
    )
    with pytest.raises(OutputError, match=os.strerror(errno.ENOSPC)):
        read(picture)
    assert read(picture).any()


def test_without_fallocate(tmp_path, monkeypatch):
    monkeypatch.delattr(os, "posix_fallocate", raising=False)
    check(write(tmp_path, "png"))


MEASURE = """
import pathlib, re, sys
from msifs.documents import photo, photo_strips

def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024

list(photo_strips._lzw(iter([b"0"])))  # compiled beforehand
picture, before = photo.Photo(pathlib.Path(sys.argv[1])), peak()
picture.read(0, (slice(0, 1),) * 3)
print(peak() - before)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "progressive"])
@pytest.mark.long
def test_memory_stays_far_below_the_pictures_size(tmp_path, kind):
    suffix, options, _ = KINDS[kind]
    Image.new("RGB", (8000, 6000), "teal").save(path := tmp_path / f"slide.{suffix}", **options)
    used = int(subprocess.check_output([sys.executable, "-c", MEASURE, path], cwd=ROOT))
    path.unlink()
    assert used < 90e6  # the pixels take 192 MB
