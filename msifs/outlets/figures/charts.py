"""The report's charts."""

from collections.abc import Mapping

import numpy as np

from msifs.analyses.quality import Quality
from msifs.engine import Engine
from msifs.ions.catalogue import Catalogue
from msifs.outlets.figures.canvas import Canvas, literal, tidy
from msifs.outlets.figures.subjects import quantity_of

_INK, _FAINT = "#1f5fa8", "#b7c8dd"
_MOST_DOTS, _MOST_STICKS, _LABELLED = 5000, 3000, 8


def mean_spectrum(ions: Catalogue) -> Canvas:
    engine = ions.engine
    mz, mean = ions.as_drawn(engine.bins.mean())
    cells = np.split(np.arange(len(mz)), np.flatnonzero(np.diff(_cells(mz, _MOST_STICKS))) + 1)
    tallest = np.array([cell[mean[cell].argmax()] for cell in cells])
    figure = Canvas((9.5, 2.7), layout="constrained")
    axes = figure.subplots()
    axes.vlines(mz[tallest], 0, mean[tallest], color=_INK, linewidth=0.8)
    labelled: list[float] = []
    for at in tallest[np.argsort(-mean[tallest])][: np.sum(mean[tallest] > mean.max() / 50)]:
        if len(labelled) < _LABELLED and all(abs(mz[at] - each) > np.ptp(mz) / 16 for each in labelled):
            labelled.append(mz[at])
            axes.annotate(f"{mz[at]:.3f}", (mz[at], mean[at]), (0, 2), textcoords="offset points", ha="center", size=7)
    tidy(
        axes,
        xlabel="m/z",
        ylabel=f"mean {quantity_of(engine.options.given())}",
        ylim=(min(0, mean.min()), 1.1 * mean.max() or 1),
    )
    return figure


def along_the_run(quality: Quality) -> Canvas:
    figure = Canvas((9.5, 4.8), layout="constrained")
    total, error, empty = figure.subplots(3, sharex=True, height_ratios=(3, 3, 2))
    sizes = np.array([len(rows) for rows in quality.stretches])
    middles, dots = np.cumsum(sizes) - (sizes - 1) / 2, np.arange(0, len(quality.order), 1 + sizes.sum() // _MOST_DOTS)
    for axes, values, label in ((total, quality.tic, "total ion current"), (error, quality.shifts, "m/z shift (ppm)")):
        axes.plot(dots + 1, values[quality.order[dots]], ".", color=_FAINT, markersize=2.5 if len(dots) > 200 else 7)
        axes.plot(middles, quality.trend(values), color=_INK, linewidth=1.6)
        tidy(axes, ylabel=label)
    total.set_ylim(bottom=min(0, quality.tic.min()))
    if not np.isfinite(quality.shifts).any():
        error.text(0.5, 0.5, "too few shared peaks to tell", transform=error.transAxes, ha="center", color="gray")
        error.set_yticks([])
    shares = [100 * quality.is_empty[rows].mean() for rows in quality.stretches]
    empty.bar(middles, shares, sizes, color=_INK)
    tidy(empty, ylabel="empty (%)", xlabel="pixel, in the order of acquisition", ylim=(0, max(5, 1.1 * max(shares))))
    figure.align_ylabels()
    return figure


def between_sections(engines: Mapping[str, Engine], qualities: Mapping[str, Quality]) -> Canvas:
    names = [literal(name[-30:]) for name in engines]
    figure = Canvas((9.5, 1.6 + 0.3 * max(len(names), 4)), layout="constrained")
    totals, likeness = figure.subplots(1, 2, width_ratios=(3, 2))
    for at, quality in enumerate(qualities.values()):
        least, low, median, high, most = np.percentile(quality.tic, [5, 25, 50, 75, 95])
        totals.hlines([at, at], [least, low], [most, high], _FAINT, linewidth=[1.5, 9])
        totals.plot(median, at, "o", color=_INK)
    totals.set_yticks(range(len(names)), names)
    tidy(totals, xlabel="total ion current (median, quartiles, 5 to 95%)", ylim=(len(names) - 0.5, -0.5))
    totals.set_xlim(left=0)
    shown = likeness.imshow(alike := similarities(engines), vmin=0, vmax=1, cmap="Blues", aspect="auto")
    for (row, column), value in np.ndenumerate(alike) if len(names) <= 8 else ():
        likeness.text(column, row, f"{value:.2f}", ha="center", va="center", size=8, color="w" if value > 0.6 else "k")
    likeness.set(xticks=range(len(names)), yticks=[], xlabel="the same sections, in that order", xticklabels=[])
    figure.colorbar(shown, label="likeness of mean spectra")
    return figure


def similarities(engines: Mapping[str, Engine]) -> np.ndarray:
    """Cosines of the mean spectra in whole masses, after a square root, so that no few peaks decide."""
    masses = [np.round(each.axis.centres * 0.9995) for each in engines.values()]  # an organic ion's usual mass defect
    every, spectra = np.unique(np.concatenate(masses)), []
    for engine, own in zip(engines.values(), masses, strict=True):
        spectrum = np.sqrt(np.bincount(np.searchsorted(every, own), engine.bins.mean(), len(every)).clip(0))
        spectra.append(spectrum / (np.linalg.norm(spectrum) or 1))
    return np.array(spectra) @ np.array(spectra).T


def _cells(mz: np.ndarray, count: int) -> np.ndarray:
    return np.floor((mz - mz[0]) / (np.ptp(mz) or 1) * count)
