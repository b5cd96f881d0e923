"""Which peaks differ between two groups of subjects. Pixels and sections of one subject are no replicates."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msifs.base.errors import OptionError
from msifs.base.facts import some
from msifs.base.version import __version__
from msifs.documents.sheets import Sample, read_sheet, spelling
from msifs.samples import moderated
from msifs.samples.sample_means import Means
from msifs.samples.sections import Sections

_FLOOR = 0.01  # of a peak's highest value
_SUBJECTS = "subject", "animal", "mouse", "rat", "patient", "donor", "individual"


@dataclass(frozen=True)
class Question:
    by: str
    first: Any
    second: Any
    subject: str | None = None
    block: str | None = None
    tissue: bool = True
    region: str | int | None = None


class Design:
    """A unit is a subject in one group, and has one value."""

    def __init__(self, sections: Sections, asked: Question, samples: list[Sample], names: list[str]) -> None:
        self._sheet = sheet = read_sheet(sections.options.sheet)
        self.by, self.subject, self.block = (
            name and column_of(sections, name) for name in (asked.by, asked.subject, asked.block)
        )
        self.groups = [self._group(each) for each in (asked.first, asked.second)]
        self._check_spellings()
        self.units: dict[tuple[str, str], list[int]] = {}  # (group, subject): its samples
        for at, (sample, name) in enumerate(zip(samples, names, strict=True)):
            if (group := sample.texts[str(self.by)]) in self.groups:
                for column in filter(None, (self.subject, self.block)):
                    if sample.texts[column] is None:
                        raise OptionError(f"{sheet.path}: line {sample.line}: {name} has nothing under {column!r}")
                self.units.setdefault(
                    (str(group), str(sample.texts[self.subject]) if self.subject else name), []
                ).append(at)
        counts = Counter(subject for _, subject in self.units)
        self.pairs = sum(count > 1 for count in counts.values())
        self.unpaired = [subject for subject, count in counts.items() if self.pairs and count == 1]
        self.units = {
            key: self.units[key]
            for key in sorted(self.units, key=lambda key: self.groups.index(key[0]))
            if key[1] not in self.unpaired
        }
        self.is_first = np.array([group == self.groups[0] for group, _ in self.units], bool)
        for group, count in zip(self.groups, self.sizes, strict=True):
            if count < 2:
                raise OptionError(
                    f"the group {group!r} has {count} subject{'s' * (count != 1)} with data"
                    f"{' in both groups' * bool(self.pairs)}, and a comparison takes "
                    "replicates: two or more in each group. Pixels are none; `Dataset.compare` ranks two regions "
                    "without p values"
                )
        subjects = pd.Series([subject for _, subject in self.units])
        columns = [self.is_first, pd.get_dummies(subjects) if self.pairs else np.ones(len(subjects))]
        blocks = [each.texts[self.block] if self.block else "" for each in samples]
        # A subject may have sections in several blocks.
        self._parts = [
            [[at for at in own if blocks[at] == block] for block in dict.fromkeys(blocks[at] for at in own)]
            for own in self.units.values()
        ]
        if self.block:
            marks = pd.get_dummies(blocks).to_numpy()
            columns.append([marks[[part[0] for part in parts]].mean(axis=0) for parts in self._parts])
        self.matrix = np.column_stack(columns).astype(float)
        if (freedom := moderated.freedom_of(self.matrix)) is None:
            raise OptionError(f"the block {self.block!r} goes with the groups, so a difference could be due to either")
        if not freedom:
            raise OptionError("the pairs or blocks leave no replicates to tell the scatter from")

    @property
    def sizes(self) -> tuple[int, int]:
        return int(self.is_first.sum()), int((~self.is_first).sum())

    def of_units(self, values: np.ndarray) -> np.ndarray:
        """From `[sample, peak]`."""
        return np.array([_known_mean(values[own]) for own in self.units.values()])

    def logs(self, values: np.ndarray) -> np.ndarray:
        """The same as log2. A block multiplies, so between blocks it is the logarithms that are averaged."""
        return np.array([_known_mean(np.log2([_known_mean(values[part]) for part in parts])) for parts in self._parts])

    def _group(self, wanted: Any) -> str:
        by, samples = str(self.by), self._sheet.samples
        found = [
            each.texts[by]
            for each in samples
            if str(wanted).strip() == each.texts[by] or wanted == each.values.get(by, ())
        ]
        if not found or found[0] is None:
            listed = some(sorted({repr(each.texts[by]) for each in samples if each.texts[by]}))
            raise OptionError(f"{self._sheet.path}: no sample has {wanted!r} under {by!r}; they have {listed}")
        return found[0]

    def _check_spellings(self) -> None:
        """Unless the two groups themselves differ only so, as AA and aa do."""
        if self.groups[0] == self.groups[1]:
            raise OptionError(f"the two groups are both {self.groups[0]!r}")
        spelled = {spelling(each): each for each in self.groups}
        for sample in self._sheet.samples if len(spelled) == 2 else ():
            if (text := sample.texts[str(self.by)]) and spelled.get(spelling(text), text) != text:
                raise OptionError(
                    f"{self._sheet.path}: line {sample.line}: {text!r} differs from the group "
                    f"{spelled[spelling(text)]!r} only in case or spaces; spell them alike, or give it another name"
                )


class Comparison:
    def __init__(self, sections: Sections, asked: Question) -> None:
        if not sections.options.sheet:
            raise OptionError("a comparison needs --sheet, a table that gives each dataset its group")
        planned = [(name, each) for name in sections for each in sections.samples[name]]
        Design(
            sections, asked, [each for _, each in planned], [f"{name}: {each.region}" for name, each in planned]
        )  # fails early
        self.sections, self.means = sections, (means := Means(sections, asked.tissue, asked.region))
        used = np.flatnonzero(means.counts).tolist()
        self.samples, self.names, self.counts = (
            [means.samples[at] for at in used],
            [means.names[at] for at in used],
            means.counts[used],
        )
        self.design = design = Design(sections, asked, [each for _, each in self.samples], self.names)
        self.values = values = design.of_units(means.values[used])
        # Only where a subject all but lacks the ion. That would have no logarithm, or a wild one.
        floor = _FLOOR * np.fmax.reduce(values, axis=0, initial=0)
        offsets = np.where((values < floor).any(axis=0), floor, 0)
        self.logs = design.logs(
            np.where(floor > 0, means.values[used].clip(np.where(offsets, 0, floor / 100)) + offsets, np.nan)
        )
        found = moderated.fit(design.matrix, self.logs)
        p, (first, second) = (
            found.moderated_p(),
            (_known_mean(values[own]) for own in (design.is_first, ~design.is_first)),
        )
        columns = {
            "mean_first": first,
            "mean_second": second,
            "log2_fold_change": found.effect,
            "p": p,
            "q": moderated.adjusted(p),
        }
        self.table = means.var.assign(**columns, offset=offsets).sort_values("p", kind="stable")
        self._add_notes(means.totals[used])
        self.table.attrs["msifs"] = means.provenance() | {"method": self.method}

    @property
    def method(self) -> str:
        """Two sentences for a paper."""
        design, means, options = self.design, self.means, self.sections.options
        divisor = options.normalize_to or {"none": "", "tic": "the total ion current"}.get(
            options.normalize, f"the {options.normalize} of each spectrum"
        )
        pixels = ("the pixels on the tissue" if means.tissue else "all pixels") + f" in the region {means.region}" * (
            means.region is not None
        )
        terms = ["the subject as a pairing factor"] * bool(design.pairs) + [f"{design.block} as a block"] * bool(
            design.block
        )
        (first, second), unit = design.groups, design.subject or "sample"
        return (
            f"Using msifs {__version__}, the intensities of {len(self.table):,} ions, "
            f"{f'normalized to {divisor}' if divisor else 'not normalized'}, were averaged over {pixels} to one value "
            f"for each {unit} and log2-transformed, after adding 1% of an ion's highest value where any was below "
            f"that. {first} (n = {design.sizes[0]}) and {second} (n = {design.sizes[1]}) were compared by a linear "
            f"model{' with ' * bool(terms)}{' and '.join(terms)} and two-sided moderated t-tests (Smyth 2004), and "
            "p values were adjusted by the method of Benjamini and Hochberg."
        )

    def _add_notes(self, totals: np.ndarray) -> None:
        design, options, alert = self.design, self.sections.options, self.sections.notes.alert
        if options.normalize == "none" and not options.normalize_to and (totals > 0).all():
            found = moderated.fit(design.matrix, design.logs(totals[:, None]))
            ratio = 2 ** abs(effect := float(found.effect[0]))
            if ratio > 1.5 or (ratio > 1.1 and found.plain_p()[0] < 0.05):
                alert(
                    f"the total signal is {ratio:.2g} times as high in {design.groups[effect < 0]} as in "
                    f"{design.groups[effect > 0]}, and nothing is normalized, so many ions may differ for that reason "
                    "alone; --normalize tic evens it out"
                )
        if design.pairs and design.unpaired:
            alert(f"{some(design.unpaired)}: not in both groups, so left out of the paired comparison")
        if blank := [
            name for name, (_, each) in zip(self.names, self.samples, strict=True) if each.texts[str(design.by)] is None
        ]:
            alert(f"{some(blank)}: nothing under {design.by!r}, so not compared")
        compared = [self.samples[at][1] for own in design.units.values() for at in own]
        for column in compared[0].texts if not design.subject else ():
            if spelling(column).removesuffix("id").strip("_") in _SUBJECTS and len(
                {each.texts[column] for each in compared}
            ) < len(compared):
                alert(
                    f"several samples have one {column!r}, but each counts as a replicate, which makes p "
                    f"too small; give --subject {column}"
                )
        if untested := int((self.table["p"].isna() & np.isnan(self.values).any(axis=0)[self.table.index]).sum()):
            alert(f"{untested:,} ions have no p value, as fewer than two subjects of a group measured them")


def column_of(sections: Sections, name: str) -> str:
    """As the sheet spells it."""
    if not sections.options.sheet:
        raise OptionError(f"the column {name!r} would be one of --sheet, which is not given")
    sheet = read_sheet(sections.options.sheet)
    columns = list(sheet.samples[0].texts)
    if not (
        found := [each for each in columns if each == name]
        or [each for each in columns if spelling(each) == spelling(str(name))]
    ):
        raise OptionError(f"{sheet.path}: has no column {name!r} to go by, only {some(columns)}")
    return found[0]


def _known_mean(values: np.ndarray) -> np.ndarray:
    counts = np.isfinite(values).sum(axis=0)
    return np.asarray(np.nansum(values, axis=0) / np.where(counts, counts, np.nan))
