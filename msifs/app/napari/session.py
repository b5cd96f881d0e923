"""All that the workbench computes, for one dataset or the sections of a study. None of it needs Qt."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from msifs.analyses import comparison
from msifs.app.napari.backends import Live, Store
from msifs.app.napari.copies import StoredPeak
from msifs.base.budget import Results
from msifs.base.errors import OptionError
from msifs.base.windows import JointIon
from msifs.documents.registrations import Optical
from msifs.ions.columns import defining_columns
from msifs.ions.ion import spanning, where_found
from msifs.outlets import saving
from msifs.outlets.figures.subjects import quantity_of
from msifs.samples.sections import Sections
from msifs.tree.encoders import display_limit

_KEPT_BYTES, _SLAB_BYTES = 300 * 10**6, 100 * 10**6
_GAP = np.array([0.22, 0.12])  # between sections, of the largest one's size; their names go below


@dataclass(frozen=True)
class Subject:
    """What an image shows: an ion, a bin, or else the total ion current."""

    ion: JointIon | None = None
    bin: int | None = None


@dataclass(frozen=True)
class Picture:
    images: list[np.ndarray]  # for each store; NaN is blank
    values: np.ndarray  # of all stores' rows, one after another
    limit: float  # where the colours end
    extremes: tuple[float, float]


class Session:
    def __init__(self, name: str, stores: Sequence[Store], ions: Callable[[bool], list[JointIon]]) -> None:
        """`ions(False)` lists the targets or the strongest peaks, and `ions(True)` all peaks."""
        self.name, self.stores, self.ions, self.has_more_peaks = name, stores, ions, False
        self.normalize = "none"
        self.optical: Optical | None = None  # registered in the workbench
        self.sections: Sections | None = None  # unless its stores are copies
        self.reopened: Callable[..., Session] | None = None  # likewise; with some options changed
        self.normalizations = [each for each in ("tic", "rms") if all(each in s.normalizations for s in stores)]
        self.warnings = [f"{s.name}: " * (len(stores) > 1) + text for s in stores for text in s.notes["warnings"]]
        starts = np.cumsum([0, *(len(store.cells) for store in stores)]).tolist()
        self.rows = [slice(*ends) for ends in zip(starts, starts[1:], strict=False)]
        self._kept = Results(_KEPT_BYTES)
        # An LC run is one row of frames, which is drawn as a band.
        self.scales = [s.scale if s.times is None else np.array([len(s.cells) / 6, 1.0]) for s in stores]
        self.sizes = np.array([(s.rows.shape * scale)[-2:] for s, scale in zip(stores, self.scales, strict=True)])
        places = np.divmod(np.arange(len(stores)), math.ceil(math.sqrt(len(stores))))
        self.corners = np.column_stack(places) * (self.sizes.max(axis=0) + _GAP * self.sizes.max())  # (y, x)

    def take_over(self, other: "Session") -> None:
        """The values of the same pixels, opened with other options. The layers stay as they are."""
        for name in ("stores", "ions", "warnings", "_kept", "sections", "reopened", "has_more_peaks"):
            setattr(self, name, getattr(other, name))

    @property
    def sources(self) -> list[Path]:
        return [path for store in self.stores if store.engine for path in store.engine.sources]

    @property
    def live(self) -> Live | None:
        """Its store, if that is the only one, is read from its source, and is no LC run."""
        store, *others = self.stores
        return store if isinstance(store, Live) and not others and store.times is None else None

    @property
    def mz_range(self) -> tuple[float, float]:
        return min(store.mz[0] for store in self.stores), max(store.mz[-1] for store in self.stores)

    def ion_at(self, what: float | str, ppm: float | None) -> JointIon:
        """As `Dataset.ion` takes it. Each section's peak is looked for later, by `settled`."""
        own = {store.name: store.asked(what, ppm) for store in self.stores}
        window = spanning(list(own.values()))
        if window.high < self.mz_range[0] or window.low > self.mz_range[1]:
            raise OptionError(f"m/z {window.mz:g} is outside the axis, {self.mz_range[0]:g} to {self.mz_range[1]:g}")
        return JointIon(window, own)

    def resized(self, ion: JointIon, ppm: float | None) -> JointIon:
        """It keeps its name and its range of mobility."""
        if hasattr(ion.window, "precursor"):  # a transition has no width
            return ion
        like = self.ion_at(ion.window.mz, ppm)
        kept: Any = {
            "name": ion.window.name,
            "mobility": None if isinstance(ion.window, StoredPeak) else ion.window.mobility,
        }
        own = {name: replace(like.own[name], **kept) for name in ion.own}
        return JointIon(replace(like.window, **kept), own, ion.polarity)

    def settled(self, subject: Subject, out: np.ndarray) -> Subject:
        """With the window that each section has for its ion. `out`, from `blank`, is filled meanwhile."""
        if (ion := subject.ion) is None or all(getattr(each, "is_settled", True) for each in ion.own.values()):
            return subject
        own = {}
        for store, rows in zip(self.stores, self.rows, strict=True):
            if store.name in ion.own:
                own[store.name] = window = store.found(ion.own[store.name], out[rows])
                self._kept.put((store, window), out[rows].copy(), out[rows].nbytes)
        return Subject(JointIon(spanning(list(own.values())), own, ion.polarity))

    def remarks(self, subject: Subject) -> list[str]:
        """For each section, where its peak was measured, or why that is in doubt."""
        own = subject.ion.own.items() if subject.ion else ()
        texts = {name: getattr(each, "doubt", "") or where_found(each) for name, each in own}
        return [f"{name}: " * (len(self.stores) > 1) + text for name, text in texts.items() if text]

    def gated(self, ion: JointIon, mobility: tuple[float, float] | None) -> JointIon:
        """A section without ion mobility has no such image."""
        able = [store.name for store in self.stores if store.has_mobility or not mobility]
        own = {name: replace(each, mobility=mobility) for name, each in ion.own.items() if name in able}
        return JointIon(replace(ion.window, mobility=mobility), own, ion.polarity)

    def title(self, subject: Subject) -> str:
        if subject.ion:
            polarity = subject.ion.polarity * (len(subject.ion.own) < len(self.stores))
            return "  ".join(filter(None, [subject.ion.window.name, str(subject.ion.window), polarity]))
        return "Total ion current" if subject.bin is None else f"m/z {self.stores[0].mz[subject.bin]:.4f}, one bin"

    def explanation(self, subject: Subject, normalize: str) -> str:
        if subject.ion is None and subject.bin is None:
            return "the sum of each pixel's whole spectrum"
        first, text = self.stores[0], "no more than this bin of the axis"
        if subject.ion:
            shifted = len({(each.low, each.high) for each in subject.ion.own.values()}) > 1
            text = "the sum in each section's own window" if shifted else first.what_is_summed(subject.ion.window)
        quantity = first.quantity if normalize == "none" else quantity_of({"normalize": normalize})
        return text + quantity.replace("intensity", "").replace(" / ", ", divided by the pixel's ")

    def blank(self) -> np.ndarray:
        return np.full(self.rows[-1].stop, np.nan, np.float32)

    def values(self, subject: Subject, normalize: str, out: np.ndarray | None = None) -> np.ndarray:
        """`out`, from `blank`, is filled as they arrive, and is not normalized."""
        out = self.blank() if out is None else out
        if ion := self.settled(subject, out).ion:
            self._sums([ion], out[None])
            return self._normalized(out, normalize)
        for store, rows in zip(self.stores, self.rows, strict=True):
            store.tic(out[rows]) if subject.bin is None else store.bin(subject.bin, out[rows])
        return out if subject.bin is None else self._normalized(out, normalize)

    def picture(self, values: np.ndarray, clip: float) -> Picture:
        known = values[np.isfinite(values)]
        limit = display_limit(known, clip)
        images = [store.image(values[rows]) for store, rows in zip(self.stores, self.rows, strict=True)]
        return Picture(images, values, limit, (float(known.min(initial=0)), float(known.max(initial=limit))))

    def means(self, ions: Sequence[JointIon]) -> np.ndarray:
        found = [
            np.ma.masked_invalid(slab).mean(axis=1, dtype=float).filled(np.nan) for slab in self._slabs(ions, "none")
        ]
        return np.concatenate([np.empty(0), *found])

    def correlations(self, subject: Subject, ions: Sequence[JointIon], normalize: str) -> np.ndarray:
        return comparison.correlations(self._slabs(ions, normalize), self.values(subject, normalize))

    def differences(self, first: np.ndarray, second: np.ndarray, ions: Sequence[JointIon], normalize: str) -> Any:
        return comparison.differences(self._slabs(ions, normalize), first, second)

    def divisors(self, store: Store, normalize: str) -> np.ndarray | None:
        """In place of what is not above 0 it has infinity, which gives zeros."""
        if normalize == "none":
            return None

        def make() -> np.ndarray:
            return np.where((found := store.divisors(normalize)) > 0, found, np.inf)

        return self._kept.cached((store, normalize), make, lambda found: found.nbytes)

    def save_targets(self, ions: Sequence[JointIon], path: Path) -> None:
        import pandas

        columns = {"mz": None, "name": ""} | defining_columns([ion.window for ion in ions])
        saving.peaks(self.sources, lambda: pandas.DataFrame(columns), path, overwrite=True)

    def _normalized(self, values: np.ndarray, normalize: str) -> np.ndarray:
        if normalize == "none":
            return values
        divisors: list[Any] = [self.divisors(store, normalize) for store in self.stores]
        return (values / np.hstack(divisors)).astype(np.float32)

    def _slabs(self, ions: Sequence[JointIon], normalize: str) -> Iterator[np.ndarray]:
        for start in range(0, len(ions), size := max(1, _SLAB_BYTES // self.blank().nbytes)):
            some = ions[start : start + size]
            self._sums(some, out := np.tile(self.blank(), (len(some), 1)))
            yield self._normalized(out, normalize)

    def _sums(self, ions: Sequence[JointIon], out: np.ndarray) -> None:
        for store, rows in zip(self.stores, self.rows, strict=True):
            windows, missing = {at: ion.own[store.name] for at, ion in enumerate(ions) if store.name in ion.own}, []
            for at, window in windows.items():
                if (kept := self._kept.get((store, window))) is None:
                    missing.append(at)
                else:
                    out[at, rows] = kept
            if missing:
                values = out[:, rows] if len(missing) == len(ions) else out[missing, rows]
                store.sums([windows[at] for at in missing], values)
                for at, own in zip(missing, values, strict=True):
                    out[at, rows] = own
                    self._kept.put((store, windows[at]), own.copy(), own.nbytes)
