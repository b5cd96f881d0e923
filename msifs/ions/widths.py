"""How wide a window is where the user does not say."""

from typing import Any

import numpy as np

from msifs.base.budget import once
from msifs.base.windows import Window
from msifs.engine import Engine
from msifs.peaks.spectrum_type import Kind
from msifs.readers.protocol import ZERO_CHANNEL

_WIDEST_PPM = 1e6  # a measured width has no bound at a stray m/z near 0


class Widths:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def window(self, mz: float, ppm: float | None, da: float | None, mobility: Any = None) -> Window:
        """With the measured tolerance where none is given."""
        mz = ZERO_CHANNEL if self._engine.description.has_zero_channel and np.ndim(mz) == 0 and mz == 0 else mz
        return Window.around(mz, self.ppm_at if ppm is None and da is None else ppm, da, mobility)

    def unmeasured(self, window: Window, values: np.ndarray) -> str | None:
        """Why a window's zeros do not mean that an ion is absent, if they do not."""
        # --mz-range crops the axis, but windows still reach all measured points.
        engine = self._engine
        measured = engine.description.mz_range if engine.options.mz_range else engine.axis.edges[[0, -1]].tolist()
        if not measured:
            return None
        low, high = measured
        if (window.high < low or window.low > high) and not values.any():
            return f"m/z {window.mz:g} was not measured: the data reaches only from {low:g} to {high:g}"
        return None

    def ppm_at(self, mz: float) -> float:
        """The default half-width of a window."""
        return self._engine.options.ppm or float(
            f"{np.fmin(float(self._engine.peak_shape.window(mz)), _WIDEST_PPM):.3g}"
        )

    @once
    def ppm(self) -> float:
        """The same where most peaks are."""
        mz, edges = self._engine.peak_shape.clusters.mz, self._engine.axis.edges
        return self.ppm_at(float(np.median(mz) if len(mz) else np.sqrt(edges[0] * edges[-1])))

    def summary(self) -> dict[str, Any]:
        """The default half-width at some m/z values, and why."""
        shape, edges, description = self._engine.peak_shape, self._engine.axis.edges, self._engine.description
        what, spectra = "width" if shape.step else "scatter", len(self._engine.feed.sample_rows)
        if self._engine.options.ppm:
            reason = "as --ppm asks"
        elif self._engine.measured.kind is Kind.UNIT_MASS:
            reason = "one channel of a whole mass"
        elif shape.peaks_used:
            reason = f"measured from the {what} of {shape.peaks_used:,} peaks in {spectra:,} spectra"
            reason += f", with {shape.drift_range:.1f} ppm of drift" if shape.drift_range else ""
        else:
            reason = f"usual for {description.instrument}, as the peaks' {what} could not be measured"
        knots = np.geomspace(edges[0], edges[-1], 5).tolist()
        return {"mz": knots, "ppm": [self.ppm_at(mz) for mz in knots], "reason": reason}

    def note_drift(self) -> None:
        shape, asked = self._engine.peak_shape, self._engine.options.ppm
        if shape.drift_range and self._engine.alignment.shifts is None:
            window = asked or float(np.median(shape.still_window(shape.clusters.mz)))
            effect = "a window of that width loses signal" if asked else "windows were widened to hold it"
            if shape.drift_range > window:
                self._engine.notes.warn(
                    f"m/z values drift by {shape.drift_range:.0f} ppm across the pixels, more than the "
                    f"± {window:.2g} ppm that a peak needs, and {effect}; --align corrects the drift"
                )

    def target_ppm(self, mz: float) -> float:
        """A target is a calculated mass, so for centroids its window has to allow for the instrument's error too."""
        measured, asked = self._engine.measured, self._engine.options.ppm
        if asked or measured.kind is not Kind.CENTROID:
            return self.ppm_at(mz)
        if self._engine.peak_shape.peaks_used and self.ppm_at(mz) > 1.5 * measured.table_ppm:
            self._engine.notes.warn(
                f"targets without a tolerance get ± {measured.table_ppm:g} ppm, which holds only a part of this "
                "dataset's peaks; --ppm sets another"
            )
        return measured.table_ppm
