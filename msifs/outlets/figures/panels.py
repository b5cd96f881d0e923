"""Ion images to scale. A block is an ion, or an overlay, in every dataset and plane, with its colour bars."""

import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.patches import Rectangle
from matplotlib.transforms import Affine2D
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from msifs.base.errors import OptionError
from msifs.outlets.figures.canvas import Canvas, literal, tidy
from msifs.outlets.figures.subjects import Channel
from msifs.tree.encoders import display_limit
from msifs.tree.layout import Layout

# Each set adds up to white without mixing two ions in one primary colour.
_OVERLAYS = {1: [(0, 1, 0)], 2: [(1, 0, 1), (0, 1, 0)], 3: [(1, 0, 0), (0, 1, 0), (0, 0, 1)]}
_WIDTH, _GAP, _TITLE, _SUBTITLE, _SCALE_BAR, _COLOUR_BAR = 2.7, 0.12, 0.46, 0.22, 0.4, 0.88  # inches
_PHOTO_MARGIN, _PHOTO_PIXELS, _OVER_PHOTO = 0.12, 2000, 0.7


@dataclass(frozen=True)
class Style:
    overlay: bool = False
    photo: bool = False
    clip: float = 99
    cmap: str = "viridis"
    columns: int | None = None


@dataclass(frozen=True)
class _View:
    dataset: str
    layout: Layout
    plane: int
    title: str

    @property
    def size(self) -> np.ndarray:
        """Width and height in the system `global`."""
        return np.array(self.layout.engine.pixels.shape[:-3:-1]) * self.layout.systems.scale[:-3:-1]

    @property
    def is_scattered(self) -> bool:
        """Such as spots on a plate, where only a frame shows what belongs together."""
        pixels = self.layout.engine.pixels
        return bool(np.count_nonzero(pixels.z == self.plane) < 0.5 * math.prod(pixels.shape[-2:]))

    def image(self, channel: Channel) -> np.ndarray:
        """NaN where nothing was measured."""
        pixels = self.layout.engine.pixels
        out, own = np.full(pixels.shape[-2:], np.nan), pixels.z == self.plane
        if self.dataset in channel.values:
            out[pixels.y[own], pixels.x[own]] = channel.values[self.dataset][own]
        return out


