"""What a dataset and a study can both do."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar, cast

from msifs.base import progress
from msifs.base.options import check_format
from msifs.base.windows import Range
from msifs.samples.sections import Sections

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

StrPath = str | os.PathLike[str]
Method = TypeVar("Method", bound=Callable[..., Any])


def answer(method: Method) -> Method:
    """Shows the progress meanwhile, and afterwards gives the warnings that are new."""

    @wraps(method)
    def run(self: "Front", *arguments: Any, **keywords: Any) -> Any:
        with progress.shown():
            result = method(self, *arguments, **keywords)
            self._sections.look()
            self._sections.say_warnings()
        if hasattr(result, "attrs") and hasattr(result, "columns"):  # a DataFrame
            result.attrs.setdefault("msifs", self._sections.provenance())
        return result

    return cast(Method, run)


class Front(ABC):
    _sections: Sections

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._sections.close()

    @abstractmethod
    def peaks(self) -> Any: ...

    @answer
    def plot(
        self,
        mzs: Any = None,
        ppm: float | None = None,
        da: float | None = None,
        *,
        mobility: Range | None = None,
        names: Iterable[str] | None = None,
        overlay: bool = False,
        photo: bool = False,
        clip: float = 99,
        cmap: str = "viridis",
        columns: int | None = None,
        by: str | None = None,
        limits: Range | None = None,
        outlines: bool = False,
        width: float | None = None,
    ) -> "Figure":
        """A matplotlib Figure of one ion or several, as `Dataset.ion` takes them; of none, the total ion current.

        `overlay` shows up to three in one picture, and `photo` puts the slide's photograph beneath. Colours end at the
        percentile `clip` of an ion's signal, and hold for all sections and planes; `limits` fixes them. `by` is a
        column of the sheet, and gives a row for each group. `outlines` draws the regions, and `width` is in mm.
        """
        from msifs.outlets.figures import panels, subjects, views

        shown = subjects.shown(self._sections, mzs, ppm, da, mobility, names)
        return panels.draw(
            views.views_of(self._sections, by),
            shown,
            panels.Style(overlay, photo, clip, cmap, columns, limits, outlines, width),
        )

    @answer
    def annotate(
        self,
        database: StrPath = "lipids",
        adducts: Iterable[str] | None = None,
        fdr: float = 0.1,
        *,
        resolution: float | None = None,
    ) -> "pandas.DataFrame":
        """The ions of a database that the data shows, with METASPACE's scores, up to a false discovery rate.

        `database` is "lipids", "matrices", or a file of names and formulas. `adducts` follow the polarity by default.
        A formula is no identification; docs/names.md explains the columns.
        """
        from msifs.samples.annotation import annotate

        return annotate(self._sections, database, adducts, fdr, resolution)

    @contextmanager
    def serve(self, format: str = "zarr") -> Iterator[str]:
        """Serve it over HTTP to this computer, as "zarr" or "imzml", for the length of a `with` block.

        That gets the store's URL. Without its last part, the URL is that of a page to look at the data.
        """
        from msifs.outlets.hosting import Hosted, store_name
        from msifs.outlets.http.listening import serving

        check_format(format)
        name = store_name(self._sections.path, [each.found for each in self._sections.handles.values()], format)
        with serving(Hosted.of(self._sections, format), name) as address:
            yield address.store

    @answer
    def save_report(self, path: StrPath, *, overwrite: bool = False) -> None:
        """Write one .html page that shows whether the measurement went well."""
        from msifs.outlets import saving
        from msifs.outlets.figures import pages

        saving.kind_of(target := Path(path).expanduser(), "html", "htm")
        saving.text(self._sections.sources, lambda: pages.report(self._sections), target, overwrite)

    @answer
    def save_peaks(self, path: StrPath, *, overwrite: bool = False) -> int:
        """Write `peaks()` as a .csv that the option `targets` takes. Returns their number."""
        from msifs.outlets import saving

        return saving.peaks(self._sections.sources, self.peaks, Path(path), overwrite)
