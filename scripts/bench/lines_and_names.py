"""Line scans beside pyteomics, and naming peaks beside the table. Each brings its own data."""

import os
import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import tifffile

import msifs
from scripts import name_rates, workloads
from scripts.bench import report
from scripts.bench.machine import megabytes, run, timed, warm
from scripts.bench.rig import MSIFS
from tests.writers import annotated, other_formats

LIPID_MAPS = workloads.REAL_DATA / "lists/lipidmaps_2017-12-12-v2.tsv"


def lines(settings):
    """The first image of 1 GB of mzML line scans."""
    from psims.controlled_vocabulary.controlled_vocabulary import load_psims, obo_cache
    from pyteomics import mzml

    obo_cache.use_remote = False
    vocabulary = load_psims()  # or pyteomics would load it for each file
    rng, count = np.random.default_rng(0), settings.side or 80

    def sums(path):
        with mzml.MzML(str(path), cv=vocabulary, use_index=False) as scans:
            return [each["intensity array"][abs(each["m/z array"] - 700) <= 1].sum(dtype=float) for each in scans]

    with tempfile.TemporaryDirectory(dir=settings.folder) as name:
        paths = [Path(name, f"lines/line{number}.mzML") for number in range(count)]
        for path in paths:
            scans = [(at, np.sort(rng.uniform(250, 1200, 4400)), rng.lognormal(5, 1.2, 4400)) for at in range(200)]
            other_formats.mzml(path, scans, is_indexed=True)
        warm(source := paths[0].parent)
        for attempt in range(2):  # the first may compile
            os.environ["MSIFS_CACHE_DIR"] = f"{name}/cache{attempt}"
            seconds, _ = run(MSIFS, "image", source, 700, out := f"{name}/{attempt}.tif", "--da", 1)
        theirs, image = timed(lambda: [sums(path) for path in paths])
        np.testing.assert_allclose(tifffile.imread(out), image, 1e-6)
        for measure, value in ((report.SIZE, megabytes(source)), (report.FIRST, seconds), ("pyteomics (s)", theirs)):
            report.record("lines", measure, value)


def names(settings):
    """LIPID MAPS against 100,000 pixels of lipids with true patterns."""
    if not LIPID_MAPS.exists():
        return report.say(f"names are skipped: {LIPID_MAPS} is missing; set MSIFS_REAL_DATA")
    species, _ = annotated.drawn(name_rates.formulas_of(LIPID_MAPS), 340, 0)
    with tempfile.TemporaryDirectory(dir=settings.folder) as name, warnings.catch_warnings(action="ignore"):
        annotated.write(source := Path(name, "data/a.imzML"), species, shape=(settings.side or 316,) * 2)
        report.record("names", report.SIZE, megabytes(source.parent))
        os.environ["MSIFS_CACHE_DIR"] = cache = f"{name}/cache"

        def asked(question):
            shutil.rmtree(cache, ignore_errors=True)
            with msifs.open(source) as dataset:
                return timed(question, dataset)[0]

        for _ in range(2):  # the first may compile
            report.record("names", report.TABLE, asked(lambda dataset: dataset.to_anndata()))
            report.record("names", "annotate (s)", asked(lambda dataset: dataset.annotate(LIPID_MAPS)))
        shutil.rmtree(cache)
        _, memory = run(MSIFS, "annotate", source, out := f"{name}/a.csv", "--database", LIPID_MAPS, "--memory", "1GB")
        report.record("names", "annotate, peak memory with --memory 1GB (MB)", memory)
        table = pd.read_csv(out)
        named = {(each.formula, each.adduct[3:-2] + "1") for each in table.itertuples()}
        report.share("names", "planted ions that are named", len(named & set(species)) / len(species))
