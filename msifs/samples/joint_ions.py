"""One list of ions from each section's own. An ion has no window in a section that did not measure it."""

from collections.abc import Callable, Sequence

import numpy as np

from msifs.base.windows import JointIon, Window
from msifs.ions.catalogue import Catalogue
from msifs.ions.ion import spanning
from msifs.peaks.matching import match
from msifs.samples.sections import Kind, Sections

_FEW_SHARED, _ENOUGH_PEAKS = 0.15, 4


def strongest(ions: Catalogue) -> Sequence[Window]:
    return ions.channels


def joint_ions(sections: Sections, listed: Callable[[Catalogue], Sequence[Window]]) -> list[JointIon]:
    """In m/z order, for a study. `listed` must be one that can be pickled."""
    lists = sections.surveyed(listed)
    if not sections.is_study:
        return [JointIon(each, {} if each.unmeasured else {name: each}) for name, own in lists.items() for each in own]
    columns: list[JointIon] = []
    for kind, names in sections.by_kind().items():
        if sections.options.targets:
            rows = (dict(zip(names, each, strict=True)) for each in zip(*(lists[name] for name in names), strict=True))
            columns += [_measured(sections, spanning(list(row.values())), row, kind) for row in rows]
            continue
        monitored = [name for name in names if sections.cards[name].has_transitions]
        columns += _by_name({name: lists[name] for name in monitored}, kind)
        if names := [name for name in names if name not in monitored]:
            found = match([lists[name] for name in names])
            columns += [_measured(sections, peak, dict(zip(names, own, strict=True)), kind) for peak, own in found.ions]
            sections.offsets |= dict(zip(names, found.offsets, strict=True))
            _note_strangers(sections, {name: lists[name] for name in names}, found.shared)
    if sections.options.targets:
        columns = _without_idle(columns, len(next(iter(lists.values()))))
    _note_gaps(sections, columns)
    return sorted(columns, key=lambda column: column.window.mz)


def _measured(sections: Sections, window: Window, own: dict[str, Window], kind: Kind) -> JointIon:
    def was_measured(name: str, each: Window) -> bool:
        low, high = (card := sections.cards[name]).scanned
        is_own_peak = getattr(each, "measured_mz", None) or card.has_transitions
        return not each.unmeasured and bool(is_own_peak or low - each.tolerance <= each.mz <= high + each.tolerance)

    return JointIon(window, {name: each for name, each in own.items() if was_measured(name, each)}, *kind)


def _without_idle(columns: list[JointIon], targets: int) -> list[JointIon]:
    """There is a column for each kind and target. A target keeps those that were measured, or else one."""
    return [
        kept for at in range(targets) for kept in [each for each in columns[at::targets] if each.own] or [columns[at]]
    ]


def _by_name(transitions: dict[str, Sequence[Window]], kind: Kind) -> list[JointIon]:
    columns: dict[str, JointIon] = {}
    for dataset, windows in transitions.items():
        for window in windows:
            columns.setdefault(window.name, JointIon(window, {}, *kind)).own[dataset] = window
    return list(columns.values())


def _note_strangers(sections: Sections, lists: dict[str, Sequence[Window]], shared: list[np.ndarray]) -> None:
    if len(lists) < 2:
        return
    usual = np.median([len(each) for each in lists.values()])
    for (name, peaks), common in zip(lists.items(), shared, strict=True):
        if len(peaks) >= _ENOUGH_PEAKS and len(common) < _FEW_SHARED * min(len(peaks), usual):
            sections.handles[name].notes.warn(
                f"it shares only {len(common):,} of its {len(peaks):,} peaks with the other datasets; if it is the "
                "same kind of sample, its calibration is more than 100 ppm off, and its ions have columns of their own"
            )
    if len({sections.cards[name].is_profile for name in lists}) > 1:
        sections.notes.warn("some datasets are profiles and some centroids, whose values are on different scales")


def _note_gaps(sections: Sections, columns: list[JointIon]) -> None:
    for kind, names in sections.by_kind().items():
        ends = np.array([sections.cards[name].scanned for name in names]).T
        known = [own[(own > 0) & np.isfinite(own)] for own in ends]
        if any(len(own) and own.max() > 1.05 * own.min() for own in known):
            sections.notes.warn(
                "the datasets have different scan ranges, so their totals are not comparable, and --normalize would "
                "make ions differ; --normalize-to takes a reference ion"
            )
        alike = [each for each in columns if each[2:] == kind and each.own]
        for name in names:
            (low, high), missing = (
                sections.cards[name].scanned,
                [each.window.mz for each in alike if name not in each.own],
            )
            if count := sum(not low <= mz <= high for mz in missing):
                stated = {f"from m/z {low:g} on": low > 0, f"up to m/z {high:g}": high < np.inf}
                span = " and ".join(words for words, is_stated in stated.items() if is_stated)
                sections.handles[name].notes.warn(
                    f"it was measured only {span}, so {count:,} of the study's ions are NaN in it"
                )