def draw(layouts: Mapping[str, Layout], channels: list[Channel], style: Style) -> Canvas:
    _check(layouts, channels, style)
    if all(each.engine.selection.retention_times() is not None for each in layouts.values()):
        return _chromatograms(layouts, channels)
    views, blocks = _views(layouts), [channels] if style.overlay else [[each] for each in channels]
    across = min(len(views), style.columns or _columns(len(views)))
    side_by_side = min(len(blocks), style.columns or _columns(len(blocks))) if len(views) == 1 else 1
    side_by_side = 2 if len(views) == 2 and len(blocks) > 3 and not style.columns else side_by_side
    largest = np.max([each.size for each in views], axis=0)
    width = _WIDTH * (1.6 if len(views) == len(blocks) == 1 else 1)
    width, height = np.maximum(largest / max(largest[0], largest[1] / 1.3) * width, (1.7, 0.9))
    cell = width + _GAP, height + _SCALE_BAR + _SUBTITLE * (len(views) > 1)
    block = across * cell[0] + len(blocks[0]) * _COLOUR_BAR + _GAP, _TITLE + -(-len(views) // across) * cell[1]
    size = np.array([side_by_side * block[0] + _GAP, -(-len(blocks) // side_by_side) * block[1] + _GAP])
    figure = Canvas(tuple(size), dpi=200)

    def axes_at(left: float, top: float, wide: float, high: float) -> Any:
        return figure.add_axes((left / size[0], 1 - (top + high) / size[1], wide / size[0], high / size[1]))

    one_unit = len({each.layout.systems.unit for each in views}) == 1
    for number, shown in enumerate(blocks):
        left, top = _GAP + number % side_by_side * block[0], _GAP + number // side_by_side * block[1]
        scales = _colour_scales(shown, style)
        middle = (left + (across * cell[0] - _GAP) / 2) / size[0]
        figure.text(
            middle, 1 - (top + _TITLE - 0.06) / size[1], _title(shown, across * width), size=9, ha="center", va="bottom"
        )
        top += _TITLE + _SUBTITLE * (len(views) > 1)
        for at, view in enumerate(views):
            axes = axes_at(left + at % across * cell[0], top + at // across * cell[1], width, height)
            _panel(axes, view, shown, scales, style, largest if one_unit else view.size)
        for at, (channel, scale) in enumerate(zip(shown, scales, strict=True)):
            axes = axes_at(left + across * cell[0] + at * _COLOUR_BAR, top + 0.1 * height, 0.1, 0.8 * height)
            _colour_bar(axes, channel, scale, style)
    return figure


def _check(layouts: Mapping[str, Layout], channels: list[Channel], style: Style) -> None:
    if style.overlay and len(channels) not in _OVERLAYS:
        raise OptionError(f"an overlay takes up to three ions, not {len(channels)}")
    if not 0 < style.clip <= 100:
        raise OptionError(f"clip is a percentile, above 0 and up to 100, not {style.clip}")
    if style.columns is not None and style.columns < 1:
        raise OptionError(f"columns must be 1 or more, not {style.columns}")
    if style.cmap not in matplotlib.colormaps:
        raise OptionError(f"matplotlib has no colour map {style.cmap!r}; try viridis, magma or gray")
    if style.photo and not any(map(_photo_of, layouts.values())):
        path = next(iter(layouts.values())).engine.description.path
        raise OptionError(f"{path}: has no photograph that is aligned with the pixels; --optical gives it one")


def _views(layouts: Mapping[str, Layout]) -> list[_View]:
    found, signs = [], {each.engine.selection.polarity() for each in layouts.values()}
    for name, layout in layouts.items():
        planes, stated = layout.engine.pixels.planes.tolist(), layout.engine.description.plane_names
        for plane, depth in enumerate(planes):
            words = [name] * (len(layouts) > 1) + [stated[depth] if stated else f"section {plane}"] * (len(planes) > 1)
            words += [layout.engine.selection.polarity() or "polarity unknown"] * (len(signs - {None}) > 1)
            found.append(_View(name, layout, plane, ", ".join(words)))
    return found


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
    return [ScalarMappable(Normalize(0, limit), colours) for limit, colours in zip(limits, maps, strict=True)]


def _panel(
    axes: Any, view: _View, shown: list[Channel], scales: list[ScalarMappable], style: Style, room: np.ndarray
) -> None:
    images, (width, height) = [view.image(each) for each in shown], view.size
    look = {"extent": (0, width, height, 0), "interpolation": "none", "zorder": 1}
    if style.photo and _photo_of(view.layout):  # it shows through where there is no signal
        look["alpha"], has_signal = _OVER_PHOTO, np.any([image > 0 for image in images], axis=0)
        images = [np.where(has_signal, image, np.nan) for image in images]
    if style.overlay:
        colours = sum(scale.to_rgba(np.nan_to_num(image))[..., :3] for image, scale in zip(images, scales, strict=True))
        axes.imshow(np.dstack([colours, np.isfinite(images[0])]), **look)
    else:
        axes.imshow(np.ma.masked_invalid(images[0]), cmap=scales[0].cmap, norm=scales[0].norm, **look)
    half = room * (0.5 + _PHOTO_MARGIN * style.photo)
    box = view.size / 2 - half, view.size / 2 + half
    if style.photo:
        _draw_photo(axes, view.layout, box)
    axes.set(xlim=(box[0][0], box[1][0]), ylim=(box[1][1], box[0][1]), aspect="equal")
    axes.set_axis_off()
    if view.title and view.is_scattered:
        axes.add_artist(Rectangle((0, 0), width, height, fill=False, color="0.75", linewidth=0.5, clip_on=False))
    if not any(view.dataset in each.values for each in shown):
        axes.text(width / 2, height / 2, "not measured", size=8, color="0.4", ha="center", va="center")
    if found := "\n".join(filter(None, (each.where_found(view.dataset) for each in shown))):
        axes.annotate(
            found, (1, 0), (0, -4), "axes fraction", "offset points", size=6, color="0.3", ha="right", va="top"
        )
    axes.set_title(literal(textwrap.shorten(view.title, 44, placeholder="…") or view.title[:44]), size=8, pad=3)
    _scale_bar(axes, 2 * half[0], view.layout.systems.unit == "micrometer")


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


def _photo_of(layout: Layout) -> Any:
    return next((photo for photo in layout.photos.values() if "global" in photo.transforms), None)


def _draw_photo(axes: Any, layout: Layout, box: tuple[np.ndarray, np.ndarray]) -> None:
    if (photo := _photo_of(layout)) and (part := photo.under("global", box, _PHOTO_PIXELS)):
        (height, width, _), transform = part[0].shape, Affine2D(part[1]) + axes.transData
        axes.imshow(part[0], extent=(0, width, height, 0), transform=transform, zorder=0)


def _chromatograms(layouts: Mapping[str, Layout], channels: list[Channel]) -> Canvas:
    figure = Canvas((7, 0.5 + 1.7 * len(channels)), dpi=200, layout="constrained")
    for axes, channel in zip(figure.subplots(len(channels), sharex=True, squeeze=False)[:, 0], channels, strict=True):
        for name, values in channel.values.items():
            axes.plot(
                layouts[name].engine.selection.retention_times(),
                values,
                linewidth=1,
                marker="." * (len(values) < 50),
                label=literal(name),
            )
        found = ", ".join(filter(None, map(channel.where_found, channel.values)))
        axes.set_title(literal("  ".join([channel.name, channel.caption, found]).strip()), size=9)
        tidy(axes, ylabel=channel.quantity)
    axes.set_xlabel("retention time (s)")
    if len(layouts) > 1:
        axes.legend(fontsize=8, frameon=False)
    return figure
