"""The page, and the answers that its script asks for."""

import base64
import io
import json
from collections.abc import Mapping
from importlib import resources
from typing import Any

import numpy as np
from aiohttp import web

from msifs.analyses.essentials import essentials
from msifs.base import activity
from msifs.base.errors import OptionError
from msifs.base.facts import facts
from msifs.base.progress import describe
from msifs.base.text import printable
from msifs.ions.catalogue import Catalogue
from msifs.ions.ion import where_found
from msifs.outlets.figures.subjects import quantity_of
from msifs.outlets.hosting import Hosted
from msifs.outlets.http.waiting import Waiting
from msifs.places.systems import GRID, Systems
from msifs.tree import encoders
from msifs.tree.optical import slide_elements

_FILES = {
    "": ("page.html", "text/html"),
    "page.js": ("page.js", "text/javascript"),
    "page.css": ("page.css", "text/css"),
}
_POLICY = "default-src 'self'; img-src 'self' data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
_PHOTO_PIXELS = 1500
Query = Mapping[str, str]


class Viewer:
    def __init__(self, hosted: Hosted, waiting: Waiting) -> None:
        self._hosted, self._waiting = hosted, waiting

    async def answer(self, request: web.Request, path: str) -> web.Response:
        if path in _FILES:
            name, kind = _FILES[path]
            text = resources.files(__package__).joinpath(name).read_text("utf-8")
            return web.Response(text=text, content_type=kind, headers={"Content-Security-Policy": _POLICY})
        if path == "api/datasets":
            return _json({"names": list(map(printable, self._hosted.datasets))})
        if path == "api/status":  # not among the threads that wait, which may all be taken
            return _json({"tasks": {label: describe(each) for label, each in activity.snapshot().items()}})
        if path not in _ANSWERS:
            raise web.HTTPBadRequest(text="There is no such page.")
        return await self._waiting.result(path, lambda: self._asked(path, request.query))

    def _asked(self, path: str, query: Query) -> web.Response:
        datasets = {printable(name): each for name, each in self._hosted.datasets.items()}
        if query.get("dataset") not in datasets:
            raise web.HTTPBadRequest(text="There is no such dataset.")
        ions = datasets[query["dataset"]]()
        try:
            return _json(_ANSWERS[path](ions, query))
        except OptionError as error:
            raise web.HTTPBadRequest(text=printable(str(error))) from None


def _about(ions: Catalogue, _: Query) -> dict[str, Any]:
    engine = ions.engine
    rows = [
        {"name": each.name, "mz": each.mz, "gate": "{:.3f} to {:.3f}".format(*each.mobility) if each.mobility else ""}
        for each in ions.channels
    ]
    return {
        "facts": facts(essentials(ions), with_bins=False),
        "shape": (1, *engine.pixels.shape)[-3:],
        "pixel_size": engine.description.pixel_size,
        "quantity": quantity_of(engine.options.given()),
        "colours": _colour_bar(),
        "peaks": rows,
        "are_targets": ions.has_targets,
        **ions.notes(),
    }


def _image(ions: Catalogue, query: Query) -> dict[str, Any]:
    """Of a channel of images/peaks, of a typed ion, or else of the total ion current."""
    engine, title, remark, doubt = ions.engine, "Total ion current", "", ""
    if "peak" in query or query.get("ion"):
        asked = ions.channels[_number(query, "peak", len(ions.channels))] if "peak" in query else query["ion"]
        (window,), (values,) = ions.measure([asked])
        if cause := ions.finder.why_unmeasured(window, values):
            raise OptionError(cause)
        title, remark, doubt = f"{window.name}  {window}".strip(), where_found(window), getattr(window, "doubt", "")
    else:
        values = engine.tic()
    planes = np.where(engine.pixels.image(np.ones(len(values), bool)), engine.pixels.image(values), np.nan)
    return {
        "title": title,
        "remark": remark,
        "doubt": doubt,
        "limit": encoders.display_limit(values),
        "values": base64.b64encode(planes.astype("<f4").tobytes()).decode(),
        "warnings": ions.notes()["warnings"],
    }


def _spectrum(ions: Catalogue, query: Query) -> dict[str, Any]:
    engine, shape = ions.engine, (1, *ions.engine.pixels.shape)[-3:]
    z, y, x = (_number(query, name, count) for name, count in zip("zyx", shape, strict=True))
    mz, intensity = engine.spectrum(engine.pixels.row_at(x, y, z if len(engine.pixels.shape) == 3 else None))
    return {"mz": mz.tolist(), "intensity": intensity.tolist(), "is_profile": engine.choice.profile}


def _photo(ions: Catalogue, _: Query) -> dict[str, Any] | None:
    """The part that lies under the image, and the matrix that takes its (x, y) to the image's pixels."""
    from PIL import Image

    photos = slide_elements(ions.engine, Systems(ions.engine.selection.extent))[0].values()
    photo = next((each for each in photos if GRID in each.transforms), None)
    if not (
        part := photo and photo.under(GRID, (np.zeros(2), np.array(ions.engine.pixels.shape[:-3:-1])), _PHOTO_PIXELS)
    ):
        return None
    Image.fromarray((255 * part[0]).astype(np.uint8)).save(out := io.BytesIO(), "JPEG", quality=90)
    return {"source": "data:image/jpeg;base64," + base64.b64encode(out.getvalue()).decode(), "matrix": part[1].tolist()}


def _colour_bar() -> list[list[int]]:
    import matplotlib

    return list(matplotlib.colormaps["viridis"](np.arange(256), bytes=True)[:, :3].tolist())


def _number(query: Query, name: str, count: int) -> int:
    text = query.get(name, "0")
    if not (text.isascii() and text.isdecimal() and len(text) < 12 and int(text) < count):
        raise OptionError(f"{name} must be a whole number below {count:,}, not {text!r}")
    return int(text)


def _json(value: object) -> web.Response:
    text = json.dumps(value, allow_nan=False)
    return web.Response(text=text, content_type="application/json", headers={"Cache-Control": "no-store"})


_ANSWERS = {"api/about": _about, "api/image": _image, "api/spectrum": _spectrum, "api/photo": _photo}
