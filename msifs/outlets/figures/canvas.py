"""A figure that needs no pyplot, and text that stays text."""

import base64
import io
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from msifs.base.text import printable


class Canvas(Figure):
    def savefig(self, *arguments: Any, **keywords: Any) -> None:
        """Text stays text, in fonts that journals take and editors can change."""
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42, "svg.fonttype": "none"}):
            super().savefig(*arguments, **keywords)

    def _repr_png_(self) -> bytes:
        """A notebook shows a plain Figure only once pyplot is loaded."""
        out = io.BytesIO()
        self.savefig(out, format="png", dpi=130)
        return out.getvalue()

    def as_uri(self) -> str:
        return "data:image/png;base64," + base64.b64encode(self._repr_png_()).decode()


def literal(text: str) -> str:
    """Between dollar signs, matplotlib would set a formula."""
    return printable(text).replace("$", r"\$")


def tidy(axes: Any, **labels: Any) -> None:
    axes.set(**labels)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
