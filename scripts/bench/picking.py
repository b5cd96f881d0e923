"""The peak picker against known species and the vendors' picks, and the cost of its table."""

import os
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

import msifs
from scripts import workloads
from scripts.bench import cases, report, tissues
from scripts.bench.machine import run, warm
from scripts.bench.report import FIRST, LEAST, MOST, say

_PPM, _RECURRING = 10, 0.05  # half the width of a cluster of lines, and the share of pixels that makes it recur
_NOISE = 21  # the median of P's random points


def picker(settings):
    """Peaks of tissues with known species, and of real files beside their vendor's. Runs once."""
    with tempfile.TemporaryDirectory(dir=settings.folder) as folder:
        os.environ["MSIFS_CACHE_DIR"] = str(Path(folder) / "cache")
        for variant in tissues.VARIANTS:
            source, truth = tissues.write(variant, folder, settings.side or 60)
            with msifs.open(source) as dataset:
                score = tissues.score(dataset, truth)
            report.share(variant, "species above S/N 5 found", score["found"], LEAST, 0.98)
            report.share(variant, "peaks that are false", score["false"], MOST, 0.01)
            report.share(variant, "sums within 2% of the truth", score["within"], LEAST, 1)
            report.share(variant, "the same, allowing an ideal window's noise", score["within_noise"], LEAST, 1)
            if variant == "profile":
                with msifs.open(source, baseline="auto") as dataset:
                    within = tissues.score(dataset, truth)["within"]
                report.share(variant, "sums within 2%, with --baseline auto", within, LEAST, 0.95)
        for name, agreement in (("timstof/imzy_tsf.d", against_lines), ("flex/flex_wm", against_peak_lists)):
            if not (source := workloads.REAL_DATA / name).exists():
                say(f"{source.name} is skipped: {source} is missing; set MSIFS_REAL_DATA")
                continue
            for measure, value in agreement(source).items():
                report.share(source.name, measure, value)


def against_lines(source):
    """Peaks from a TSF run's profile spectra, beside the line spectra that Bruker picked from them."""
    with msifs.open(source, spectra="profile") as dataset:
        peaks = dataset.peaks()
    with msifs.open(source) as dataset:
        spectra = [dataset.spectrum(x, y) for y, x in np.argwhere(dataset.measured).tolist()]
    mz, intensity = (np.concatenate(each).astype("f8") for each in zip(*spectra, strict=True))
    pixel = np.repeat(np.arange(len(spectra)), [len(masses) for masses, _ in spectra])
    recurring = _recurring(mz, pixel, _RECURRING * len(spectra))
    theirs, lines = _inside(recurring, peaks), _inside(mz, peaks)
    return {
        f"Bruker's {len(recurring)} recurring peaks in a picked window": theirs.any(axis=1).mean(),
        f"the {len(peaks)} picked peaks that recur in Bruker's lines": theirs.any(axis=0).mean(),
        "picked peaks with any line of Bruker's": lines.any(axis=0).mean(),
        "the lines' intensity in picked windows": intensity[lines.any(axis=1)].sum() / intensity.sum(),
    }


def against_peak_lists(source):
    """Peaks of a flex folder, beside those that flexAnalysis listed for its spectra."""
    with msifs.open(source) as dataset:
        peaks = dataset.peaks()
    listed = [peak for path in source.rglob("pdata/1/peaklist.xml") for peak in ElementTree.parse(path).iter("pk")]
    mz, snr = (np.array([float(peak.findtext(tag, "nan")) for peak in listed]) for tag in ("mass", "s2n"))
    inside, strong = _inside(mz, peaks), snr > tissues.LEAST_SNR
    return {
        f"flexAnalysis' {strong.sum()} peaks above S/N 5 in a picked window": inside[strong].any(axis=1).mean(),
        f"the {len(peaks)} picked peaks that flexAnalysis has": inside.any(axis=0).mean(),
    }


def anndata(rig):
    """to_anndata() after the first pass, in a fresh process."""
    if not rig.has(FIRST):
        cases.first(rig)
    out = rig.folder / "anndata.npz"
    command = sys.executable, Path(__file__).with_name("fresh_table.py"), rig.source, out
    if not rig.settings.no_warm_up:  # loads the libraries from disk, and compiles
        rig.clear_cache()
        run(*command)
    rig.clear_cache()
    warm(rig.home)
    rig.record("to_anndata, peak memory (MB)", run(*command)[1])
    with np.load(out) as result:
        rig.record(report.TABLE, float(result["seconds"]))
        rig.record("to_anndata, of which importing anndata (s)", float(result["importing"]))
        rig.record(report.TABLE_MEMORY, result["memory"] / 1e6)
        rig.record(report.TABLE_ALLOWED, (result["allowed"] + result["size"]) / 1e6)
        rig.record("to_anndata, the result (MB)", result["size"] / 1e6)
        rig.record("to_anndata, peaks", len(result["mz_low"]))
        assert tuple(result["shape"]) == (len(workloads.positions(rig.name)[0]), len(result["mz_low"]))
        # A few of the workload's ions lie too close to part, but a quick table of too few peaks must not pass.
        strong = workloads.RECURRING[workloads.LEVELS > tissues.LEAST_SNR * _NOISE]
        assert _inside(strong, result).any(axis=1).mean() >= 0.98
        for number, row in zip(result["numbers"].tolist(), result["rows"], strict=True):
            mz, intensity = workloads.spectrum(rig.name, number)
            assert np.array_equal(row, (intensity.astype("f8") @ _inside(mz, result)).astype("f4")), (rig.name, number)
    out.unlink()
    rig.clear_cache()  # it was filled with other options than the mounts have


def _recurring(mz, pixel, least):
    """The fullest windows first. Splitting at gaps would chain lines of noise into clusters."""
    order = np.argsort(mz)
    mz, pixel = mz[order], pixel[order]
    starts, ends = (np.searchsorted(mz, mz * (1 + sign * _PPM * 1e-6)) for sign in (-1, 1))
    centres, free = [], np.ones(len(mz), bool)
    for line in np.argsort(starts - ends, kind="stable")[: np.sum(ends - starts >= least)]:
        window = slice(starts[line], ends[line])
        if free[line] and len(set(pixel[window])) >= least:
            centres.append(np.median(mz[window]))
            free[slice(*np.searchsorted(mz, mz[line] * (1 + np.array([-3e-6, 3e-6]) * _PPM)))] = False  # its flanks too
    return centres


def _inside(mz, peaks):
    """Which m/z lies in which window, as (m/z, peaks)."""
    mz = np.asarray(mz)[:, None]
    return (np.asarray(peaks["mz_low"]) <= mz) & (mz <= np.asarray(peaks["mz_high"]))
