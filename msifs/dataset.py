"""`msifs.open`, and the dataset that it gives."""

import os
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from msifs.base import progress
from msifs.base.errors import OptionError
from msifs.base.options import Options
from msifs.base.windows import Range, Window
from msifs.dataset_or_study import Front, StrPath, answer
from msifs.engine import Engine
from msifs.ions.catalogue import NO_PEAKS, Catalogue
from msifs.ions.ion import Ion, public
from msifs.places.like_spectra import segments
from msifs.places.on_tissue import tissue_rows
from msifs.places.where import rows_of
from msifs.raw.events import EventQuery, EventTable
from msifs.readers.description import require_mobility
from msifs.readers.detect import find_one
from msifs.readers.protocol import CheckedReader
from msifs.registration import Registration, as_text, register
from msifs.samples.handle import Handle
from msifs.samples.sections import Sections

if TYPE_CHECKING:
    import anndata
    import pandas
    import spatialdata
    from zarr.abc.store import Store

What = float | str | Ion


@progress.shown()
def open(source: StrPath, **options: Any) -> "Dataset":
    """Open a dataset of any format. The options are the command line's, as in `bin_width=0.01`."""
    settings = Options.of(as_text(options))
    Sections.of_dataset(handle := Handle.open(find_one(source), settings)).say_warnings()
    return Dataset(handle)


