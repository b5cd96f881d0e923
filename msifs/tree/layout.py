"""Where everything is in a store, for a mount and for a copy. docs/layout.md describes it."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from msifs.analyses.essentials import essentials
from msifs.base.budget import once
from msifs.base.version import __version__
from msifs.engine import BLOCK_POINTS, window_bounds
from msifs.ions.catalogue import Catalogue
from msifs.ions.columns import defining_columns, window_labels
from msifs.places.systems import Systems
from msifs.tree.arrays import CHUNK_BYTES, Array, ChunkCache, Region, fitted
from msifs.tree.elements import PlainImage, Raster, Shapes
from msifs.tree.images import Images
from msifs.tree.nodes import Entry, Group
from msifs.tree.optical import slide_elements
from msifs.tree.query import Query
from msifs.tree.tables import Tables

LAYOUT_VERSION = 1
_FLOAT64 = np.dtype(np.float64)


class Values(NamedTuple):
    """What takes a pass. The engine makes it on demand; a copy has it from its own single pass."""

    bins: Callable[[int, int], np.ndarray]
    peaks: Callable[[int, int], np.ndarray]
    tic: Callable[[], np.ndarray]
    mean: Callable[[], np.ndarray]


class Layout:
    def __init__(self, ions: Catalogue, in_study: bool = False) -> None:
        self.ions, self.engine = ions, ions.engine
        self.systems, self._images, self.tables = (
            Systems(ions.engine.selection.extent),
            Images(ions.engine),
            Tables(ions),
        )
        self.photos, self._shapes = slide_elements(ions.engine, self.systems)
        if ions.engine.options.peaks == "all" and not in_study:
            _ = ions.channels  # now, while the user sees the progress

    @once
    def table_mode(self) -> str:
        mode = self.engine.options.table
        return mode if mode != "auto" else "full" if self.engine.bins.is_cheap else "none"

    @once
    def live(self) -> Group:
        """The tree of a mount."""
        engine, tables = self.engine, self.tables
        matrix = tables.sparse(
            "csr",
            engine.bins.row_offsets,
            lambda start, stop: engine.bins.table_values(start, stop)[0],
            lambda start, stop: engine.bins.table_values(start, stop)[1],
        )
        full, values = (
            tables.of_bins(matrix),
            Values(engine.bins.images, self.ions.images, engine.tic, engine.bins.mean),
        )

        def table() -> Group:
            if self.table_mode == "peaks":
                return tables.of_peaks(values.peaks)
            return full if self.table_mode == "full" else tables.of_bins(None)

        ions = self._cube(values, ChunkCache(engine.budget, engine.is_quick))
        extra = {"anndata": full, "query": Query(self.ions, self._images, self.systems)}
        extra["ome"] = Group({"peaks": self._plain_peaks})
        return self._root(values, ions, {"spectra": table}, {"spectra": self._spectra}, {}, extra, [])

    def copy(self, values: Values, matrix: Entry, ions: bool, shapes: bool, notes: list[str]) -> Group:
        """The tree that `materialize` writes."""
        tables = {"spectra": self.tables.of_bins(matrix)}
        if self.engine.options.table == "peaks":
            tables["peak_sums"] = self.tables.of_peaks(values.peaks)
        squares = {"pixel_shapes": Shapes(self._squares, self.systems.flat_transforms(np.eye(3)), self.systems.unit)}
        cube = self._cube(values, None) if ions else None
        return self._root(values, cube, tables, {}, squares if shapes else {}, {}, notes)

    def report(self) -> dict[str, Any]:
        """The root's attribute `msifs`."""
        engine, description = self.engine, self.engine.description
        metadata = essentials(self.ions) | description.metadata()
        return {
            "layout_version": LAYOUT_VERSION,
            "msifs_version": __version__,
            "source": str(description.path),
            "options": engine.options.given(),
            "metadata": metadata,
            **self.ions.notes(),
        }

    def _root(
        self,
        values: Values,
        ions: Raster | None,
        tables: Mapping[str, Entry],
        arrays: Mapping[str, Entry],
        shapes: Mapping[str, Entry],
        extra: Mapping[str, Entry],
        notes: list[str],
    ) -> Group:
        engine, images = self.engine, self._images
        pixels, regions = engine.pixels, engine.selection.regions

        def peaks() -> Raster | None:
            if not (windows := self.ions.channels):
                return None
            own = {"windows": {name: _without_nan(column) for name, column in defining_columns(windows).items()}}
            return images.image("peaks", len(windows), lambda: window_labels(windows), values.peaks, own=own)

        def attributes() -> dict[str, Any]:
            report = self.report()
            report["assumptions"] += notes
            return {"spatialdata_attrs": {"version": "0.2"}, "msifs": report}

        tic = images.image("tic", 1, lambda: ["TIC"], lambda *_: values.tic()[None], "channel")
        labels = {"pixels": images.labels("pixels", lambda: np.arange(1, len(pixels) + 1))}
        if regions and (len(regions.names) > 1 or regions.outline):
            labels["regions"] = images.labels("regions", lambda: pixels.of_rows(regions.of_spectra) + 1)
        spectrum = {
            "mz": Array.of(engine.axis.centres, dimensions=("mz",)),
            "mean_spectrum": Array((len(engine.axis),), _FLOAT64, lambda at: values.mean()[at], dimensions=("mz",)),
        }
        entries = {
            "images": Group({"ions": ions, "peaks": peaks, "tic": tic, **self.photos}),
            "labels": Group(labels, lambda: {"ome": {"labels": list(labels)}}),
            "shapes": Group({**self._shapes, **shapes}) if self._shapes or shapes else None,
            "tables": Group(tables),
            "arrays": Group({**spectrum, **arrays, **self._heat_map()}),
        }
        return Group({**entries, **extra}, attributes)

    def _cube(self, values: Values, chunk_cache: ChunkCache | None) -> Raster:
        axis = self.engine.axis
        return self._images.image("ions", len(axis), lambda: axis.labels, values.bins, chunk_cache=chunk_cache)

    def _plain_peaks(self) -> PlainImage | None:
        engine, windows = self.engine, self.ions.channels

        def channels() -> dict[str, np.ndarray]:
            sampled = engine.sums.of_block(window_bounds(windows), engine.feed.sample())
            return dict(zip(window_labels(windows), sampled, strict=True))

        if not windows:
            return None
        (array,) = self._images.image("peaks", len(windows), list, self.ions.images).levels
        return PlainImage("peaks", array, self.systems.scale, self.systems.unit, channels)

    def _spectra(self) -> Array:
        engine, pixels = self.engine, self.engine.pixels

        def read(region: Region) -> np.ndarray:
            rows, places = pixels.within(region[:-1])
            out = np.zeros([side.stop - side.start for side in region], engine.dtype)
            out.reshape(-1, out.shape[-1])[places] = engine.bins.spectra(rows)[:, region[-1]]
            return out

        by_size = CHUNK_BYTES // 4 // (len(engine.axis) * engine.dtype.itemsize)
        by_work = BLOCK_POINTS // 4 * len(pixels) // max(1, engine.points)
        chunks = (*fitted(pixels.shape, min(by_size, by_work, pixels.shape[-1])), len(engine.axis))
        shape, dimensions = (*pixels.shape, len(engine.axis)), (*pixels.dimensions, "mz")
        return Array(shape, engine.dtype, read, chunks, dimensions, chunk_cache=ChunkCache(engine.budget, lambda: True))

    def _heat_map(self) -> dict[str, Array]:
        if not self.engine.description.has_mobility:
            return {}
        own, axes = self.engine.mobility, ("mobility", "mobility_mz")
        shape = own.heat_bins, len(own.heat_mz)
        return {
            "mobility_heatmap": Array(shape, _FLOAT64, lambda at: own.heat_map()[at], dimensions=axes),
            "mobility": Array(shape[:1], _FLOAT64, lambda at: own.axis.centres[at], dimensions=axes[:1]),
            "mobility_mz": Array.of(own.heat_mz.centres, dimensions=axes[1:]),
        }

    def _squares(self) -> dict[str, Any]:
        import shapely

        pixels = self.engine.pixels
        squares = shapely.box(pixels.x, pixels.y, pixels.x + 1, pixels.y + 1)
        plane = {"plane": pixels.z} if len(pixels.shape) == 3 else {}
        return {"index": np.arange(1, len(pixels) + 1), "geometry": squares, **plane}


def _without_nan(column: np.ndarray) -> list[Any]:
    """JSON has no NaN."""
    return [None if isinstance(each, float) and not np.isfinite(each) else each for each in column.tolist()]
