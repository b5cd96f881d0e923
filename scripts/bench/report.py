"""The figures, and their ratios beside the targets."""

import sys
from itertools import product

import numpy as np

from scripts import workloads

figures, shares = {}, []
FIRST, NEXT, PEER = "first image (s)", "next image, median (ms)", "pyimzML getionimage (s)"
READY, MEAN, SIZE = "index ready (s)", "mean spectrum, once ready (s)", "source size (MB)"
TABLE, TABLE_MEMORY = "to_anndata (s)", "to_anndata, peak memory without mapped files (MB)"
TABLE_ALLOWED = "to_anndata, --memory plus the result (MB)"
IBD = "as imzML: reading the whole .ibd (s)"
LEAST, MOST = "at least", "at most"


def say(text):
    print(text, file=sys.stderr, flush=True)


def record(workload, measure, value):
    figures.setdefault(measure, {})[workload] = value
    say(f"{workload}  {measure}: {value:.4g}")


def share(data, measure, value, bound=None, target=None):
    shares.append((data, measure, value, bound, target))
    say(f"{data}  {measure}: {value:.1%}")


def get(measure, workload):
    """NaN if it was not measured, and so is every ratio made from it."""
    return np.float64(figures.get(measure, {}).get(workload, np.nan))


def _against_converters():
    peer, parse = 1e3 * get(PEER, "P"), get("pyimzML parse (s)", "P")
    yield "first image against pyimzML", "P", (parse + get(PEER, "P")) / get(FIRST, "P"), LEAST, 3
    for name in "PCT":
        thyra, memory = get("Thyra (s)", name), get("Thyra, peak memory (MB)", name)
        yield "first image against Thyra", name, thyra / get(FIRST, name), LEAST, 12 if name == "T" else 20
        for measure in ("next image, median", "next image, 95th percentile"):
            yield f"{measure} against getionimage on P", name, peer / get(f"{measure} (ms)", name), LEAST, 30
        yield "next image against getionimage", name, 1e3 * get(PEER, name) / get(NEXT, name), LEAST, 20
        yield "spectrum against getionimage on P", name, peer / get("spectrum, median (ms)", name), LEAST, 100
        yield "second mount against parsing P", name, parse / get("second mount (s)", name), LEAST, 6
        yield "materialize against Thyra", name, thyra / get("materialize (s)", name), LEAST, 14 if name == "T" else 4
        yield "materialize, its memory", name, memory / get("materialize, peak memory (MB)", name), LEAST, 2
        table = get("Thyra, table size (MB)", name) / get("table size (MB)", name)
        yield "materialize, its table", name, table, LEAST, 1
    for measure in (FIRST, "materialize (s)"):
        small, large = (get(measure, name) / len(workloads.positions(name)[0]) for name in "TL")
        yield f"{measure[:-4]} per spectrum, over T's", "L", large / small, MOST, 1.5


def _against_floors():
    zstd = get("zstd alone (s)", "E")
    yield "first image over zstd alone", "E", get(FIRST, "E") / zstd, MOST, 2
    yield "index ready over zstd alone", "E", get(READY, "E") / zstd, MOST, 7
    yield "materialize over zstd alone", "E", get("materialize (s)", "E") / zstd, MOST, 30
    for measure, target in (("mean_spectrum after open", 8), ("to_anndata after open", 25)):
        yield f"{measure} over NumPy's sum", "C", get(f"{measure} (s)", "C") / get("NumPy's sum (s)", "C"), MOST, target
    for measure, target in ((READY, 2), (NEXT, 1.2)):
        ratio = get(f"baseline: {measure}", "C") / get(measure, "C")
        yield f"{measure} with --baseline auto, over without", "C", ratio, MOST, target
    mean = get("mean_spectrum after open (s)", "P")
    yield "mean_spectrum after open over the first image", "P", mean / get(FIRST, "P"), MOST, 1
    at_once = get("next image, at once, median (ms)", "C")
    yield "next image, at once, against getionimage on P", "C", 1e3 * get(PEER, "P") / at_once, LEAST, 40
    yield "first use over the second", "E", get("first use (s)", "E") / get("second use (s)", "E"), MOST, 2.5
    for system, name in product(("macOS", "Windows"), "PC"):
        measure = f"unindexed image as on {system}, over Linux's"
        yield measure, name, get(measure, name), MOST, 1.5
    yield "next image against zstd alone", "E", 1e3 * zstd / get(NEXT, "E"), LEAST, 100
    yield "gated image against zstd alone", "E", 1e3 * zstd / get("gated image, median (ms)", "E"), LEAST, 20
    yield "mean spectrum against zstd alone", "E", zstd / get(MEAN, "E"), LEAST, 10
    yield "index ready over the first image", "T", get(READY, "T") / get(FIRST, "T"), MOST, 3
    yield "mean spectrum over the first image", "T", get(MEAN, "T") / get(FIRST, "T"), MOST, 0.1
    for name, target in (("E", 1.2), ("T", 1)):
        yield "cache over the source", name, get("cache size (MB)", name) / get(SIZE, name), MOST, target


