"""Registers real and made-up sections with their images in random poses, and with those of other tissues."""

import argparse
import os
import tempfile
import time
import warnings
from itertools import product
from pathlib import Path

import numpy as np
from PIL import Image

import msifs
from tests.writers import stained

VARIANTS = {"plain": {}, "crop": {"crop": True}, "light": {"light": True}, "slide": {}}


def pairs(data):
    """By name: the cube, its m/z values, the picture, the map, and the pixels that count."""
    cube, _, mz = stained.real(data / "bladder")
    picture = np.asarray(Image.open(data / "bladder/stained.tif").convert("RGB"))
    found = {"bladder": (cube, mz, picture, stained.BLADDER_MAP, np.ones(cube.shape[:2], bool))}
    # Two neighbouring sections: the colours of one stand in for ions, and the publisher's landmarks give the map.
    files = [data / f"kidney-stains/Rat-Kidney_{stain}.jpg" for stain in ("HE", "PanCytokeratin")]
    marks = [np.loadtxt(each.with_suffix(".csv"), delimiter=",", skiprows=1)[:69, 1:] for each in files]
    to_other = np.linalg.lstsq(np.column_stack([marks[0], np.ones(69)]), marks[1] / 12)[0].T
    dark = 255.0 - np.asarray(Image.open(files[1]).reduce(12))
    cube = np.random.default_rng(0).poisson(dark @ np.random.default_rng(1).random((3, 12)) ** 3) * 1.0
    found["kidney"] = (
        cube,
        None,
        np.asarray(Image.open(files[0])),
        np.vstack([to_other, [0, 0, 1]]),
        dark.mean(axis=2) > 40,
    )
    for seed in range(2):
        cube, *rest = stained.made_up(seed)
        found[f"made up {seed}"] = cube, None, *rest
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the public files' folder `tissue`")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--ways", type=int, default=3, help="of: scale known, unknown, and with unmeasured corners")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    known, rows, seed = pairs(arguments.data), [], 1000 * arguments.seed
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["MSIFS_CACHE_DIR"], path = scratch, Path(scratch, "a.bmp")
        for (name, (cube, mz, picture, truth, counted)), way in product(known.items(), range(arguments.ways)):
            y, x = np.indices(counted.shape) / np.reshape(counted.shape, (2, 1, 1))
            measured = (np.abs(x - 0.5) + np.abs(y - 0.5) < 0.75) | (way < 2)
            dataset = msifs.open(stained.table(Path(scratch, f"{name}{way}.imzML"), cube, measured, mz))
            dataset.tissue()
            others = [each[2] for other, each in known.items() if other != name]
            for variant, how in [*VARIANTS.items(), ("other", {})]:
                shown = others[way] if variant == "other" else picture
                image, to_pixels = stained.posed(
                    shown, truth, seed := seed + 1, **how, others=others * (variant == "slide")
                )
                image.save(path)
                size, start = 20 * np.sqrt(abs(np.linalg.det(to_pixels))) * 1.03, time.perf_counter()
                found = dataset.register(path, pixel_size=None if way == 1 else size)
                miss = stained.miss(np.diag([0.05, 0.05, 1]) @ found.matrix, to_pixels, counted & measured)
                rows.append((variant == "other", miss, found.confident, time.perf_counter() - start))
                print(f"{name:10} {way} {variant:6} {miss:6.2f} px {rows[-1][3]:4.1f} s", found.confident, flush=True)
    is_other, miss, confident, seconds = np.array(rows).T
    own, is_wrong = is_other == 0, (is_other == 1) | (miss > 3)
    print(f"{(miss[own] <= 1.5).sum()} of {own.sum()} within 1.5 pixels, {confident[own].sum():.0f} confident")
    print(f"{confident[is_wrong].sum():.0f} of {is_wrong.sum()} wrong results or other tissues called confident")
    print(
        f"median {np.median(seconds[own]):.1f} s, at most {seconds[own].max():.1f} s; {seconds.max():.1f} s to refuse"
    )


if __name__ == "__main__":
    main()
