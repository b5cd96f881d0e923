"""`msifs.open`, and the dataset that it gives."""

import os
import threading
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from msifs.base.budget import Budget
from msifs.base.errors import MsifsError, OptionError, SourceError
from msifs.base.options import Options, checked_range
from msifs.engine import mobility
from msifs.engine.engine import Engine
from msifs.readers.detect import Found, find_one
from msifs.resample.windows import Window
from msifs.tree.layout import Layout
from msifs.tree.nodes import Folder

if TYPE_CHECKING:
    import pandas
    import spatialdata
    from zarr.abc.store import Store

StrPath = str | os.PathLike[str]
Range = tuple[float, float]


def open(source: StrPath, **options: Any) -> "Dataset":
    """Open an imzML or Bruker dataset. The options are the command line's, as in `bin_width=0.01`."""
    settings = Options.of(options)
    return Dataset(find_one(source), settings)


class Dataset:
    """One dataset on one mass axis, from `msifs.open`. It can be used from many threads, and pickled."""

    def __init__(self, found: Found, options: Options, span: Range | None = None) -> None:
        self._opened: Layout | None = Layout(Engine(found, options, Budget(options.memory_bytes), span))
        self._path, self._recipe = found.path, (found, options, self._engine.plan.span, self._engine.state)

    def __enter__(self) -> "Dataset":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<msifs.Dataset {self._path.name} {self.shape if self._opened else '(closed)'}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopen, self._recipe

    def close(self) -> None:
        layout, self._opened = self._opened, None
        if layout:
            layout.engine.close()
            layout.engine.budget.close()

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
        report = self._layout.report()
        return report.pop("metadata") | report

    @property
    def store(self) -> "Store":
        """The mount without FUSE: a read-only zarr Store."""
        from msifs.outlets.store import TreeStore

        return TreeStore(self)

    def spectrum(self, x: int, y: int, z: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """A measured pixel's m/z values and intensities, not binned. Positions count from 0 in the cropped image."""
        return self._engine.spectrum(self._engine.pixels.row_at(x, y, z))

    def ion_image(self, mz: float, ppm: float | None = None, *, da: float | None = None) -> np.ndarray:
        """The sum of the measured points within ± `ppm` or `da`, both ends included; 0 where nothing was measured.

        The default tolerance is that of images/peaks.
        """
        engine = self._engine
        window = Window.around(mz, engine.plan.ppm if ppm is None and da is None else ppm, da)
        return engine.pixels.image(engine.windows([window])[0])

    def points(
        self,
        *,
        frames: int | Iterable[int] | None = None,
        pixels: Iterable[tuple[int, ...]] | None = None,
        mobility: Range | None = None,
        isolation: Range | None = None,
        mz: Range | None = None,
        intensity: Range | None = None,
    ) -> "pandas.DataFrame":
        """The raw detector events of a timsTOF TDF run that meet all conditions. Ranges include both ends.

        `frames` are frame ids, `pixels` are (x, y), and `isolation` keeps quadrupole windows that touch that range.
        """
        import pandas

        parts = list(self._events(frames, pixels, isolation, mobility=mobility, mz=mz, intensity=intensity))
        return pandas.DataFrame({name: np.concatenate([part[name] for part in parts]) for name in parts[0]}, copy=False)

    def to_spatialdata(self) -> "spatialdata.SpatialData":
        """What `spatialdata.read_zarr` gives for a mount, without FUSE."""
        from msifs.outlets.inmemory import to_spatialdata

        return to_spatialdata(self._tree(), self.store)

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
        materialize(self._layout, target, overwrite, ions, shapes, scheduler)
        return target

    def mount(self, path: StrPath | None = None, *, allow_other: bool = False) -> AbstractContextManager[Path]:
        """Mount the dataset for the length of a `with` block, which gets the mount point."""
        return self._mounted(path, allow_other)

    @contextmanager
    def _mounted(self, path: StrPath | None, allow_other: bool) -> Iterator[Path]:
        from msifs.outlets.fuse import launch, mounts

        self._engine.source.check()
        wanted = None if path is None else os.fspath(path)
        request = launch.Request(
            str(self._path), wanted, self._engine.options.given(), allow_other, self._engine.plan.span
        )
        point = Path(launch.start(request)["mountpoint"])
        try:
            yield point
        finally:
            if point in mounts.points():
                mounts.unmount(point, force=True)

    def _events(
        self, frames: Any, pixels: Any, isolation: Range | None, **ranges: Range | None
    ) -> Iterator[dict[str, np.ndarray]]:
        if frames is not None and not isinstance(frames, range):
            frames = np.array(list(frames) if isinstance(frames, Iterable) else [frames])
        pixels = None if pixels is None else list(pixels)
        if not all(np.ndim(pixel) == 1 and len(pixel) in (2, 3) for pixel in pixels or ()):
            raise OptionError("pixels is a list of positions, like [(3, 4)]")
        limits = {name: checked_range(name, value) for name, value in ranges.items() if value is not None}
        window = None if isolation is None else checked_range("isolation", isolation)
        return mobility.events(self._engine.source, frames, pixels, window, limits)

    def _tree(self) -> Folder:
        """Lazy arrays may outlive a `with` block, so for them a closed dataset is opened again."""
        return (self._opened or _reopen(*self._recipe)._layout).live

    @property
    def _layout(self) -> Layout:
        if self._opened is None:
            raise MsifsError(f"{self._path}: was closed")
        return self._opened

    @property
    def _engine(self) -> Engine:
        return self._layout.engine


_lock = threading.Lock()
_reopened: dict[tuple[str, Options], Dataset] = {}


def _reopen(found: Found, options: Options, span: Range | None, state: str) -> Dataset:
    """A worker unpickles the dataset for every task, so the latest few share their engine and its caches."""
    with _lock:
        kept = _reopened.pop((state, options), None) or Dataset(found, options, span)
        if kept._engine.state != state:
            raise SourceError(f"{found.path}: has changed since it was opened; open it again")
        _reopened[state, options] = kept
        while len(_reopened) > 2:
            del _reopened[next(iter(_reopened))]
    borrowed = _Borrowed.__new__(_Borrowed)
    vars(borrowed).update(vars(kept))
    return borrowed


class _Borrowed(Dataset):
    def close(self) -> None:
        self._opened = None
