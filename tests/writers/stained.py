"""Sections with a stained image, real and made up, and that image in any pose. A map takes its (x, y) to the pixels."""

import numpy as np
from PIL import Image
from scipy import ndimage

from tests.writers import imzml

# Three methods agree on it within 1.2 pixels.
BLADDER_MAP = np.array([[0.27542, -0.00811, 6.552], [0.00833, 0.27171, 0.217], [0, 0, 1]])


def table(path, cube, measured=None, mz=None, pitch=20):
    """`cube` is (y, x, peak)."""
    mz = 300 + 23.137 * np.arange(cube.shape[2]) if mz is None else mz
    places = np.argwhere(np.ones(cube.shape[:2]) if measured is None else measured).tolist()
    size = imzml.cv("IMS:1000046", "", pitch, "UO:0000017") + imzml.cv("IMS:1000047", "", pitch, "UO:0000017")
    spectra = [imzml.Spectrum(x + 1, y + 1, mz, cube[y, x]) for y, x in places]
    return imzml.write(path, spectra, shared=True, settings=size if pitch else "")


def real(folder):
    """Its cube, its measured pixels and its m/z values."""
    with np.load(folder / "spectra.npz") as found:
        x, y = (found[axis] - found[axis].min() for axis in "xy")
        cube, measured = (
            np.zeros((y.max() + 1, x.max() + 1, len(found["mz"]))),
            np.zeros((y.max() + 1, x.max() + 1), bool),
        )
        cube[y, x], measured[y, x] = found["intensity"], True
        return cube, measured, found["mz"]


def made_up(seed, shape=(72, 96), zoom=4):
    """A cube, its picture, the map, and which pixels are tissue. The two share only the kinds of tissue."""
    rng, size = np.random.default_rng(seed), np.multiply(shape, zoom)

    def field(sigma):
        found = ndimage.zoom(ndimage.gaussian_filter(rng.standard_normal(shape), sigma), zoom, order=1)
        return found / found.std()

    y, x = (np.indices(size) + 0.5) / size[:, None, None] * 2 - 1
    is_tissue = np.hypot(x, y) + 0.07 * field(9) < 0.85
    kinds = np.where(is_tissue, 1 + np.argmax([field(sigma) for sigma in (6, 4, 2.5, 1.5)], axis=0), 0)
    levels = rng.lognormal(3, 0.7, (5, 20))
    levels[0, 4:], levels[1:, :4] = 0.05, levels[0, :4] * 0.3
    cube = rng.poisson(levels[kinds].reshape(shape[0], zoom, shape[1], zoom, -1).mean(axis=(1, 3)))
    colours = np.vstack([[240] * 3, rng.uniform([120, 40, 110], [230, 170, 220], (4, 3))])[kinds]
    picture = colours * (1 + 0.06 * (field(1) * is_tissue)[..., None]) + rng.normal(0, 4, (*size, 3))
    on = is_tissue[zoom // 2 :: zoom, zoom // 2 :: zoom]
    return cube * 1.0, picture.clip(0, 255).astype(np.uint8), np.diag([1 / zoom, 1 / zoom, 1]), on


def posed(picture, to_pixels, seed, crop=False, light=False, others=()):
    """Turned, perhaps mirrored, scaled, and beside `others` on a slide. Returns the picture and its map."""
    rng, (height, width) = np.random.default_rng(seed), picture.shape[:2]
    if others:
        slide = np.full((2 * height + 60, 2 * width + 60, 3), 240, np.uint8)
        places = rng.permutation([(20 + y * (height + 20), 20 + x * (width + 20)) for y in (0, 1) for x in (0, 1)])
        for (top, left), each in zip(places, [picture, *others], strict=False):
            slide[top : top + height, left : left + width] = Image.fromarray(each).resize((width, height))
        picture, to_pixels = slide, to_pixels @ [[1, 0, -places[0][1]], [0, 1, -places[0][0]], [0, 0, 1]]
    angle, size = rng.uniform(0, 2 * np.pi), np.array(picture.shape[1::-1])
    back = np.eye(3)
    back[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    back[:2, :2] *= rng.uniform(0.7, 1.4) * np.array([rng.choice([-1, 1]), 1])
    new = (np.abs(np.linalg.inv(back[:2, :2])) @ size * (0.7 if crop else 1)).astype(int)
    back[:2, 2] = size / 2 - back[:2, :2] @ (new / 2) + rng.uniform(-0.06, 0.06, 2) * size
    moved = Image.fromarray(picture).transform(
        tuple(new), Image.Transform.AFFINE, tuple(back[:2].ravel()), Image.Resampling.BILINEAR, fillcolor=(240,) * 3
    )
    y, x = np.indices(new[::-1]) / new[::-1, None, None]
    shade = 1 - light * 0.6 * np.hypot(x - rng.random(), y - rng.random()) ** 2
    return Image.fromarray((np.asarray(moved) * shade.clip(0.2)[..., None]).astype(np.uint8)), to_pixels @ back


def miss(found, truth, where):
    """The root mean square over these pixels, between two maps."""
    points = np.vstack([np.argwhere(where).T[::-1] + 0.5, np.ones(where.sum())])
    return float(np.sqrt(((found @ np.linalg.solve(truth, points) - points) ** 2).sum(axis=0).mean()))
