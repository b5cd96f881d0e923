"""A path as a session: a dataset, a mount, a copy, or a folder of any of these."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from msifs.app.napari.backends import Live
from msifs.app.napari.copies import Copy
from msifs.app.napari.session import Session
from msifs.base import progress
from msifs.base.errors import OptionError, SourceError
from msifs.base.options import Options
from msifs.base.windows import JointIon, Window
from msifs.documents.written_stores import report_of
from msifs.ions.catalogue import Catalogue
from msifs.outlets.fuse import mounts
from msifs.readers.detect import find_all
from msifs.samples.joint_ions import joint_ions, strongest
from msifs.samples.sections import Sections


def stores_at(path: Path) -> list[Path]:
    return [path] if report_of(path) else [each for each in sorted(path.glob("*.zarr")) if report_of(each)]


def open_session(path: Path, options: dict[str, Any]) -> Session:
    """A mount's source is opened here too. The two share the cache, and so the index."""
    is_study_mount = not report_of(path) and mounts.normal(path) in mounts.points()
    if not (report_of(path) or is_study_mount):
        try:
            find_all(path)
        except SourceError:
            if not stores_at(path):
                raise
        else:
            return _live(path, options)
    if options:
        raise OptionError(f"{path}: is a store, whose options were set when it was mounted or written")
    if any(mounts.normal(path).is_relative_to(point) for point in mounts.points()):
        state = report_of(path) or mounts.status(mounts.normal(path))
        if "options" in state and Path(state["source"]).exists():
            return _live(Path(state["source"]), state["options"])
    return _copies(stores_at(path))


def _live(path: Path, options: dict[str, Any]) -> Session:
    normalize = options.get("normalize", "none")
    # The switch applies these afterwards, so that it can change them at once.
    session = _opened(path, options | {"normalize": None} if normalize in ("tic", "rms") else options)
    if normalize in session.normalizations:
        session.normalize = normalize
    elif normalize in ("tic", "rms"):
        return _opened(path, options)
    return session


def _opened(path: Path, options: dict[str, Any]) -> Session:
    with progress.shown():
        sections = Sections.at(path, Options.of(options))
    stores, by_mobility = [Live(handle, name) for name, handle in sections.handles.items()], sections.has_mobility

    def ions(everything: bool) -> list[JointIon]:
        return joint_ions(sections, partial(Catalogue.all, by_mobility=by_mobility) if everything else strongest)

    session = Session(sections.path.absolute().name, stores, ions)
    session.warnings += [f"{name} is left out: {cause}" for name, cause in sections.errors.items()]
    session.has_more_peaks = not stores[0].ions.has_targets and options.get("peaks") != "all"
    session.sections, session.reopened = sections, lambda **changed: _opened(path, options | changed)
    return session


def _copies(paths: list[Path]) -> Session:
    if not paths:
        raise SourceError("the mount holds no store; `msifs view` takes the source of a mount that is shown as imzML")
    stores = [Copy(path, path.stem if len(paths) > 1 else None) for path in paths]

    def ions(_: bool) -> list[JointIon]:
        windows: Sequence[Window] = stores[0].peaks
        if len(stores) > 1:  # the others have channels of their own, so all are summed from their bins
            windows = [Window(each.mz, each.tolerance) for each in windows if each.mz > 0]
        return [JointIon(each, {store.name: each for store in stores}) for each in windows]

    return Session(stores[0].name if len(paths) == 1 else paths[0].absolute().parent.name, stores, ions)
