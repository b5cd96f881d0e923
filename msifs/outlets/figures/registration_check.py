"""The picture by which a registration is checked."""

import numpy as np

from msifs.documents.photo import Photo
from msifs.documents.registrations import Optical
from msifs.outlets.figures.canvas import Canvas, literal
from msifs.places.systems import applied

_SIDE, _SQUARES = 700, 7


def draw(optical: Optical, ions: np.ndarray, to_whole: np.ndarray) -> Canvas:
    """`ions` is `[y, x, 3]` on a grid that the matrix takes to `whole`, with NaN where nothing was measured."""
    import textwrap

    from scipy.ndimage import map_coordinates

    photo, to_image, (height, width) = Photo(optical.image), np.linalg.solve(optical.matrix, to_whole), ions.shape[:2]
    low, high = np.nanquantile(ions, [0.02, 0.98], axis=(0, 1))
    colours = np.nan_to_num(((ions - low) / np.maximum(high - low, 1e-9)).clip(0, 1), nan=1)
    zoom = _SIDE / max(height, width)
    y, x = (np.indices((max(round(height * zoom), 1), max(round(width * zoom), 1))) + 0.5) / zoom
    places = applied(to_image, np.column_stack([x.ravel(), y.ravel()]))
    first, step, part = _part(photo, places.min(axis=0), places.max(axis=0))
    at = ((places - first) / step - 0.5).T[::-1]
    stain = np.dstack(
        [map_coordinates(each, at, order=1, cval=0.85).reshape(x.shape) for each in np.moveaxis(part, 2, 0)]
    )
    colours = colours[y.astype(int).clip(max=height - 1), x.astype(int).clip(max=width - 1)]
    squares = (x * _SQUARES // max(height, width) + y * _SQUARES // max(height, width)) % 2 == 1
    tall = float(np.clip(height * optical.pixel_size[1] / (width * optical.pixel_size[0]), 0.4, 1.2))
    figure = Canvas((10, 1.4 + 9.6 * tall), layout="constrained")
    (own, moved), (both, slide) = figure.subplots(2, 2)
    for axes, title, picture in (
        (own, "The ions", colours),
        (moved, f"{optical.image.name}, laid on them", stain),
        (both, "Both: edges must run on across the squares", np.where(squares[..., None], colours, stain)),
    ):
        axes.imshow(picture, aspect=optical.pixel_size[1] / optical.pixel_size[0])
        axes.set_title(literal(title), size=10)
    _, step, part = _part(photo, np.zeros(2), np.array(optical.size))
    slide.imshow(part, extent=(0, part.shape[1] * step, part.shape[0] * step, 0))
    slide.plot(*applied(to_image, np.array([[0, 0], [width, 0], [width, height], [0, height], [0, 0]])).T, color="lime")
    slide.set_title("Where the run lies on the image", size=10)
    for axes in figure.axes:
        axes.set_axis_off()
    verdict = f"{'Confident' if optical.confident else 'NOT confident'}: {optical.verdict}"
    figure.suptitle(literal(textwrap.fill(verdict, 110)), size=11, color="black" if optical.confident else "firebrick")
    return figure


def _part(photo: Photo, first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """Its corner, the side of its pixels, and its colours from 0 to 1."""
    size = np.array(photo.levels[0][::-1])
    first, last = first.clip(0, size - 1), last.clip(1, size)
    step = max(float((last - first).max()) / _SIDE, 1)
    width, height = ((last - first) // step).astype(int).clip(1).tolist()
    values = photo.reduced(first, (height, width), step)
    values /= 255 if photo.dtype == np.uint8 else np.quantile(values, 0.999) or 1
    return first, step, np.moveaxis(values.clip(0, 1)[[0, 1, 2] if len(values) == 3 else [0, 0, 0]], 0, 2)
