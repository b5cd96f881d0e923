"""How wide a dataset's peaks are, what they hold, and how far off they may lie."""

import math
from typing import Any

import numpy as np

from msifs.base.budget import once
from msifs.base.windows import Range
from msifs.engine import Engine
from msifs.peaks.centroid_picker import FEW_SPECTRA, Peaks
from msifs.peaks.spectrum_type import Kind
from msifs.spectra.binning import window_sums
from msifs.spectra.clean import crop

_WIDEST_PPM = 1e6  # a measured width has no bound at a stray m/z near 0
_SHOULDER_SIGMAS, _LEAST_SHOULDER = 1.5, 0.03  # from the top, and of its height
_LEAST_SECOND = 0.02  # of a window's sum


class Widths:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def reach_ppm(self, mz: float) -> float:
        """How far from a calculated mass its peak is looked for."""
        return max(self._engine.measured.table_ppm, float(np.fmin(self._engine.peak_shape.window(mz), _WIDEST_PPM)))

    def shares(self, peaks: Peaks, span: Range) -> np.ndarray:
        """Of each peak, within the span: in the sample, or for a bell of the measured width."""
        shape, low, high = self._engine.peak_shape, np.maximum(peaks.low, span[0]), np.minimum(peaks.high, span[1])
        shares, cut = (low <= high) * 1.0, np.flatnonzero((low <= high) & ((low > peaks.low) | (high < peaks.high)))
        if len(cut):
            mz, ends = peaks.mz[cut], (np.r_[low[cut], peaks.low[cut]], np.r_[high[cut], peaks.high[cut]])
            part, whole = window_sums(self._engine.feed.sample().cleaned.batch, *ends).sum(axis=1).reshape(2, -1)
            below, above = np.vectorize(math.erf)(
                (np.reshape(span, (2, 1)) - mz) / (mz * shape.spread(mz) * 2**0.5 * 1e-6)
            )
            seen, bell = np.divide(part, whole, out=np.zeros(len(cut)), where=whole > 0), (above - below) / 2
            # A profile's sums hold its baseline too, and a rare ion is in no sample.
            shares[cut] = np.where((whole <= 0) | (shape.step is not None), np.maximum(seen, bell), seen)
        return shares

    def second_ion(self, mz: float, window: Range, wanted: float) -> str:
        """Going by the sample: two centroids in most spectra, or a profile's shoulder at the `wanted` m/z."""
        engine, shape = self._engine, self._engine.peak_shape
        sigma, away = mz * float(shape.spread(np.array(mz))) * 1e-6, wanted - mz
        if shape.step and abs(away) > _SHOULDER_SIGMAS * sigma:
            # Under bells, since one box could hold a point more than the other.
            bell = 0.6 * max(sigma, mz * float(shape.step(mz)) * 1e-6)
            near = crop(engine.feed.sample().cleaned.batch, mz - abs(away) - 4 * bell, mz + abs(away) + 4 * bell)
            top, there, opposite = (
                float(near.intensity @ np.exp(-0.5 * ((near.mz - mz - each) / bell) ** 2)) for each in (0, away, -away)
            )
            return "it has a shoulder at that mass" * (there - opposite > max(_LEAST_SHOULDER * top, opposite / 2))
        if shape.step or engine.description.has_mobility or len(engine.pixels.spectra) > len(engine.pixels):
            return ""  # one ion then has many points
        inside = crop(engine.feed.sample().cleaned.batch, *window)
        owners = inside.owners()
        is_real = inside.intensity > _LEAST_SECOND * np.bincount(owners, inside.intensity, len(inside))[owners]
        counts = np.bincount(owners[is_real], minlength=len(inside))
        if 2 * (counts > 1).sum() <= max(int((counts > 0).sum()), 2 * FEW_SPECTRA):
            return ""
        return "most spectra have two centroids in it" + " (--align may part them)" * (shape.drift_range > 0)

    def ppm_at(self, mz: float) -> float:
        """The half-width of a usual peak."""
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
            reason = f"narrowed where peaks lie close, and else {reason}" if shape.is_narrowed else reason
        knots = np.geomspace(edges[0], edges[-1], 5).tolist()
        return {
            "mz": knots,
            "ppm": [self.ppm_at(mz) for mz in knots],
            "reason": reason,
            "error_ppm": self._engine.measured.table_ppm,
        }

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
