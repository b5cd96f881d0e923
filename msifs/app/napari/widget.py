"""The workbench: one dock widget, which follows the selected dataset. `Session` does its computing."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import napari
import numpy as np
from qtpy import QtWidgets
from qtpy.QtCore import QSize, Qt, QTimer

from msifs.app.napari import pauses
from msifs.app.napari.background import Latest
from msifs.app.napari.controls import Controls
from msifs.app.napari.layers import layers, place_beside
from msifs.app.napari.opening import open_session
from msifs.app.napari.session import Picture, Session, Subject
from msifs.app.napari.stage import COLOURS, Stage, role_of, session_of
from msifs.app.napari.tabs.chromatogram_tab import Chromatogram
from msifs.app.napari.tabs.image_tab import Image
from msifs.app.napari.tabs.mobility_tab import Mobility
from msifs.app.napari.tabs.names_tab import Names
from msifs.app.napari.tabs.peaks_tab import Collected, Peaks
from msifs.app.napari.tabs.regions_tab import Regions
from msifs.app.napari.traces import PENS, Plot, Trace
from msifs.base import progress
from msifs.base.errors import MsifsError
from msifs.base.text import number
from msifs.base.windows import JointIon

_CLICK_PIXELS, _TICK_MS, _PARTIAL_AFTER_S = 5, 250, 0.4
_PATIENCE_S, _SLIDER_LAG_MS = 0.02, 120
_TITLE_BAR = 32
_PIXEL_HINT = "Click a pixel to see its spectrum"
_STEPS = {Qt.Key.Key_Up: -1, Qt.Key.Key_Down: 1}


class Browser(QtWidgets.QWidget):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__()
        self.viewer = napari_viewer
        self.session: Session | None = None
        self.subject, self._label = Subject(), ""  # the label is that of what the canvas shows
        self.stage: Any = None
        self._subjects: dict[Session | None, Subject] = {}
        self._coloured: list[JointIon] = []
        self._own_ppm: float | None = None
        self._arriving: tuple[Subject, np.ndarray] | None = None
        self._images = Latest(self, self._failed, _PATIENCE_S)
        self._jobs = [self._images]
        self._spectra, self._means, self._photos, self._reopening = (self.new_job() for _ in range(4))
        self._ahead = Latest(self, lambda _: None)

        self.controls = controls = Controls()
        self.mean_plot, self.pixel_plot = Plot(x_label=""), Plot(_PIXEL_HINT)
        self.pixel_plot.setXLink(self.mean_plot)
        self.peaks, self.names = Peaks(self, self._ions_listed), Names(self)
        self.collected, self.regions = Collected(self), Regions(self, lambda: self.peaks.table.ions)
        self.image, self.mobility, self.chromatogram = Image(self), Mobility(self), Chromatogram(self)
        self._tabs = self.chromatogram, self.peaks, self.names, self.collected, self.regions, self.image, self.mobility
        self.tabs, parts = QtWidgets.QTabWidget(), QtWidgets.QSplitter(Qt.Orientation.Vertical)
        for tab in self._tabs:
            self.tabs.addTab(tab, tab.title)
        for part in (self.tabs, self.mean_plot, self.pixel_plot):
            parts.addWidget(part)
        parts.setSizes([520, 140, 140])
        column = QtWidgets.QVBoxLayout(self)
        column.addWidget(controls)
        column.addWidget(parts, 1)

        controls.mz.returnPressed.connect(self._typed)
        controls.ppm.valueChanged.connect(self._ppm_changed)
        controls.normalize.activated.connect(self._renormalize)
        controls.baseline.activated.connect(self._switch_baseline)
        controls.clip.valueChanged.connect(self._redraw)
        controls.add_to_list.clicked.connect(lambda *_: self.collected.add_current())
        controls.add_colour.clicked.connect(self._add_colour)
        controls.no_colours.clicked.connect(lambda *_: self.show_colours([]))
        controls.cancel.clicked.connect(self.cancel)
        for plot in (self.mean_plot, self.pixel_plot, self.regions.plot):
            plot.picked.connect(self._picked)
        napari_viewer.dims.events.current_step.connect(self._slider_moved)
        napari_viewer.layers.selection.events.active.connect(self._follow)
        napari_viewer.layers.events.removed.connect(self._follow)
        napari_viewer.bind_key("Up", lambda _: self._step(-1), overwrite=True)
        napari_viewer.bind_key("Down", lambda _: self._step(1), overwrite=True)
        napari_viewer.mouse_drag_callbacks.append(self._image_clicked)
        # Layers arrive one by one, so the session is looked at once all are there.
        self._following = QTimer(self, singleShot=True, interval=0, timeout=self._attach_to_selected)
        self._marking = QTimer(self, singleShot=True, interval=_SLIDER_LAG_MS, timeout=self._mark)
        self._marked: float | None = None
        QTimer(self, interval=_TICK_MS, timeout=self._tick).start()
        self._attach(None)
        self._attach_to_selected()

    def sizeHint(self) -> QSize:
        return QSize(430, 900)

    @property
    def busy(self) -> bool:
        timers = self._following, self._marking, self.regions.settling
        return any(job.busy for job in self._jobs) or any(timer.isActive() for timer in timers)

    def new_job(self) -> Latest:
        self._jobs.append(Latest(self, self._failed))
        return self._jobs[-1]

    def say(self, message: str) -> None:
        self.controls.status.setText("\n".join(filter(None, [self._label, message])))

    def cancel(self, *_: object) -> None:
        for job in (*self._jobs, self._ahead):
            job.cancel()
        self._arriving, self.subject = None, self._subjects.get(self.session, Subject())
        self.say("Cancelled")

    def reopen(self, label: str, changes: Callable[[], dict[str, Any]]) -> None:
        """With other options, which are worked out in the background."""
        if (session := self.session) and (reopened := session.reopened):

            def switch(other: Session) -> None:
                session.take_over(other)
                self._attach(session)

            self._reopening.request(label, lambda: reopened(**changes()), switch)

    def show_mz(self, mz: float | str) -> None:
        if self.session:
            with self._saying_errors():
                self.show_subject(Subject(self.session.ion_at(mz, self._own_ppm)))

    def show_subject(self, subject: Subject, next_ions: Sequence[JointIon] = ()) -> None:
        """`next_ions` are read afterwards, as they are likely to be wanted."""
        if (session := self.session) is None:
            return
        self.subject, normalize, clip = subject, session.normalize, self.controls.clip.value()

        def read() -> tuple[Subject, Picture]:
            self._arriving = subject, (values := session.blank())
            found = session.settled(subject, values)
            return found, session.picture(session.values(found, normalize, values), clip)

        def show(found: Subject, picture: Picture) -> None:
            self._arriving, self._subjects[session] = None, found
            self.subject = found if self.subject is subject else self.subject
            self._show(found, picture, session.explanation(found, normalize))
            for tab in self._tabs:
                tab.shown(picture)
            self._read_means()
            self._ahead.request("", lambda: [session.values(Subject(ion), "none") for ion in next_ions], lambda _: None)

        self._images.request(session.title(subject), read, lambda result: show(*result))

    def show_colours(self, ions: Sequence[JointIon]) -> None:
        if (session := self.session) is None:
            return
        self._coloured, normalize, clip = list(ions[: len(COLOURS)]), session.normalize, self.controls.clip.value()
        self.controls.no_colours.setVisible(bool(ions))
        if not (subjects := [Subject(ion) for ion in self._coloured]):
            self.stage.show_colours([], [])
            return self.show_subject(self.subject)

        def show(pictures: list[Picture]) -> None:
            self.stage.show_colours(pictures, titles := [session.title(each) for each in subjects])
            self._label = "\n".join(f"{colour}: {title}" for colour, title in zip(COLOURS, titles, strict=False))
            self.stage.caption(self._label)
            self.say(f"Only the first {len(COLOURS)} are shown" if len(ions) > len(COLOURS) else "")

        self._arriving = None
        self._images.request(
            "the ions", lambda: [session.picture(session.values(each, normalize), clip) for each in subjects], show
        )

    def show_pixel(self, place: tuple[int, ...], number: int = 0) -> None:
        if (session := self.session) is None:
            return
        store = session.stores[number]
        row = int(store.rows[place])
        name = "Pixel " + ", ".join(f"{axis} = {at}" for axis, at in zip("xyz", reversed(place), strict=False))
        name = name if store.times is None else f"The frame at {store.times[row]:.1f} s"
        name += f" of {store.name}" * (len(session.stores) > 1)

        def show(spectra: list[tuple[np.ndarray, np.ndarray]]) -> None:
            self.pixel_plot.set_traces([Trace(*each, PENS[3], sticks=not store.is_profile) for each in spectra])
            self.pixel_plot.say(name if spectra else f"{name} was not measured")

        self._spectra.request("a spectrum", lambda: [store.spectrum(row)] if row >= 0 else [], show)

    def keyPressEvent(self, event: Any) -> None:
        """The arrow keys step through the table from the text fields too."""
        if event.key() in _STEPS:
            self._step(_STEPS[event.key()])
        else:
            super().keyPressEvent(event)

    def _step(self, by: int) -> None:
        table: Any = getattr(self.tabs.currentWidget(), "table", self.peaks.table)
        table.step(by)

    def _follow(self, *_: object) -> None:
        self._following.start()

    def _attach_to_selected(self) -> None:
        """The dataset of the selected layer; else the one shown so far; else the last."""
        found = self.viewer.layers
        open_ones = [session_of(each) for each in found if role_of(each) == "image"]
        wanted = session_of(found.selection.active), self.session, *reversed(open_ones)
        if (session := next((each for each in wanted if each in open_ones), None)) is not self.session:
            self._attach(session)

    def _attach(self, session: Session | None) -> None:
        self.cancel()
        self._marking.stop()
        if self.stage:
            self.stage.caption("")
        self.session, self._label, self._coloured = session, "", []
        self.stage = session and Stage(self.viewer, session)
        for plot, title in ((self.mean_plot, ""), (self.pixel_plot, _PIXEL_HINT)):
            plot.set_traces([])
            plot.say(title)
        self.controls.attach(session)
        self.controls.colour_bar.follow(self.stage.layers("image")[-1] if session else None)
        for at, tab in enumerate(self._tabs):
            self.tabs.setTabVisible(at, tab.suits(session) if session else tab is self.peaks)
            tab.attach()
        self.tabs.setCurrentWidget(self.chromatogram if self.tabs.isTabVisible(0) else self.peaks)
        self.say("" if session else "Open a dataset, a mount or a materialized store.")
        if session is None:
            return
        self.stage.enter()
        self.stage.move_slider(len(session.stores[0].mz) // 2, None)
        self.mean_plot.setXRange(*session.mz_range)
        self.peaks.table.setFocus()
        self.show_subject(self._subjects.get(session, Subject()))
        photos = [each for each in self.stage.layers("photo") if session not in self._subjects]

        def reveal(_: object) -> None:
            for photo in photos:
                photo.visible = True

        coarsest = [photo.data[-1] if photo.multiscale else photo.data for photo in photos]
        self._photos.request("the photograph", lambda: [np.asarray(each[:1, :1]) for each in coarsest], reveal)

    def _show(self, subject: Subject, picture: Picture, explanation: str, partial: str = "") -> None:
        assert self.session is not None
        axis, title = self.session.stores[0].mz, partial + self.session.title(subject)
        mz = subject.ion.window.mz if subject.ion else None if subject.bin is None else float(axis[subject.bin])
        mz = mz if mz and mz > 0 else None
        self.stage.show(picture, title)
        self.stage.caption(title if partial else "", is_warning=True)
        self._label = f"{title}: {explanation}"
        remarks = self.session.remarks(subject) + ["There is no signal"] * (not np.nan_to_num(picture.values).any())
        self.say("" if partial else "; ".join(remarks))
        if subject is self.subject and not partial:  # else the user is further on
            self.controls.follow(subject, mz)
            if subject.ion and self._own_ppm != self.controls.ppm.value():  # the ion brought its own
                self._own_ppm = None
            self._marked = mz
            self._marking.start()

    def _mark(self) -> None:
        """After the image, which is what the user waits for."""
        mz = self._marked
        self.mean_plot.mark(mz)
        if self.session and not self._images.busy:
            axis = self.session.stores[0].mz
            self.stage.move_slider(
                self.stage.bin if mz is None else min(int(np.searchsorted(axis, mz)), len(axis) - 1), mz
            )

    def _tick(self) -> None:
        self.controls.show_progress(self._jobs)
        if self.session and (arriving := self._arriving) and self._images.seconds > _PARTIAL_AFTER_S:
            subject, values = arriving[0], arriving[1].copy()
            if share := np.isfinite(values).mean():
                picture = self.session.picture(values, self.controls.clip.value())
                self._show(subject, picture, self.session.explanation(subject, "none"), f"PARTIAL ({share:.0%}) ")

    def _read_means(self) -> None:
        """After the first image, which would otherwise have to wait for the index."""
        if (session := self.session) is None or self.mean_plot.traces or self._means.busy:
            return

        def read() -> list[Trace]:
            stores = enumerate(session.stores)
            return [
                Trace(*each.as_drawn(each.mean()), PENS[at % len(PENS)], not each.is_profile) for at, each in stores
            ]

        def show(traces: list[Trace]) -> None:
            self.mean_plot.set_traces(traces)
            self.mean_plot.say(f"Mean spectr{'um' if len(traces) == 1 else 'a'}: click a peak")
            self.peaks.add_means()

        self._means.request("the mean spectrum", read, show)

    def _ions_listed(self) -> None:
        self.regions.compare()
        if self.mean_plot.traces:
            self.peaks.add_means()

    def _failed(self, error: Exception) -> None:
        self.say(f"Failed: {error}" + " (`msifs status` has the cause)" * isinstance(error, OSError))

    def _typed(self) -> None:
        try:
            mz = number(text := self.controls.mz.text())
        except ValueError:
            if text.strip():  # a target's name, or a formula
                self.show_mz(text.strip())
        else:
            self.show_mz(mz) if 0 < mz < 1e9 else self.say(f"{text!r} is no m/z value.")

    def _ppm_changed(self, ppm: float) -> None:
        self._own_ppm, ion = ppm or None, self.subject.ion
        if self.session and ion and self.controls.mz.text() == self.controls.stated_mz and self.controls.stated_mz:
            with self._saying_errors():
                self.show_subject(Subject(self.session.resized(ion, self._own_ppm)))
        else:
            self._typed()

    @contextmanager
    def _saying_errors(self) -> Iterator[None]:
        try:
            yield
        except MsifsError as error:
            self.say(str(error))

    def _renormalize(self, *_: object) -> None:
        if self.session:
            self.session.normalize = self.controls.normalize.currentData()
            self._redraw()
            for tab in self._tabs:
                tab.renormalized()

    def _switch_baseline(self, *_: object) -> None:
        method = self.controls.baseline.currentData()
        self.reopen(
            "the baseline", lambda: {"baseline": method} | ({} if method == "snip" else {"baseline_width": None})
        )

    def _redraw(self, *_: object) -> None:
        if self.stage and any(layer.visible for layer in self.stage.layers("colour")):
            self.show_colours(self._coloured)
        else:
            self.show_subject(self.subject)

    def _add_colour(self, *_: object) -> None:
        if (ion := self.subject.ion) is None:
            return self.say("Pick a peak or type an m/z first")
        self.show_colours([*(each for each in self._coloured if each != ion), ion][-len(COLOURS) :])

    def _picked(self, trace: Trace, at: int) -> None:
        """A peak of the table if the point lies in one, and else the mean m/z around it."""
        assert self.session is not None
        listed = [ion for ion in self.peaks.table.ions if ion.window.low <= trace.x[at] <= ion.window.high]
        if len(listed) == 1 and not self._own_ppm:
            return self.show_subject(Subject(listed[0]))
        ppm = self._own_ppm or self.session.stores[0].ppm_at(trace.x[at])
        near = (np.abs(trace.x - trace.x[at]) <= trace.x[at] * ppm * 1e-6) & (trace.y > 0)
        self.show_mz(round(float(np.average(trace.x[near], weights=trace.y[near]) if near.any() else trace.x[at]), 5))

    def _image_clicked(self, _: napari.Viewer, event: Any) -> Iterator[None]:
        start = np.array(event.pos)
        yield
        while event.type == "mouse_move":
            yield
        was_dragged = np.abs(event.pos - start).max() > _CLICK_PIXELS
        if self.stage and not was_dragged and (found := self.stage.pixel_at(event.position)):
            self.show_pixel(found[1], found[0])

    def _slider_moved(self, *_: object) -> None:
        stage = self.stage
        if not stage or stage.bin is None or self._following.isActive():
            return
        if (number := stage.slider_bin()) not in (None, stage.bin):
            stage.bin = number
            self.show_subject(Subject(bin=number))


def browser_of(viewer: napari.Viewer) -> Browser:
    """The viewer's one workbench."""
    docked = [each for each in viewer.window.dock_widgets.values() if isinstance(each, Browser)]
    return docked[0] if docked else viewer.window.add_plugin_dock_widget("msifs", "Spectra")[1]


def show(session: Session, viewer: napari.Viewer | None = None) -> tuple[napari.Viewer, Browser]:
    if viewer is None:
        viewer = napari.Viewer(title=f"msifs: {session.name}")
        # At napari's own size, the docks leave little for the image.
        screen = QtWidgets.QApplication.screens()[0].availableGeometry()
        viewer.window.set_geometry(*screen.adjusted(0, _TITLE_BAR, 0, 0).getRect())
    place_beside(session, viewer)
    for data, settings, kind in layers(session, with_widget=True):
        getattr(viewer, f"add_{kind}")(data, **settings)
    browser = browser_of(viewer)
    QTimer.singleShot(0, viewer.reset_view)
    return viewer, browser


def view(path: Path, options: dict[str, Any]) -> None:
    from msifs.app import console

    with progress.shown(in_logs=True):
        session = open_session(path, options)
    console.notes({"warnings": session.warnings, "assumptions": session.stores[0].notes["assumptions"]})
    pauses.keep_short(show(session)[0], session)
    napari.run()
