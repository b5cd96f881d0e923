"""The peaks or targets, and the list that the user collects."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from qtpy import QtWidgets

from msifs.app.napari.ion_table import IonTable
from msifs.app.napari.session import Subject
from msifs.app.napari.tabs.tab import Tab, Workbench, button
from msifs.base.windows import JointIon


def linked_table(bench: Workbench) -> IonTable:
    """One selected row is shown as the image, and several in colours."""

    def show(ions: Sequence[JointIon]) -> None:
        bench.show_subject(Subject(ions[0]), table.neighbours()) if len(ions) == 1 else bench.show_colours(ions)

    table = IonTable()
    table.setToolTip("Arrow keys step through the ions. Select several to see them in colours.")
    table.chosen.connect(show)
    return table


class Peaks(Tab):
    title = "Peaks"

    def __init__(self, bench: Workbench, on_new_ions: Callable[[], None]) -> None:
        super().__init__(bench)
        self._listing, self._scores, self._on_new_ions = bench.new_job(), bench.new_job(), on_new_ions
        self.table, self._reference = linked_table(bench), Subject()
        self.search = QtWidgets.QLineEdit(placeholderText="search by name or m/z", clearButtonEnabled=True)
        self.search.textChanged.connect(self.table.search)
        self.alike = button(
            "Ions like this", "Rank by correlation with the image that is shown", lambda: self._rank(bench.subject)
        )
        self.more = button("All peaks", "Pick from all spectra, in place of the strongest", lambda: self._list(True))
        self.add_row(self.search, self.alike, self.more)
        self.column.addWidget(self.table)

    def attach(self) -> None:
        self.table.set_ions([])
        if self.bench.session:
            self._list(False)

    def add_means(self) -> None:
        session, ions = self.bench.session, self.table.ions
        if session and ions and "mean" not in self.table.columns:
            self._listing.request("the peaks' means", lambda: session.means(ions), self._column("mean", ions))

    def _list(self, everything: bool) -> None:
        if (session := self.bench.session) is None:
            return

        def show(ions: Sequence[JointIon]) -> None:
            self.more.setVisible(session.has_more_peaks and not everything)
            self.table.set_ions(sorted(ions, key=lambda ion: ion.window.mz))
            self._on_new_ions()

        self._listing.request("the peaks", lambda: session.ions(everything), show)

    def renormalized(self) -> None:
        if "likeness" in self.table.columns or self._scores.busy:
            self._rank(self._reference)

    def _rank(self, subject: Subject) -> None:
        self._reference, ions = subject, self.table.ions
        if session := self.bench.session:
            self._scores.request(
                "the peaks' images",
                lambda: session.correlations(subject, ions, session.normalize),
                self._column("likeness", ions, f"Ranked by correlation with {session.title(subject)}"),
            )

    def _column(self, name: str, ions: Sequence[JointIon], ranking: str = "") -> Callable[..., None]:
        def show(values: np.ndarray) -> None:
            if ions is self.table.ions:
                self.table.set_column(name, values, sort=bool(ranking))
                if ranking:
                    self.bench.say(ranking)

        return show


class Collected(Tab):
    title = "My list"

    def __init__(self, bench: Workbench) -> None:
        super().__init__(bench)
        self._saving, self._session, self.table = bench.new_job(), bench.session, linked_table(bench)
        self._lists: dict[object, Sequence[JointIon]] = {}
        self.column.addWidget(self.table)
        self.add_row(
            button("Remove", "Take the selected ions off the list", self._remove),
            button("Save as targets…", "A file that --targets takes", self._ask),
        )

    def attach(self) -> None:
        self._lists[self._session], self._session = self.table.ions, self.bench.session
        self.table.set_ions(self._lists.get(self._session, []))

    def add_current(self) -> None:
        if (ion := self.bench.subject.ion) is None or not ion.window.mz > 0:
            return self.bench.say("Only an ion with a known m/z can go on the list: pick a peak, or type an m/z")
        self.table.set_ions([*(each for each in self.table.ions if each.window != ion.window), ion])
        self.bench.say(f"My list has {len(self.table.ions)} ion{'s' * (len(self.table.ions) > 1)}")

    def save(self, path: Path) -> None:
        if session := self.bench.session:
            ions, target = self.table.ions, path if path.suffix else path.with_suffix(".csv")
            self._saving.request(
                "the list", lambda: session.save_targets(ions, target), lambda _: self.bench.say(f"Saved {target}")
            )

    def _remove(self) -> None:
        selected = self.table.selected()
        self.table.set_ions([each for each in self.table.ions if each not in selected])

    def _ask(self) -> None:
        if not self.table.ions:
            self.bench.say("The list is empty: “Add to list” puts the ion that is shown on it")
        elif path := self.ask_for_path("targets.csv", "Target list (*.csv)"):
            self.save(path)