def _on_slow_storage():
    wire = get("share: the wire (s)", "P")
    yield "share: first image over the wire", "P", get(f"share: {FIRST}", "P") / wire, MOST, 1.2
    yield "share: index ready over the wire", "P", get(f"share: {READY}", "P") / wire, MOST, 1.4
    yield "share: next image against the wire", "P", 1e3 * wire / get(f"share: {NEXT}", "P"), LEAST, 150
    yield "share: bytes read over the source", "P", get("share: read (MB)", "P") / get(SIZE, "P"), MOST, 1.2
    evicted = get("next image, evicted, median (ms)", "C")
    yield "next image, evicted, against getionimage on P", "C", 1e3 * get(PEER, "P") / evicted, LEAST, 30
    again = get("first image of the second mount, cold (s)", "P") / get("first image, cold (s)", "P")
    yield "cold: a second mount's first image over a first mount's", "P", again, MOST, 1


def _against_readers():
    yield "next image served, over the mount's", "P", get(f"served: {NEXT}", "P") / get(NEXT, "P"), MOST, 1.5
    yield "first image against M2aia", "P", get(f"M2aia in process: {FIRST}", "P") / get(FIRST, "P"), LEAST, 4
    theirs, ours = (get(f"{library} in process: {NEXT}", "P") for library in ("M2aia", "msifs"))
    yield "next image in process against M2aia", "P", theirs / ours, LEAST, 15
    yield "points against OpenTIMS", "E", get("OpenTIMS query (s)", "E") / get("points (s)", "E"), LEAST, 1
    yield "first image against pyteomics", "lines", get("pyteomics (s)", "lines") / get(FIRST, "lines"), LEAST, 5


def _of_the_table():
    yield "annotate over to_anndata", "names", get("annotate (s)", "names") / get(TABLE, "names"), MOST, 3
    yield "the whole .ibd over the first image", "T", get(IBD, "T") / get(FIRST, "T"), MOST, 2
    yield "to_anndata over the first image", "P", get(TABLE, "P") / get(FIRST, "P"), MOST, 1.5
    memory = get(TABLE_MEMORY, "P") / get(TABLE_ALLOWED, "P")
    yield "to_anndata, its memory over --memory plus the result", "P", memory, MOST, 1


def _of_the_workbench():
    for name in "PE":
        for measure in ("arrow key to screen, 95th percentile", "typed m/z to screen, median", "longest block"):
            target = 60 if name == "E" and "typed" in measure else 100
            yield f"workbench: {measure} (ms)", name, get(f"workbench: {measure} (ms)", name), MOST, target


def _verdict(value, bound, target):
    return "met" if (value >= target if bound == LEAST else value <= target) else "missed"


def _cell(value):
    return "" if value is None else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def show():
    if figures:
        _show_figures()
    if shares:
        print("\n| Peaks of | Share | Measured | Target | |\n|---|---|---:|---:|---|")
        for data, measure, value, bound, target in shares:
            goal = f"{bound} {target:.0%} | {_verdict(value, bound, target)}" if bound else "|"
            print(f"| {data} | {measure} | {value:.1%} | {goal} |")


def _show_figures():
    names = list(dict.fromkeys(name for values in figures.values() for name in values))
    print(f"| | {' | '.join(names)} |\n|---|{'---:|' * len(names)}")
    for measure, values in figures.items():
        print(f"| {measure} | {' | '.join(_cell(values.get(name)) for name in names)} |")
    print('\n"Against" is how many times faster or smaller, and "over" how many times slower or larger.')
    print("\n| Ratio | Workload | Measured | Target | |\n|---|---|---:|---:|---|")
    rows = [*sorted(_against_converters()), *_against_floors(), *_on_slow_storage(), *_against_readers()]
    for measure, name, ratio, bound, target in [*rows, *_of_the_table(), *_of_the_workbench()]:
        if not np.isnan(ratio):
            print(f"| {measure} | {name} | {_cell(ratio)} | {bound} {target:g} | {_verdict(ratio, bound, target)} |")
