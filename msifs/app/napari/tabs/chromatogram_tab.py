"""An LC run's image along its retention time."""

from msifs.app.napari.session import Picture, Session
from msifs.app.napari.tabs.tab import Tab, Workbench
from msifs.app.napari.traces import PENS, Plot, Trace


class Chromatogram(Tab):
    title = "Chromatogram"

    def __init__(self, bench: Workbench) -> None:
        super().__init__(bench)
        self.plot = Plot("Click for a frame's spectrum", "retention time (s)")
        self.plot.picked.connect(self._picked)
        self.column.addWidget(self.plot)

    def suits(self, session: Session) -> bool:
        return all(store.times is not None for store in session.stores)

    def attach(self) -> None:
        self.plot.set_traces([])

    def shown(self, picture: Picture) -> None:
        if (session := self.bench.session) and self.suits(session):
            runs, was_empty = zip(session.stores, session.rows, strict=True), not self.plot.traces
            self.plot.set_traces(
                [
                    Trace(store.times, picture.values[rows], PENS[at % len(PENS)], sticks=len(store.times) < 3)
                    for at, (store, rows) in enumerate(runs)
                    if store.times is not None
                ]
            )
            if was_empty:
                self.plot.show_all()

    def _picked(self, trace: Trace, at: int) -> None:
        self.plot.mark(trace.x[at])
        self.bench.show_pixel((0, at), [each is trace for each in self.plot.traces].index(True))
