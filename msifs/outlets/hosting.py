"""What a server holds, whether it speaks FUSE or HTTP: a tree, its datasets, and what has gone wrong."""

import logging
import os
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from msifs.analyses.essentials import essentials
from msifs.base import activity
from msifs.base.budget import Budget
from msifs.base.errors import MsifsError, SourceError
from msifs.base.options import Options
from msifs.base.windows import Range
from msifs.ions.catalogue import Catalogue
from msifs.places.placing import open_dataset
from msifs.readers.detect import DatasetPath
from msifs.readers.protocol import Batch
from msifs.samples.sections import Sections
from msifs.spectra.clean import clean
from msifs.tree.imzml.pair import Pair
from msifs.tree.layout import Layout
from msifs.tree.nodes import File, Folder, LazyFolder, Node
from msifs.tree.study_folder import StudyFolder

_KEPT_ERRORS = 10
_IDLE_S = 0.3
_SLOW_METADATA = ["zarr.json", "images/ions/zarr.json", "images/peaks/zarr.json"]
_SLOW_METADATA += [f"tables/spectra/{frame}/_index/c/0" for frame in ("obs", "var")]

log = logging.getLogger("msifs")


@dataclass
class Hosted:
    root: Folder
    datasets: Mapping[str, Callable[[], Catalogue]]  # by name; a call may open it
    opened: Callable[[], list[Catalogue]]
    summary: dict[str, Any]  # for the console

    def __post_init__(self) -> None:
        self._errors: OrderedDict[str, str] = OrderedDict()
        self._lock, self._last_used = threading.Lock(), time.monotonic()

    @classmethod
    def at(
        cls,
        source: str,
        found: list[DatasetPath],
        options: Options,
        format: str,
        budget: Budget,
        span: Range | None = None,
        offset: float = 0,
    ) -> "Hosted":
        """A study's datasets are opened when first used."""
        summary: dict[str, Any] = {"source": source, "options": options.given(), "as": format}
        if len(found) > 1:
            study = StudyFolder(found, options, budget, format == "imzml")
            return cls(study, study.datasets, study.opened, summary | {"datasets": list(study.names())})
        ions = open_dataset(found[0], options, budget, span, offset)
        root: Folder
        if format == "imzml":
            root = pair = Pair(ions)
            summary |= {"files": list(pair.names()), "spectra": pair.spectra.meaning}
        else:
            root, summary["table"] = (layout := Layout(ions)).live, layout.table_mode
        summary |= {"source": str(ions.engine.description.path), "metadata": essentials(ions), **ions.notes()}
        summary["warnings"] = ions.engine.notes.with_alerts()
        return cls(root, {found[0].name: lambda: ions}, lambda: [ions], summary)

    @classmethod
    def of(cls, sections: Sections, format: str) -> "Hosted":
        """Datasets that are open already."""

        def tree(name: str) -> Folder:
            return Pair(sections[name].ions) if format == "imzml" else sections[name].live

        latest = lru_cache(2)(tree)
        study = Folder({name + ".zarr" * (format == "zarr"): LazyFolder(partial(latest, name)) for name in sections})
        datasets = {name: (lambda name=name: sections[name].ions) for name in sections}
        root, summary = study if sections.is_study else tree(*sections), {"source": str(sections.path), "as": format}
        return cls(
            root, datasets, lambda: [own.ions for each in sections.handles.values() if (own := each.at_hand)], summary
        )

    def find(self, path: str) -> Node | None:
        self._last_used = time.monotonic()
        return self.root.find(path)

    def failed(self, path: str, error: Exception) -> str:
        """Keeps the cause for `status`, and returns it."""
        expected = isinstance(error, MsifsError)
        cause = str(error) if expected else f"{path}: internal error: {error!r}"
        with self._lock:
            if cause not in self._errors:
                log.error("%s: %s", path, cause, exc_info=None if expected else error)
            self._errors.pop(cause, None)
            self._errors[cause] = time.strftime("%Y-%m-%d %H:%M:%S")
            while len(self._errors) > _KEPT_ERRORS:
                self._errors.popitem(last=False)
        return cause

    def status(self) -> dict[str, Any]:
        tasks = activity.snapshot()
        with self._lock:
            errors = [{"time": when, "cause": cause} for cause, when in self._errors.items()]
        return {
            "tasks": {label: progress.fraction for label, progress in tasks.items()},
            "seconds_left": {label: progress.seconds_left for label, progress in tasks.items()},
            "datasets": [_status(ions) for ions in self.opened()],
            "errors": errors,
        }

    def warm_up(self, stop: threading.Event) -> None:
        """While the user starts a client: load the kernels, and make what `read_zarr` will ask for."""

        def read(path: str) -> None:
            if isinstance(file := self.root.find(path), File):
                file.read()

        clean(Batch.of([], np.empty(0), np.empty(0)))
        steps: list[Callable[[], None]] = [partial(read, path) for path in _SLOW_METADATA]
        for step in steps + [ions.engine.rehearse for ions in self.opened()]:
            while not stop.wait(_IDLE_S / 3) and (activity.snapshot() or time.monotonic() < self._last_used + _IDLE_S):
                pass
            with suppress(Exception):  # whoever asks for it will hear of it
                step()

    def close(self) -> None:
        for ions in self.opened():
            ions.engine.close()


def store_name(source: str | os.PathLike[str], found: list[DatasetPath], format: str) -> str:
    name = found[0].name if len(found) == 1 else Path(os.path.abspath(source)).name
    return f"{name}-imzml" if format == "imzml" else f"{name}.zarr"


def _status(ions: Catalogue) -> dict[str, Any]:
    """Its warnings include those about files in query/, which have no other way to the user."""
    with suppress(SourceError):  # whoever reads it will hear of it
        ions.notes()
    engine = ions.engine
    return {"source": str(engine.description.path), **engine.status(), "warnings": engine.notes.with_alerts()}
