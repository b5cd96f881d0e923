"""The page of `msifs compare`."""

from typing import Any

import numpy as np

from msifs.outlets.figures import panels
from msifs.outlets.figures.canvas import Canvas, literal, tidy
from msifs.outlets.figures.pages import SECTIONS_SHOWN, render
from msifs.outlets.figures.subjects import Channel, quantity_of
from msifs.outlets.figures.views import views_of
from msifs.samples.groups import Comparison
from msifs.samples.sample_means import sample_masks
from msifs.tree.layout import Layout

_LISTED, _SHOWN = 30, 6
_COLOURS = np.array(["#1f5fa8", "#d97706"])  # of the second group, and of the first


def page(found: Comparison) -> str:
    design, sections, table = found.design, found.sections, found.table.dropna(subset="p")
    columns, quantity = found.means.table.columns, quantity_of(sections.options.given())
    labels = [f"{each.window.name}  m/z {each.window.mz:.4f}".strip() for each in columns]
    top, rows = (
        table.index[:_SHOWN].tolist(),
        [[design.by, design.subject or "sample", *[design.block] * bool(design.block), "sections (pixels)"]],
    )
    for (group, subject), own in design.units.items():
        blocks = (
            [", ".join(sorted({str(found.samples[at][1].texts[design.block]) for at in own}))] if design.block else []
        )
        rows.append([group, subject, *blocks, ", ".join(f"{found.names[at]} ({found.counts[at]:,})" for at in own)])

    def images(name: str, layout: Layout) -> dict[int, np.ndarray]:
        own, mask = (
            [at for at in top if name in columns[at].own],
            sample_masks(layout.ions, found.means.tissue, found.means.region),
        )
        values = layout.engine.sums.images([columns[at].own[name] for at in own])
        return dict(zip(own, np.where(mask.any(axis=0), values, np.nan), strict=True))

    every = [each for each in views_of(sections, design.by) if each.group in design.groups]
    views = [
        each for group in design.groups for each in [own for own in every if own.group == group][: SECTIONS_SHOWN // 2]
    ]
    values = sections.each(images, dict.fromkeys(each.dataset for each in views))
    channels = [Channel("", "", quantity, {name: own[at] for name, own in values.items() if at in own}) for at in top]
    return render(
        "comparison.html",
        title=f"{design.groups[0]} against {design.groups[1]}",
        differing=int((table["q"] < 0.05).sum()),
        tested=len(table),
        warnings=sections.warnings(),
        method=found.method,
        design=rows,
        groups=design.groups,
        overview=_overview(found, table, labels).as_uri(),
        ions=[(labels[at], row) for at, row in table.head(_LISTED).iterrows()],
        images_remark=", in the first sections of each group" * (len(views) < len(every)),
        top=[
            (labels[at], _dots(found, at, quantity).as_uri(), panels.draw(views, [each], panels.Style()).as_uri())
            for at, each in zip(top, channels, strict=True)
            if each.values
        ],
        made=found.table.attrs["msifs"],
    )


def _overview(found: Comparison, table: Any, labels: list[str]) -> Canvas:
    design, figure = found.design, Canvas((9.5, 4), layout="constrained")
    volcano, plane = figure.subplots(1, 2)
    folds, heights = table["log2_fold_change"], -np.log10(table["p"].clip(lower=1e-300))
    volcano.scatter(folds, heights, 16, np.where(table["q"] < 0.05, _COLOURS[(folds > 0).to_numpy(int)], "0.7"))
    labelled = list[tuple[float, float]]()
    for at in table.index[table["q"] < 0.05][:_SHOWN]:
        words, place = labels[at].partition("  m/z")[0].removeprefix("m/z ")[:24], (folds[at], heights[at])
        crowd = sum(
            abs(place[0] - x) < np.ptp(folds) / 6 and abs(place[1] - y) < heights.max() / 25 for x, y in labelled
        )
        volcano.annotate(literal(words), place, (4, -8 * crowd), textcoords="offset points", size=7)
        labelled.append(place)
    volcano.axvline(0, color="0.8", linewidth=0.6, zorder=0)
    tidy(
        volcano,
        xlabel=literal(f"log2 of {design.groups[0]} / {design.groups[1]}"),
        ylabel="−log10 p",
        title="Coloured where q < 0.05",
    )
    # Standardized, or ions that some subject all but lacks would decide alone.
    logs = found.logs[:, np.isfinite(found.logs).all(axis=0)]
    logs = np.column_stack([(logs - logs.mean(axis=0)) / logs.std(axis=0).clip(1e-9), np.zeros((len(logs), 2))])
    scores, sizes, _ = np.linalg.svd(logs, full_matrices=False)
    points, shares = scores[:, :2] * sizes[:2], sizes**2 / ((sizes**2).sum() or 1)
    for group, own, colour in zip(design.groups, (design.is_first, ~design.is_first), _COLOURS[::-1], strict=True):
        plane.scatter(*points[own].T, 30, colour, label=literal(f" {group}"))
    for (_, subject), point in zip(design.units, points, strict=True) if len(points) <= 30 else ():
        plane.annotate(literal(subject[:20]), point, (4, 3), textcoords="offset points", size=7)
    plane.legend(fontsize=8, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    tidy(plane, xlabel=f"component 1 ({shares[0]:.0%})", ylabel=f"component 2 ({shares[1]:.0%})", title="The subjects")
    return figure


def _dots(found: Comparison, column: int, quantity: str) -> Canvas:
    design, values, figure = found.design, found.values[:, column], Canvas((2.3, 3), layout="constrained")
    axes, subjects = figure.subplots(), np.array([subject for _, subject in design.units])
    places = ~design.is_first + np.random.default_rng(0).uniform(-0.15, 0.15, len(values))
    for subject in set(subjects.tolist()):  # a pair is joined
        axes.plot(places[subjects == subject], values[subjects == subject], color="0.75", linewidth=0.7, zorder=0)
    axes.scatter(places, values, 28, _COLOURS[design.is_first.astype(int)], clip_on=False)
    axes.set_xticks([0, 1], [literal(each[:14]) for each in design.groups])
    tidy(axes, xlim=(-0.5, 1.5), ylim=(min(0, np.nanmin(values)), 1.1 * np.nanmax(values)), ylabel=f"mean {quantity}")
    return figure
