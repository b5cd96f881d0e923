"""The demo's injured section as a scanner saw it after staining, and the regions that were drawn on that in QuPath."""

import json
from pathlib import Path

import numpy as np
from scipy import ndimage

from msifs.app import tissue
from msifs.places.systems import applied

_SIZE, _TURN, _PIXEL_UM = (760, 680), 2.6, 10.0
# Of each structure, of the lesion, and of the glass.
_COLOURS = (205, 130, 180), (238, 170, 195), (130, 75, 160), (190, 140, 200), (240, 225, 235), (160, 60, 95), (245,) * 3
_REGIONS = {"lesion": (88.5, 17.5), "other side": (31.5, 17.5), "thalamus": (60, 54)}  # middles, in the demo's pixels


def to_pixels() -> np.ndarray:
    """From the image's (x, y). It lies turned, and face down."""
    matrix = np.array([[-np.cos(_TURN), -np.sin(_TURN), 0], [-np.sin(_TURN), np.cos(_TURN), 0], [0, 0, 1]])
    matrix[:2] *= _PIXEL_UM / tissue.PITCH_UM
    matrix[:2, 2] = np.array([tissue.WIDTH, tissue.HEIGHT]) / 2 - matrix[:2, :2] @ _SIZE / 2
    return matrix


def write(folder: Path) -> None:
    import shapely
    from PIL import Image

    kinds = np.where(tissue.lesion() & (tissue.structures() >= 0), 5, tissue.structures())
    places = applied(to_pixels(), np.indices(_SIZE).reshape(2, -1).T + 0.5).T[::-1] - 0.5
    planes = np.moveaxis(np.array(_COLOURS, float)[kinds], 2, 0)
    colours = np.array([ndimage.map_coordinates(each, places, order=1, cval=245) for each in planes]).reshape(3, *_SIZE)
    nuclei = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(_SIZE), 1)
    Image.fromarray((245 - (245 - colours) * (1 + 0.6 * nuclei)).clip(0, 255).astype(np.uint8).T).save(
        folder / "stained.png"
    )
    features = [
        {
            "type": "Feature",
            "geometry": shapely.Point(applied(np.linalg.inv(to_pixels()), np.array(middle)))
            .buffer(30, 8)
            .__geo_interface__,
            "properties": {"objectType": "annotation", "name": name},
        }
        for name, middle in _REGIONS.items()
    ]
    (folder / "regions.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
