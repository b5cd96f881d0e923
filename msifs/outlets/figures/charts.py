"""The report's charts."""

from collections.abc import Mapping

import numpy as np

from msifs.analyses.quality import Quality
from msifs.engine import Engine
from msifs.ions.catalogue import Catalogue
from msifs.outlets.figures.canvas import Canvas, literal, tidy
from msifs.outlets.figures.subjects import quantity_of

_INK, _FAINT, _MARKED = "#1f5fa8", "#b7c8dd", "#d97706"
_MOST_DOTS, _MOST_STICKS, _LABELLED = 5000, 3000, 8


def mean_spectrum(ions: Catalogue) -> Canvas:
    engine = ions.engine
    mz, mean = ions.as_drawn(engine.bins.mean())
    cells = np.split(np.arange(len(mz)), np.flatnonzero(np.diff(_cells(mz, _MOST_STICKS))) + 1)
    tallest = np.array([cell[mean[cell].argmax()] for cell in cells])
    figure = Canvas((9.5, 2.7), layout="constrained")
    axes = figure.subplots()
    axes.vlines(mz[tallest], 0, mean[tallest], color=_INK, linewidth=0.8)
    labelled, peaks = list[float](), ions.finder.picking.at_hand
    for at in np.argsort(-peaks.strength)[: np.sum(peaks.strength > peaks.strength.max(initial=0) / 50)]:
        own, is_apart = peaks.mz[at], all(abs(peaks.mz[at] - each) > np.ptp(mz) / 16 for each in labelled)
        if len(labelled) < _LABELLED and is_apart and mz[0] <= own <= mz[-1]:
            labelled.append(own)
            first, stop = np.searchsorted(mz, [peaks.low[at], peaks.high[at]])
            top = mean[max(first - 1, 0) : stop + 1].max()
            axes.annotate(f"{own:.3f}", (own, top), (0, 2), textcoords="offset points", ha="center", size=7)
    tidy(
        axes,
        xlabel="m/z",
        ylabel=f"mean {quantity_of(engine.options.given())}",
        ylim=(min(0, mean.min()), 1.1 * mean.max() or 1),
    )
    return figure


def with_baseline(engine: Engine) -> Canvas | None:
    if (example := engine.profiles.example()) is None:
        return None
    (mz, values, baseline), method = example, engine.options.baseline
    figure = Canvas((9.5, 2.7), layout="constrained")
    axes = figure.subplots()
    axes.plot(mz, values, color=_INK, linewidth=0.5, label="a pixel of median total")
    label = f"subtracted by --baseline {method}" if method else "what --baseline auto would subtract"
    axes.plot(mz, baseline, color=_MARKED, linewidth=1.2, label=label)
    axes.legend(fontsize=8, frameon=False, loc="upper right")
    # The tallest peaks are cut, or the baseline would be a flat line under them.
    top = min(values.max(initial=0), max(3 * baseline.max(initial=0), 2 * np.quantile(np.r_[values, 0], 0.99)))
    tidy(axes, xlabel="m/z", ylabel="intensity", ylim=(values.min(initial=0), 1.05 * top or 1))
    return figure


def mass_errors(engine: Engine) -> Canvas | None:
    if not ((errors := engine.alignment.errors) and len(errors.mz)):
        return None
    figure = Canvas((9.5, 2.7), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (low, median, high), title in zip(panels, errors[1:], ("as measured", "after --warp"), strict=True):
        axes.axhline(0, color="0.6", linewidth=0.6)
        axes.vlines(errors.mz, low, high, _FAINT, linewidth=3)
        axes.plot(errors.mz, median, ".", color=_INK)
        axes.set_title(title, size=9)
        tidy(axes, xlabel="m/z")
    panels[0].set_ylabel("error (ppm)")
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


def between_sections(spectra: Mapping[str, np.ndarray], qualities: Mapping[str, Quality]) -> Canvas:
    names = [literal(name[-30:]) for name in spectra]
    figure = Canvas((9.5, 1.6 + min(0.3 * max(len(names), 4), 100)), layout="constrained")
    totals, likeness = figure.subplots(1, 2, width_ratios=(3, 2))
    for at, quality in enumerate(qualities.values()):
        least, low, median, high, most = np.percentile(quality.tic, [5, 25, 50, 75, 95])
        totals.hlines([at, at], [least, low], [most, high], _FAINT, linewidth=[1.5, 9])
        totals.plot(median, at, "o", color=_INK)
    totals.set_yticks(range(len(names)), names)
    tidy(totals, xlabel="total ion current (median, quartiles, 5 to 95%)", ylim=(len(names) - 0.5, -0.5))
    totals.set_xlim(left=0)
    shown = likeness.imshow(alike := similarities(spectra), vmin=0, vmax=1, cmap="Blues", aspect="auto")
    for (row, column), value in np.ndenumerate(alike) if len(names) <= 8 else ():
        likeness.text(column, row, f"{value:.2f}", ha="center", va="center", size=8, color="w" if value > 0.6 else "k")
    likeness.set(xticks=range(len(names)), yticks=[], xlabel="the same sections, in that order", xticklabels=[])
    figure.colorbar(shown, label="likeness of mean spectra")
    return figure


def in_whole_masses(engine: Engine) -> np.ndarray:
    """The mean spectrum after a square root, so that no few peaks decide a likeness."""
    masses = np.round(engine.axis.centres * 0.9995).clip(0, 10**6)  # less an organic ion's usual mass defect
    spectrum = np.sqrt(np.bincount(masses.astype(int), engine.bins.mean()).clip(0))
    return np.asarray(spectrum / (np.linalg.norm(spectrum) or 1), np.float32)


def similarities(spectra: Mapping[str, np.ndarray]) -> np.ndarray:
    longest = max(map(len, spectra.values()))
    padded = np.array([np.pad(each, (0, longest - len(each))) for each in spectra.values()])
    return np.asarray(padded @ padded.T)


def _cells(mz: np.ndarray, count: int) -> np.ndarray:
    return np.floor((mz - mz[0]) / (np.ptp(mz) or 1) * count)
