"""Ion images to scale. A block is an ion, or an overlay, in every dataset and plane, with its colour bars."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.patches import Rectangle
from matplotlib.transforms import Affine2D
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from msifs.base.errors import OptionError
from msifs.base.options import checked_range
from msifs.base.windows import Range
from msifs.outlets.figures.canvas import Canvas, literal, tidy
from msifs.outlets.figures.subjects import Channel
from msifs.outlets.figures.views import View
from msifs.tree.encoders import display_limit

# Each set adds up to white without mixing two ions in one primary colour.
_OVERLAYS = {1: [(0, 1, 0)], 2: [(1, 0, 1), (0, 1, 0)], 3: [(1, 0, 0), (0, 1, 0), (0, 0, 1)]}
_WIDTH, _GAP, _TITLE, _SUBTITLE, _SCALE_BAR, _COLOUR_BAR = 2.7, 0.12, 0.46, 0.22, 0.4, 0.88  # inches
_GROUP, _SMALLEST, _MOST_IN_A_GROUP = 0.25, 0.9, 6
_PAGE = 180, 240  # mm
_PHOTO_MARGIN, _PHOTO_PIXELS, _OVER_PHOTO = 0.12, 2000, 0.7


@dataclass(frozen=True)
class Style:
    overlay: bool = False
    photo: bool = False
    clip: float = 99
    cmap: str = "viridis"
    columns: int | None = None
    limits: Range | None = None
    outlines: bool = False
    width: float | None = None  # mm


def draw(views: list[View], channels: list[Channel], style: Style) -> Canvas:
    _check(views, channels, style)
    if all(each.times is not None for each in views):
        return _chromatograms({each.dataset: each.times for each in views}, channels)
    blocks, groups = (
        [channels] if style.overlay else [[each] for each in channels],
        Counter(each.group for each in views),
    )
    is_grouped, most = any(groups), max(groups.values())
    across = min(most, style.columns or (min(most, _MOST_IN_A_GROUP) if is_grouped else _columns(most)))
    lines = [
        own[at : at + across]
        for group in groups
        for own in [[each for each in views if each.group == group]]
        for at in range(0, len(own), across)
    ]
    side_by_side = min(len(blocks), style.columns or _columns(len(blocks))) if len(views) == 1 else 1
    side_by_side = 2 if len(views) == 2 and len(blocks) > 3 and not (style.columns or is_grouped) else side_by_side
    largest, margin, down = (
        np.max([each.size for each in views], axis=0),
        _GROUP * is_grouped,
        -(-len(blocks) // side_by_side),
    )
    width = _WIDTH * (1.6 if len(views) == len(blocks) == 1 else 1)
    width, height = np.maximum(largest / max(largest[0], largest[1] / 1.3) * width, (1.7, 0.9))
    beside, below = margin + len(blocks[0]) * _COLOUR_BAR + _GAP, _SCALE_BAR + _SUBTITLE * (len(views) > 1)
    if page := style.width or (len(views) > 1 and _PAGE[0]):
        factor = (((page / 25.4 - _GAP) / side_by_side - beside) / across - _GAP) / width
        if factor * width < 0.2 and style.width:
            raise OptionError(f"{across * side_by_side} pictures in a row do not fit {page:g} mm; see --columns")
        tall = (((_PAGE[1] / 25.4 - _GAP) / down - _TITLE) / len(lines) - below) / height
        factor = factor if style.width else max(min(1, factor, max(tall, _SMALLEST / width)), 0.2 / width)
        width, height = width * factor, height * factor
    cell = width + _GAP, height + below
    block = across * cell[0] + beside, _TITLE + len(lines) * cell[1]
    size = np.array([side_by_side * block[0] + _GAP, down * block[1] + _GAP])
    figure = Canvas(tuple(size), dpi=200)

    def axes_at(left: float, top: float, wide: float, high: float) -> Any:
        return figure.add_axes((left / size[0], 1 - (top + high) / size[1], wide / size[0], high / size[1]))

    one_unit = len({each.in_micrometres for each in views}) == 1
    for number, shown in enumerate(blocks):
        left, top = _GAP + margin + number % side_by_side * block[0], _GAP + number // side_by_side * block[1]
        scales = _colour_scales(shown, style)
        middle = (left + (across * cell[0] - _GAP) / 2) / size[0]
        figure.text(
            middle, 1 - (top + _TITLE - 0.06) / size[1], _title(shown, across * width), size=9, ha="center", va="bottom"
        )
        top += _TITLE + _SUBTITLE * (len(views) > 1)
        for row, line in enumerate(lines):
            if is_grouped:
                place = (left - margin / 2) / size[0], 1 - (top + row * cell[1] + height / 2) / size[1]
                figure.text(*place, literal(line[0].group[:30]), size=9, rotation=90, ha="center", va="center")
            for at, view in enumerate(line):
                axes = axes_at(left + at * cell[0], top + row * cell[1], width, height)
                _panel(axes, view, shown, scales, style, largest if one_unit else view.size, width)
        for at, (channel, scale) in enumerate(zip(shown, scales, strict=True)):
            high = max(0.8 * height, min(1.2, 0.8 * (len(lines) * cell[1] - below)))
            axes = axes_at(left + across * cell[0] + at * _COLOUR_BAR, top + 0.1 * height, 0.1, high)
            _colour_bar(axes, channel, scale, style)
    return figure


def _check(views: list[View], channels: list[Channel], style: Style) -> None:
    if style.overlay and len(channels) not in _OVERLAYS:
        raise OptionError(f"an overlay takes up to three ions, not {len(channels)}")
    if not 0 < style.clip <= 100:
        raise OptionError(f"clip is a percentile, above 0 and up to 100, not {style.clip}")
    if style.columns is not None and style.columns < 1:
        raise OptionError(f"columns must be 1 or more, not {style.columns}")
    if style.width is not None and not 20 <= style.width <= 2000:
        raise OptionError(f"a figure's width is from 20 to 2,000 mm, not {style.width}")
    if style.limits is not None and not 0 < np.ptp(checked_range("limits", style.limits)) < math.inf:
        raise OptionError(f"limits takes two different, finite numbers, not {style.limits}")
    if style.cmap not in matplotlib.colormaps:
        raise OptionError(f"matplotlib has no colour map {style.cmap!r}; try viridis, magma or gray")
    if style.photo and not any(each.photo for each in views):
        raise OptionError(
            f"{views[0].dataset}: has no photograph that is aligned with the pixels; --optical gives it one"
        )
    if style.outlines and all(each.regions is None for each in views):
        raise OptionError(f"{views[0].dataset}: has no regions to outline; --regions names some")


def _columns(count: int) -> int:
    return 2 if count == 4 else min(count, 3 if count <= 9 else 4)


def _title(shown: list[Channel], inches: float) -> str:
    def short(text: str) -> str:
        return literal(text if len(text) <= (most := int(15 * inches)) else text[: most - 1] + "…")

    if len(shown) > 1:
        return short(" + ".join(each.name or each.caption.partition(" ±")[0] for each in shown))
    return "\n".join(filter(None, [short(shown[0].name), literal(shown[0].caption)]))


def _colour_scales(shown: list[Channel], style: Style) -> list[ScalarMappable]:
    limits = [display_limit(np.concatenate(list(each.values.values())), style.clip) for each in shown]
    maps: list[Any] = [style.cmap]
    if style.overlay:
        maps = [LinearSegmentedColormap.from_list("", [(0, 0, 0), colour]) for colour in _OVERLAYS[len(shown)]]
    return [
        ScalarMappable(Normalize(*style.limits or (0, limit)), colours)
        for limit, colours in zip(limits, maps, strict=True)
    ]


def _panel(
    axes: Any,
    view: View,
    shown: list[Channel],
    scales: list[ScalarMappable],
    style: Style,
    room: np.ndarray,
    inches: float,
) -> None:
    images, (left, top), (right, bottom) = [view.of(each) for each in shown], view.corner, view.corner + view.size
    look = {"extent": (left, right, bottom, top), "interpolation": "none", "zorder": 1}
    if style.photo and view.photo:  # it shows through where there is no signal
        look["alpha"], has_signal = _OVER_PHOTO, np.any([image > 0 for image in images], axis=0)
        images = [np.where(has_signal, image, np.nan) for image in images]
    if style.overlay:
        colours = sum(scale.to_rgba(np.nan_to_num(image))[..., :3] for image, scale in zip(images, scales, strict=True))
        axes.imshow(np.dstack([colours, np.isfinite(images[0])]), **look)
    else:
        axes.imshow(np.ma.masked_invalid(images[0]), cmap=scales[0].cmap, norm=scales[0].norm, **look)
    middle, half = view.corner + view.size / 2, room * (0.5 + _PHOTO_MARGIN * style.photo)
    box = middle - half, middle + half
    if style.photo and view.photo and (part := view.photo.under("global", box, _PHOTO_PIXELS)):
        (height, width, _), transform = part[0].shape, Affine2D(part[1]) + axes.transData
        axes.imshow(part[0], extent=(0, width, height, 0), transform=transform, zorder=0)
    if style.outlines:
        axes.add_collection(
            LineCollection(list(view.outlines()), colors="#ff4fa3", linewidths=0.8, capstyle="projecting")
        )
    axes.set(xlim=(box[0][0], box[1][0]), ylim=(box[1][1], box[0][1]), aspect="equal")
    axes.set_axis_off()
    if view.title and view.is_scattered:
        axes.add_artist(Rectangle((left, top), *view.size, fill=False, color="0.75", linewidth=0.5, clip_on=False))
    if not any(view.dataset in each.values for each in shown):
        axes.text(*middle, "not measured", size=8, color="0.4", ha="center", va="center")
    if inches > 0.85 and (found := "\n".join(filter(None, (each.where_found(view.dataset) for each in shown)))):
        found = found if inches > 1.9 else found.replace("measured ", "").replace(" (", "\n(")
        axes.annotate(
            found, (1, 0), (0, -4), "axes fraction", "offset points", size=6, color="0.3", ha="right", va="top"
        )
    most = min(44, int(18 * inches))
    axes.set_title(literal(view.title if len(view.title) <= most else view.title[: most - 1] + "…"), size=8, pad=3)
    _scale_bar(axes, 2 * half[0], view.in_micrometres)


def _scale_bar(axes: Any, width: float, in_micrometres: bool) -> None:
    power = 10.0 ** math.floor(math.log10(most := max(width / 3, 1e-9 if in_micrometres else 1)))
    length = power * max(step for step in (1, 2, 5) if step * power <= most * (1 + 1e-9))
    label = f"{length:g} px" if not in_micrometres else f"{length / 1000:g} mm" if length >= 1000 else f"{length:g} µm"
    place = {
        "loc": "upper left",
        "bbox_to_anchor": (0, 0),
        "bbox_transform": axes.transAxes,
        "borderpad": 0,
        "pad": 0.6,
    }
    look = {"frameon": False, "fontproperties": {"size": 8}, "sep": 3, "size_vertical": width / 90}
    bar = AnchoredSizeBar(axes.transData, length, label, **look, **place)
    bar.size_bar.get_children()[0].set_linewidth(0)  # an outline would make it longer
    axes.add_artist(bar).set_clip_on(False)


def _colour_bar(axes: Any, channel: Channel, scale: ScalarMappable, style: Style) -> None:
    is_clipped = any((values > scale.norm.vmax).any() for values in channel.values.values())
    bar = axes.figure.colorbar(scale, axes, extend="max" if is_clipped else "neither")
    bar.formatter.set_powerlimits((-3, 4))
    bar.outline.set_visible(False)
    axes.tick_params(labelsize=7, length=2, pad=2)
    axes.yaxis.get_offset_text().set(size=7, x=1.5)
    words = [channel.name[:40], channel.caption] if style.overlay else []
    bar.set_label("\n".join(map(literal, filter(None, [", ".join(filter(None, words)), channel.quantity]))), size=7)


def _chromatograms(times: Mapping[str, Any], channels: list[Channel]) -> Canvas:
    figure = Canvas((7, 0.5 + 1.7 * len(channels)), dpi=200, layout="constrained")
    for axes, channel in zip(figure.subplots(len(channels), sharex=True, squeeze=False)[:, 0], channels, strict=True):
        for name, values in channel.values.items():
            axes.plot(
                times[name],
                values,
                linewidth=1,
                marker="." * (len(values) < 50),
                label=literal(name),
            )
        found = ", ".join(filter(None, map(channel.where_found, channel.values)))
        axes.set_title(literal("  ".join([channel.name, channel.caption, found]).strip()), size=9)
        tidy(axes, ylabel=channel.quantity)
    axes.set_xlabel("retention time (s)")
    if len(times) > 1:
        axes.legend(fontsize=8, frameon=False)
    return figure
