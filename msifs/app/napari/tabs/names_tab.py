"""Names for the peaks, which become the targets, and the isotopes of the ion that is shown."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pyqtgraph
from qtpy import QtWidgets

from msifs.app.napari.session import Picture, Session, Subject
from msifs.app.napari.tabs.tab import Tab, Workbench, button
from msifs.app.napari.traces import PENS, Plot, Trace
from msifs.base.errors import OptionError
from msifs.base.windows import JointIon, Window
from msifs.documents import formulas
from msifs.names.patterns import Resolution, ion_atoms, pattern
from msifs.outlets import saving
from msifs.samples.annotation import annotate

_HINT = "Show an ion that has a formula to see its isotopes"


class Names(Tab):
    title = "Names"

    def __init__(self, bench: Workbench) -> None:
        super().__init__(bench)
        self._reading, self._saving, self._folder = bench.new_job(), bench.new_job(), tempfile.TemporaryDirectory()
        self._database, self._resolution = "lipids", Resolution(70_000, 0.5)
        self.found: Any = None
        self.adducts = QtWidgets.QLineEdit(placeholderText="adducts, such as -H +Cl; else by polarity")
        self.name_them = button(
            "Name peaks", "At a false discovery rate of 10%. The names become the targets.", self._name
        )
        self._choose = button("lipids…", "Choose a database of names and formulas", self._ask_for_database)
        self._save = button("Save…", "The names with their scores, as a list for --targets", self._ask)
        self.plot, self.pictures = Plot(_HINT), pyqtgraph.GraphicsLayoutWidget()
        self.pictures.setBackground("#262930")
        self.images: list[np.ndarray] = []
        self.add_row(self.name_them, self._choose, self.adducts, self._save)
        self.column.addWidget(self.pictures, 1)
        self.column.addWidget(self.plot, 1)

    def suits(self, session: Session) -> bool:
        return session.sections is not None

    def attach(self) -> None:
        self._save.setEnabled(self.found is not None)
        self._show(None)

    def showEvent(self, _: Any) -> None:
        self.shown(None)

    def shown(self, picture: Picture | None) -> None:
        session, ion = self.bench.session, self.bench.subject.ion
        is_named = ion is not None and all(getattr(ion.window, each, "") != "" for each in ("formula", "adduct"))
        if not (session and ion and is_named):
            self._show(None)
        elif self.isVisible():
            self._reading.request("the isotopes", lambda: _isotopes(session, ion, self._resolution), self._show)

    def _name(self) -> None:
        if not (sections := self.bench.session and self.bench.session.sections):
            return
        adducts = self.adducts.text().replace(",", " ").split()

        def as_targets() -> dict[str, Any]:
            found = annotate(sections, self._database, adducts, 0.1, None)
            if found.empty or found["fdr"].isna().any():  # names without a rate must not pass for the others
                raise OptionError("; ".join(sections.warnings()[-2:]) + " (`msifs annotate` lists any matches by mass)")
            path = Path(tempfile.mkdtemp(dir=self._folder.name), "names.csv")
            saving.write_table(found, path)
            self.found, self._resolution = found, Resolution(*found.attrs["msifs"]["resolution"])
            return {"targets": str(path), "adduct": None}

        self.bench.reopen("the names", as_targets)

    def _show(self, found: tuple[np.ndarray, np.ndarray, list[Picture]] | None) -> None:
        self.pictures.clear()
        self.plot.say("Expected (orange) and measured (blue)" if found else _HINT)
        if not found:
            self.images = []
            return self.plot.set_traces([])
        (mz, heights), measured, pictures = found
        self.images = [each.images[0] for each in pictures]
        for at, picture in enumerate(pictures):
            plane = picture.images[0].reshape(-1, picture.images[0].shape[-1])
            item = pyqtgraph.ImageItem(plane, axisOrder="row-major", levels=(0, picture.limit), colorMap="viridis")
            self.pictures.addViewBox(0, at, lockAspect=True, invertY=True, enableMouse=False).addItem(item)
            self.pictures.addLabel(f"{mz[at]:.4f}", 1, at, size="8pt")
        self.plot.set_traces([Trace(mz - 0.03, heights, PENS[1], True), Trace(mz + 0.03, measured, PENS[0], True)])
        self.plot.setXRange(mz[0] - 0.4, mz[-1] + 0.4)

    def _ask_for_database(self) -> None:
        self._database = (
            QtWidgets.QFileDialog.getOpenFileName(self, "A database; cancel for the built-in lipids")[0] or "lipids"
        )
        self._choose.setText(f"{Path(self._database).stem[:12]}…")

    def _ask(self) -> None:
        if (session := self.bench.session) and (path := self.ask_for_path("names.csv", "Target list (*.csv)")):
            target = path.with_suffix(".csv")
            self._saving.request(
                "the names",
                lambda: saving.peaks(session.sources, lambda: self.found, target, True),
                lambda _: self.bench.say(f"Saved {target}"),
            )


def _isotopes(
    session: Session, ion: JointIon, resolution: Resolution
) -> tuple[np.ndarray, np.ndarray, list[Picture]] | None:
    """The pattern, the measured heights beside it, and the images, in the ion's own window moved to each peak."""
    named: Any = ion.window
    molecule, adduct = formulas.formula_and_adduct(named.formula, declared=True), formulas.adduct(named.adduct)
    if not (molecule and (atoms := ion_atoms(molecule[0].atoms, adduct)) and all(map(str.isalpha, atoms))):
        return None
    expected, pictures = pattern(atoms, adduct.charge, resolution), []
    for mz in expected[0].tolist():
        factor = mz / named.mz
        own = {name: Window(mz, 0, bounds=(each.low * factor, each.high * factor)) for name, each in ion.own.items()}
        pictures.append(session.picture(session.values(Subject(JointIon(Window(mz, 0), own)), "none"), 99))
    sums = np.array([np.nansum(each.values, dtype=float) for each in pictures])
    return expected, sums / (sums.max() or 1), pictures
