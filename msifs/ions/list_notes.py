"""What to tell the user of a list of targets: options that do nothing to it, and targets in doubt."""

from collections.abc import Sequence

import numpy as np

from msifs.base.options import flag
from msifs.base.windows import Window
from msifs.documents.target_lists import Target
from msifs.engine import Engine, window_bounds
from msifs.ions.ion import IonWindow, where_found
from msifs.peaks.offsets import in_words

_NAMED = 3
_IN_SAMPLE = " in the sample that images/peaks and imzML go by (--peaks all looks at all spectra)"


def note_idle_options(engine: Engine, listed: Sequence[Target]) -> None:
    options, warn = engine.options, engine.notes.warn
    if not options.targets:
        for name in options.given().keys() & {"snap", "adduct"}:
            warn(f"{flag(name)} has no effect without --targets")
        return
    for name in ("snr", "min_frequency", "peaks"):
        if options.given().get(name) not in (None, "all"):
            warn(f"{flag(name)} has no effect with --targets, as every target is kept")
    if options.ppm and not options.snap and (own := sum(each.window is not None for each in listed)):
        which = "the targets, as each" if own == len(listed) else f"{own:,} of the {len(listed):,} targets, as each"
        warn(f"--ppm has no effect on {which} states its own window (--snap sets those aside)")


def note_offset(engine: Engine, ppm: float) -> None:
    text = f"the run reads {in_words(ppm)}, so the targets are looked for there"
    if abs(ppm) > engine.measured.table_ppm:
        engine.notes.warn(
            f"{text}. That is beyond the instrument's usual error: if you know the run to be calibrated, they are "
            "absent and these are other ions (--ppm sums the listed masses as they are, and --lock-mass corrects a run)"
        )
    elif abs(ppm) >= 1:
        engine.notes.assume(f"{text} (--lock-mass corrects the m/z values themselves)")


def note_doubts(engine: Engine, windows: Sequence[Window], is_sample: bool, offset: float) -> None:
    """`is_sample` says that they were held against the peaks of a sample only."""
    (first, last), ions = engine.axis.edges[[0, -1]], [each for each in windows if isinstance(each, IonWindow)]
    if outside := [each for each in ions if each.high < first or each.low > last]:
        engine.notes.warn(
            f"{len(outside):,} targets lie outside the axis, m/z {first:g} to {last:g}; the first is {outside[0].mz:g}"
        )
    ions = [each for each in ions if first <= each.high and each.low <= last]
    lonely = [each for each in ions if each.is_stated and each.measured_mz is None and not each.doubt]
    sums = engine.sums.of_block(window_bounds(lonely), engine.feed.sample()) if lonely else np.empty(0)
    where = " in a sample of the spectra" * (len(engine.feed.sample_rows) < len(engine.pixels))
    # Only where its own peak lies aside can one that the sample lacks be nearer.
    found = [each for each in ions if is_sample and each.error_ppm is not None and not (each.is_stated or each.doubt)]
    beside = [each for each in found if abs((each.error_ppm or 0) - offset) > engine.peak_shape.window(each.mz)]
    doubts = {
        "are NaN": [each.doubt for each in ions if each.unmeasured],
        "may not be the ions that are meant": [each.doubt for each in ions if not each.is_stated and each.measured_mz],
        f"lie beside their peak{_IN_SAMPLE}, which may hide a rare ion": [
            f"{each.name} {each}, {where_found(each)}".strip() for each in beside
        ],
        f"have no peak{_IN_SAMPLE * is_sample}": [
            each.doubt for each in ions if not (each.is_stated or each.measured_mz or each.unmeasured)
        ],
        "state a window that cuts or misses a peak (--snap looks for each one's peak)": [
            each.doubt for each in ions if each.is_stated and not each.unmeasured
        ],
        f"hold no peak, and no signal{where}": [
            f"{each.name} {each}".strip() for each, own in zip(lonely, sums, strict=True) if not own.any()
        ],
    }
    for what, texts in doubts.items():
        if texts := list(filter(None, texts)):
            engine.notes.warn(in_brief(texts, f"of {len(windows):,} targets {what}"))


def in_brief(doubts: list[str], what: str) -> str:
    more = f"; and {len(doubts) - _NAMED:,} more" * (len(doubts) > _NAMED)
    return f"{len(doubts):,} {what}: {'; '.join(doubts[:_NAMED])}{more}"
