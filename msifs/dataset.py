"""`msifs.open`, and the dataset that it gives."""

import os
import warnings
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from msifs.base import progress
from msifs.base.errors import MsifsWarning, OptionError
from msifs.base.options import Options
from msifs.base.windows import Range, Window
from msifs.common import Front, StrPath
from msifs.engine import Engine
from msifs.ions.catalogue import NO_PEAKS, Catalogue
from msifs.places.where import rows_of
from msifs.raw.events import EventQuery, EventTable
from msifs.readers.detect import find_one
from msifs.readers.protocol import CheckedReader
from msifs.samples.sections import Sections
from msifs.tree.handle import Handle

if TYPE_CHECKING:
    import anndata
    import pandas
    import spatialdata
    from zarr.abc.store import Store


@progress.shown()
def open(source: StrPath, **options: Any) -> "Dataset":
    """Open an imzML or Bruker dataset. The options are the command line's, as in `bin_width=0.01`."""
    settings = Options.of(options)
    return Dataset(Handle.open(find_one(source), settings))


class Dataset(Front):
    """One dataset on one mass axis, from `msifs.open`. It can be used from many threads, and pickled."""

    def __init__(self, handle: Handle) -> None:
        self._handle, self._sections = handle, Sections.of_dataset(handle)

    def __repr__(self) -> str:
        return repr(self._handle)

    @progress.shown()
    def _repr_html_(self) -> str | None:
        from msifs.outlets.figures.pages import summary

        return summary(self._handle.layout) if self._handle.is_open else None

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
    def metadata(self) -> dict[str, Any]:
        """Format, size, pixel size, axis, instrument, warnings and assumptions, as plain values."""
        report = self._handle.layout.report()
        return report.pop("metadata") | report

    @property
    def store(self) -> "Store":
        """The mount without FUSE: a read-only zarr Store."""
        from msifs.outlets.zarr_store import TreeStore

        return TreeStore(self._handle)

    def spectrum(self, x: int, y: int, z: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """A measured pixel's m/z values and intensities, not binned. Positions count from 0 in the cropped image."""
        return self._engine.spectrum(self._engine.pixels.row_at(x, y, z))

    def ion_image(
        self, mz: float, ppm: float | None = None, *, da: float | None = None, mobility: Range | None = None
    ) -> np.ndarray:
        """The sum of the measured points within ± `ppm` or `da`, both ends included; 0 where nothing was measured.

        The default tolerance is measured, as in `metadata["window"]`.
        `mobility` keeps only this range of 1/K0, with both its ends.
        """
        return self._images([self._window(mz, ppm, da, mobility)])[0]

    def ion_images(
        self, mzs: Iterable[float], ppm: float | None = None, da: float | None = None, *, mobility: Range | None = None
    ) -> np.ndarray:
        """`ion_image` for each m/z, as (n, y, x). The source is read at most once for all of them."""
        if isinstance(mzs, str) or not np.iterable(mzs):
            raise OptionError(f"ion_images takes a list of m/z values, not {mzs!r}")
        return self._images([self._window(mz, ppm, da, mobility) for mz in mzs])

    def mobilogram(
        self, mz: float, ppm: float | None = None, da: float | None = None, where: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Ascending 1/K0 values, and the window's intensity at each, summed over all pixels or those in `where`."""
        return self._engine.mobility.mobilogram(self._window(mz, ppm, da), self._rows(where))

    @progress.shown()
    def mean_spectrum(self, where: Any = None) -> np.ndarray:
        """The mean of the measured pixels, along `mz`.

        `where` is a boolean mask of the image's shape, a shapely polygon in the system `global`, or a region's name.
        """
        return self._engine.bins.mean_and_max(self._rows(where)).mean.copy()

    @progress.shown()
    def max_spectrum(self, where: Any = None) -> np.ndarray:
        """Each bin's highest value in any measured pixel, along `mz`. `where` is as for `mean_spectrum`."""
        return self._engine.bins.mean_and_max(self._rows(where)).maximum.copy()

    @progress.shown()
    def peaks(self) -> "pandas.DataFrame":
        """The peaks of all spectra, or the targets, in m/z order. docs/peaks.md explains the columns."""
        from msifs.analyses import peak_table

        return peak_table.peaks(self._engine, self._peak_windows())

    @progress.shown()
    def to_anndata(self) -> "anndata.AnnData":
        """The measured pixels by `peaks()`, with the table's `obs` and `obsm["spatial"]`."""
        from msifs.analyses import peak_table

        return peak_table.pixels_by_peaks(self._engine, self._peak_windows())

    @progress.shown()
    def aggregate(self, by: Any) -> "anndata.AnnData":
        """Shapes by `peaks()`: each one's mean over the measured pixels, weighted by the area that they share.

        `by` is a label image, or a GeoDataFrame in the system `global`, in which points with a `radius` are circles.
        A shape without a measured pixel has NaN, and 0 in `obs["count"]`.
        """
        from msifs.analyses.aggregation import aggregate

        return aggregate(self._engine, by, self._peak_windows)

    @progress.shown()
    def ions_like(
        self, mz: float, ppm: float | None = None, da: float | None = None, *, mobility: Range | None = None
    ) -> "pandas.DataFrame":
        """`peaks()` with their images' `correlation` to this ion's over the measured pixels, the highest first."""
        from msifs.analyses import peak_table

        return peak_table.alike(self._engine, self._window(mz, ppm, da, mobility), self._peak_windows())

    @progress.shown()
    def compare(self, first: Any, second: Any) -> "pandas.DataFrame":
        """`peaks()` in two regions, given as for `mean_spectrum`. Those that differ most come first.

        `auc` is the chance that a pixel of the first region has more than one of the second: 0.5 is no difference.
        """
        from msifs.analyses import peak_table

        regions = rows_of(first, self._engine, "the first region"), rows_of(second, self._engine, "the second region")
        return peak_table.differing(self._engine, *regions, self._peak_windows())

    @progress.shown()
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

    def save_image(
        self,
        path: StrPath,
        mz: float,
        ppm: float | None = None,
        *,
        da: float | None = None,
        mobility: Range | None = None,
        overwrite: bool = False,
    ) -> Range:
        """Write `ion_image` as .png or .tif, like the files in query/. Returns the m/z range that was summed."""
        from msifs.outlets import saving

        window = self._window(mz, ppm, da, mobility)
        saving.picture(self._engine, window, Path(path), overwrite)
        return window.low, window.high

    @progress.shown()
    def save_points(self, path: StrPath, *, overwrite: bool = False, **selection: Any) -> int:
        """Write `points(**selection)` as .csv or .parquet, a part at a time. Returns the number of events."""
        from msifs.outlets import saving

        table = EventTable(self._engine, EventQuery(**selection))
        return saving.events(self._engine, table.parts(), Path(path), overwrite)

    def save_obs(self, path: StrPath, *, overwrite: bool = False) -> None:
        """Write each measured pixel's attributes as .csv."""
        from msifs.outlets import saving

        saving.attributes(self._engine, Path(path), overwrite)

    @progress.shown()
    def verify(self) -> str:
        """Check the source against its own checksum. Says what was verified, or raises `SourceError`."""
        reader = self._engine.reader
        return reader.verify_checksum() if isinstance(reader, CheckedReader) else "the format has none"

    def to_spatialdata(self, *, ions: bool = True) -> "spatialdata.SpatialData":
        """What `spatialdata.read_zarr` gives for a mount, without FUSE.

        `ions=False` leaves out images/ions. Do so before `.write()`, which would store every bin of every pixel.
        """
        from msifs.outlets.inmemory import to_spatialdata

        return to_spatialdata(self._handle.tree(), self.store, ions)

    @progress.shown()
    def export(self, path: StrPath, *, overwrite: bool = False) -> Path:
        """Write a file for another tool, by its suffix: .imzML, .h5ad, .csv, .parquet, .ome.tif, .mgf or .hdf."""
        from msifs.outlets.export import export

        target = Path(path).expanduser()
        export(self._ions, target, overwrite)
        return target

    @progress.shown()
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
        materialize(self._handle.layout, target, overwrite, ions, shapes, scheduler)
        return target

    def mount(
        self, path: StrPath | None = None, *, allow_other: bool = False, format: str = "zarr"
    ) -> AbstractContextManager[Path]:
        """Mount the dataset, as "zarr" or "imzml", for the length of a `with` block, which gets the mount point."""
        from msifs.outlets.fuse import launch

        return launch.mounted(self._engine, None if path is None else os.fspath(path), allow_other, format)

    def _window(self, mz: float, ppm: float | None, da: float | None, mobility: Range | None = None) -> Window:
        return self._ions.widths.window(mz, ppm, da, mobility)

    def _peak_windows(self) -> Sequence[Window]:
        if not (windows := self._ions.all()):
            warnings.warn(f"{self._sections.path}: {NO_PEAKS}", MsifsWarning, stacklevel=4)
        return windows

    def _images(self, windows: list[Window]) -> np.ndarray:
        values = self._engine.sums.images(windows)
        if cause := next(filter(None, map(self._ions.widths.unmeasured, windows, values)), None):
            warnings.warn(f"{self._sections.path}: {cause}", MsifsWarning, stacklevel=3)
        return self._engine.pixels.image(values)

    def _rows(self, where: Any) -> np.ndarray | None:
        return None if where is None else rows_of(where, self._engine)

    @property
    def _ions(self) -> Catalogue:
        return self._handle.layout.ions

    @property
    def _engine(self) -> Engine:
        return self._handle.layout.engine