class Dataset(Front):
    """One dataset on one mass axis, from `msifs.open`. It can be used from many threads, and pickled."""

    def __init__(self, handle: Handle) -> None:
        self._handle, self._sections = handle, Sections.of_dataset(handle)

    def __repr__(self) -> str:
        return repr(self._handle)

    @progress.shown()
    def _repr_html_(self) -> str | None:
        from msifs.outlets.figures.pages import summary

        return summary(self._sections) if self._handle.is_open else None

    def __reduce__(self) -> tuple[Any, ...]:
        return Dataset, (self._handle,)

    @property
    def mz(self) -> np.ndarray:
        """The centres of the bins."""
        return self._engine.axis.centres.copy()

    @property
    def shape(self) -> tuple[int, ...]:
        """That of images/ions: (m/z, y, x) or (m/z, z, y, x)."""
        return len(self._engine.axis), *self._engine.pixels.shape

    @property
    def measured(self) -> np.ndarray:
        """Which pixels of the image have a spectrum."""
        return self._engine.pixels.image(np.ones(len(self._engine.pixels), bool))

    @property
    @answer
    def metadata(self) -> dict[str, Any]:
        """Format, size, pixel size, axis, instrument, warnings and assumptions, as plain values."""
        report = self._handle.layout.report()
        return report.pop("metadata") | report

    @property
    def store(self) -> "Store":
        """The mount without FUSE: a read-only zarr Store."""
        from msifs.outlets.zarr_store import TreeStore

        return TreeStore(self._handle)

    @answer
    def spectrum(self, x: int, y: int, z: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """A measured pixel's m/z values and intensities, not binned. Positions count from 0 in the cropped image."""
        return self._engine.spectrum(self._engine.pixels.row_at(x, y, z))

    @answer
    def ion(self, what: What, ppm: float | None = None, da: float | None = None) -> Ion:
        """The peak that an m/z, a target's name or a formula like "C42H82NO8P [M+H]+" means here, and its window.

        With `ppm` or `da`, the window is exactly that. docs/ions.md has the rules.
        """
        return public(self._ions.window(what, ppm, da))

    @answer
    def ion_image(
        self, mz: What, ppm: float | None = None, *, da: float | None = None, mobility: Range | None = None
    ) -> np.ndarray:
        """The sum of the measured points in the window of `ion(mz, ppm, da)`; 0 in pixels that were not measured.

        `mobility` keeps only this range of 1/K0, with both its ends.
        """
        return self._engine.pixels.image(self._ions.measure([mz], ppm, da, mobility)[1][0])

    @answer
    def ion_images(
        self, mzs: Iterable[What], ppm: float | None = None, da: float | None = None, *, mobility: Range | None = None
    ) -> np.ndarray:
        """`ion_image` for each ion, as (n, y, x). The source is read at most once for all of them."""
        if isinstance(mzs, str) or not np.iterable(mzs):
            raise OptionError(f"ion_images takes a list of m/z values, not {mzs!r}")
        return self._engine.pixels.image(self._ions.measure(mzs, ppm, da, mobility)[1])

    @answer
    def mobilogram(
        self,
        mz: What,
        ppm: float | None = None,
        da: float | None = None,
        where: Any = None,
        *,
        system: str | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Ascending 1/K0 values, and the ion's intensity at each, summed over all pixels or those in `where`."""
        require_mobility(self._engine.description)
        rows = self._rows(where, system)
        return self._engine.mobility.mobilogram(self._ions.window(mz, ppm, da), rows)

    @answer
    def mean_spectrum(self, where: Any = None, *, system: str | None = None) -> np.ndarray:
        """The mean of the measured pixels, along `mz`.

        `where` is a region's name, a mask, a polygon, a SpatialData element or a file, and `system` the coordinate
        system that it is in. docs/places.md has the rules.
        """
        return self._engine.bins.mean_and_max(self._rows(where, system)).mean.copy()

    @answer
    def max_spectrum(self, where: Any = None, *, system: str | None = None) -> np.ndarray:
        """Each bin's highest value in any measured pixel, along `mz`. `where` is as for `mean_spectrum`."""
        return self._engine.bins.mean_and_max(self._rows(where, system)).maximum.copy()

    @answer
    def peaks(self) -> "pandas.DataFrame":
        """The peaks of all spectra, or the targets, in m/z order. docs/peaks.md explains the columns."""
        from msifs.analyses import peak_table

        return peak_table.peaks(self._engine, self._peak_windows())

    @answer
    def isotopes(self) -> "pandas.DataFrame":
        """`peaks()` with `isotope`, which is 0 for a first peak and else its number, and that first peak's m/z."""
        from msifs.analyses import peak_table
        from msifs.names.isotopes import flagged

        table = peak_table.peaks(self._engine, windows := self._peak_windows())
        return table.assign(**flagged(self._engine, windows, table["mean"].to_numpy()))

    @answer
    def to_anndata(self) -> "anndata.AnnData":
        """The measured pixels by `peaks()`, with the table's `obs` and `obsm["spatial"]`."""
        from msifs.analyses import peak_table

        return peak_table.pixels_by_peaks(self._engine, self._peak_windows())

    @answer
    def aggregate(self, by: Any, *, system: str | None = None) -> "anndata.AnnData":
        """Shapes by `peaks()`: each one's mean over the measured pixels, weighted by the area that they share.

        `by` is a label image, a GeoDataFrame, in which points with a `radius` are circles, a file of regions, or
        Space Ranger's folder.
        A shape without a measured pixel has NaN, and 0 in `obs["count"]`.
        """
        from msifs.analyses.aggregation import aggregate

        return aggregate(self._engine, by, system, self._peak_windows)

    @answer
    def tissue(self) -> np.ndarray:
        """A mask of the measured pixels that lie on the tissue, and not on the matrix beside it."""
        return self._engine.pixels.image(tissue_rows(self._ions))

    @answer
    def segment(self, n: int) -> np.ndarray:
        """A label image of `n` classes of like spectra, from 1 for the largest; 0 where nothing was measured."""
        return self._engine.pixels.image(segments(self._ions, n))

    @answer
    def register(self, image: StrPath, landmarks: Any = None, pixel_size: float | None = None) -> Registration:
        """Find how an image of the section lies on the dataset. Look at `confident` before you use it.

        `landmarks` is a file or a table with image_x, image_y, x and y, and `pixel_size` is the image's, in µm.
        """
        return register(self._ions, Path(image), landmarks, pixel_size)

    @answer
    def ions_like(
        self, mz: What, ppm: float | None = None, da: float | None = None, *, mobility: Range | None = None
    ) -> "pandas.DataFrame":
        """`peaks()` with their images' `correlation` to this ion's over the measured pixels, the highest first."""
        from msifs.analyses import peak_table

        return peak_table.alike(self._engine, self._ions.measure([mz], ppm, da, mobility)[1][0], self._peak_windows())

    @answer
    def compare(self, first: Any, second: Any, *, system: str | None = None) -> "pandas.DataFrame":
        """`peaks()` in two regions, given as for `mean_spectrum`. Those that differ most come first.

        `auc` is the chance that a pixel of the first region has more than one of the second: 0.5 is no difference.
        """
        from msifs.analyses import peak_table

        extent = self._engine.selection.extent
        regions = (
            rows_of(first, extent, "the first region", system),
            rows_of(second, extent, "the second region", system),
        )
        return peak_table.differing(self._engine, *regions, self._peak_windows())

    @answer
    def points(
        self,
        *,
        frames: int | Iterable[int] | None = None,
        pixels: Iterable[tuple[int, ...]] | None = None,
        mobility: Range | None = None,
        isolation: Range | None = None,
        mz: Range | None = None,
        intensity: Range | None = None,
        columns: Iterable[str] | None = None,
    ) -> "pandas.DataFrame":
        """The raw detector events of a timsTOF TDF run that meet all conditions. Ranges include both ends.

        `frames` are frame ids, `pixels` are (x, y), and `isolation` keeps quadrupole windows that touch that range.
        `columns` names those that are wanted; the others cost nothing.
        """
        import pandas

        query = EventQuery(frames, pixels, mobility, isolation, mz, intensity, columns)
        return pandas.DataFrame(EventTable(self._engine, query).whole(), copy=False)

    @answer
    def save_image(
        self,
        path: StrPath,
        mz: What,
        ppm: float | None = None,
        *,
        da: float | None = None,
        mobility: Range | None = None,
        overwrite: bool = False,
    ) -> Range:
        """Write `ion_image` as .png or .tif, like the files in query/. Returns the m/z range that was summed."""
        from msifs.outlets import saving

        window = saving.picture(self._ions, self._ions.asked(mz, ppm, da, mobility), Path(path), overwrite)
        return window.low, window.high

    @answer
    def save_points(self, path: StrPath, *, overwrite: bool = False, **selection: Any) -> int:
        """Write `points(**selection)` as .csv or .parquet, a part at a time. Returns the number of events."""
        from msifs.outlets import saving

        table = EventTable(self._engine, EventQuery(**selection))
        return saving.events(self._engine, table.parts(), Path(path), overwrite)

    @answer
    def save_obs(self, path: StrPath, *, overwrite: bool = False) -> None:
        """Write each measured pixel's attributes as .csv."""
        from msifs.outlets import saving

        saving.attributes(self._engine, Path(path), overwrite)

    @answer
    def verify(self) -> str:
        """Check the source against its own checksum. Says what was verified, or raises `SourceError`."""
        reader = self._engine.reader
        return reader.verify_checksum() if isinstance(reader, CheckedReader) else "the format has none"

    @answer
    def to_spatialdata(self, *, ions: bool = True) -> "spatialdata.SpatialData":
        """What `spatialdata.read_zarr` gives for a mount, without FUSE.

        `ions=False` leaves out images/ions. Do so before `.write()`, which would store every bin of every pixel.
        """
        from msifs.outlets.inmemory import to_spatialdata

        return to_spatialdata(self._handle.tree(), self.store, ions)

    @answer
    def export(self, path: StrPath, *, overwrite: bool = False) -> Path:
        """Write a file for another tool, by its suffix: .imzML, .h5ad, .csv, .parquet, .ome.tif, .mgf or .hdf."""
        from msifs.outlets.export import export

        target = Path(path).expanduser()
        export(self._ions, target, overwrite)
        return target

    @answer
    def materialize(
        self,
        path: StrPath,
        *,
        overwrite: bool = False,
        ions: bool = False,
        shapes: bool = False,
        scheduler: str | None = None,
    ) -> Path:
        """Write a real, compressed store. `scheduler` is the address of a dask cluster that shares the filesystem."""
        from msifs.outlets.copy.materialize import materialize

        target = Path(path).expanduser().absolute()
        materialize(self._handle.layout, target, overwrite, ions, shapes, scheduler or self._handle.options.scheduler)
        return target

    def mount(
        self, path: StrPath | None = None, *, allow_other: bool = False, format: str = "zarr"
    ) -> AbstractContextManager[Path]:
        """Mount the dataset, as "zarr" or "imzml", for the length of a `with` block, which gets the mount point."""
        from msifs.outlets.fuse import launch

        return launch.mounted(self._ions, None if path is None else os.fspath(path), allow_other, format)

    def _peak_windows(self) -> Sequence[Window]:
        if not (windows := self._ions.all()):
            self._engine.notes.alert(NO_PEAKS)
        return windows

    def _rows(self, where: Any, system: str | None) -> np.ndarray | None:
        return None if where is None else rows_of(where, self._engine.selection.extent, "`where`", system)

    @property
    def _ions(self) -> Catalogue:
        return self._handle.layout.ions

    @property
    def _engine(self) -> Engine:
        return self._handle.layout.engine
