"""Clean spectra to bins and to windows. Every value that msifs serves is summed here, in float64 and in m/z order."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from msifs.base.kernel import kernel
from msifs.readers.protocol import Batch, Matrix
from msifs.spectra.axis import Axis


class Binned(NamedTuple):
    """Compressed sparse rows: one row per spectrum, bins ascending, no zeros."""

    offsets: np.ndarray
    bins: np.ndarray
    values: np.ndarray

    def fill(self, out: np.ndarray, first: int = 0) -> None:
        """Write into `out[spectrum, bin - first]`."""
        _fill(self.offsets, self.bins, self.values, first, out)

    def add_to(self, totals: np.ndarray) -> None:
        """Add each value to its bin's total, one spectrum after another."""
        _add(self.bins, self.values, totals)


class Dense(NamedTuple):
    """A run of bins, as `values[spectrum, bin - first]` before they are rounded to the type."""

    first: int
    values: np.ndarray


@dataclass(frozen=True)
class Binning:
    """`step` makes the method conservative: (k, p) says that a profile's samples are at most k * m^p apart."""

    axis: Axis
    dtype: Any = np.float32
    step: tuple[float, float] | None = None

    def reach(self, first: int, last: int) -> tuple[float, float]:
        """The m/z range whose points decide the bins `first:last`."""
        low, high = float(self.axis.edges[first]), float(self.axis.edges[last])
        if self.step is None:
            return low, high
        # An interval reaches 0.75 steps from its sample, and depends on neighbours up to 1.5 steps further.
        k, p = self.step
        margin = 3 * k * high**p
        return (low - 2 * margin, high + 2 * margin) if margin < 0.1 * high else (0.0, np.inf)

    def columns(self, batch: Batch, first: int = 0, last: int | None = None) -> Dense | None:
        """The same as a call gives, where the spectra have a point for each of a run of bins."""
        if not isinstance(batch, Matrix) or self.step:
            return None
        edges, last = self.axis.edges, len(self.axis) if last is None else last
        top = np.searchsorted(batch.axis, edges[last], "right" if last == len(self.axis) else "left")
        inside = slice(np.searchsorted(batch.axis, edges[first]), top)
        mz = batch.axis[inside]
        start = min(int(np.searchsorted(edges, mz[0], "right")), last) - 1 if len(mz) else first
        if start + len(mz) > last:
            return None
        above = edges[start + 1 : min(start + len(mz) + 1, len(self.axis))]
        fits = (edges[start : start + len(mz)] <= mz).all() and (mz[: len(above)] < above).all()
        return Dense(start, batch.values[:, inside]) if fits else None

    def fill(self, batch: Batch, out: np.ndarray, first: int = 0) -> None:
        """Write the sums into `out[spectrum, bin - first]`, which holds zeros."""
        if (dense := self.columns(batch, first, first + out.shape[1])) is None:
            self(batch, first, first + out.shape[1]).fill(out, first)
        else:
            with np.errstate(over="ignore"):
                out[:, dense.first - first :][:, : dense.values.shape[1]] = dense.values + 0.0

    def __call__(self, batch: Batch, first: int = 0, last: int | None = None) -> Binned:
        axis, last = self.axis, len(self.axis) if last is None else last
        offsets = np.zeros(len(batch) + 1, np.int64)
        room = min(len(batch.mz), len(batch) * (last - first))
        points = batch.offsets, batch.mz, batch.intensity, *self.reach(first, last)
        while True:
            bins, values = np.empty(room, np.int32), np.empty(room, self.dtype)
            if self.step is None:
                room = _nearest(*points, axis.edges, axis.guide, first, last, offsets, bins, values)
            else:
                room = _conservative(*points, axis.edges, axis.guide, first, last, *self.step, offsets, bins, values)
            if room <= len(bins):
                return Binned(offsets, bins[:room], values[:room])


def window_sums(batch: Batch, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """`[window, spectrum]`: the sum of the points from `low` to `high`, both included."""
    out = np.empty((len(batch), len(low)))
    _window_sums(batch.offsets, batch.axes, batch.intensity, np.array(low, float), np.array(high, float), out)
    return out.T


def gated_sums(batch: Batch, windows: np.ndarray, threshold: float | None, divisor: np.ndarray | None) -> np.ndarray:
    """`[window, spectrum]`, for rows of lowest and highest m/z and 1/K0. The batch is sorted, with nothing added yet.

    Each sum is what cleaning, adjusting and summing the points in its own mobility range would give.
    """
    out = np.empty((len(windows), len(batch)))
    settings = -np.inf if threshold is None else float(threshold), np.ones(len(batch)) if divisor is None else divisor
    _gated_sums(batch.offsets, batch.mz, batch.intensity, batch.mobility, windows, *settings, out)
    return out


def heat_sums(batch: Batch, mobility: Axis, mz: Axis) -> np.ndarray:
    """`[mobility, m/z]`: all spectra's intensities, in their order. The outer bins of `mobility` are open-ended."""
    out = np.zeros((len(mobility), len(mz)))
    _heat_sums(batch.mz, batch.intensity, batch.mobility, mz.edges, mz.guide, mobility.edges, mobility.guide, out)
    return out


@kernel
def _below(mz: np.ndarray, start: int, stop: int, bound: float) -> int:
    """The first place in `mz[start:stop]` that is not below `bound`."""
    while start < stop:
        middle = (start + stop) >> 1
        if mz[middle] < bound:
            start = middle + 1
        else:
            stop = middle
    return start


@kernel
def _scale(edges: np.ndarray, guide: np.ndarray) -> float:
    return (len(guide) - 2) / max(edges[-1] - edges[0], 1e-300)


@kernel
def _guess(step: float, guide: np.ndarray) -> int:
    """The bin at a step of the guide, or -1 too near an edge to be sure."""
    knot = np.uint32(step)
    place = guide[knot, 0] + (guide[knot + np.uint32(1), 0] - guide[knot, 0]) * (step - knot)
    whole = np.floor(place)
    return int(whole) if abs(place - whole - 0.5) < 0.5 - guide[knot, 1] else -1


@kernel
def _locate(m: float, edges: np.ndarray, guide: np.ndarray, scale: float) -> int:
    """The bin of an m/z on the axis."""
    step = (m - edges[0]) * scale
    found = _guess(step, guide)
    if found >= 0:
        return found
    knot = int(step)
    first, last = int(guide[knot, 0] - guide[knot, 1]) - 1, int(guide[knot + 1, 0] + guide[knot, 1]) + 2
    return _below(edges, max(first, 1), min(last, len(edges) - 1), np.nextafter(m, np.inf)) - 1


@kernel
def _kept_if(value: float, keep: bool) -> float:
    """Or else 0, without a branch."""
    return np.int64(np.float64(value).view(np.int64) & -np.int64(keep)).view(np.float64)


@kernel
def _nearest(
    offsets: np.ndarray,
    mz: np.ndarray,
    intensity: np.ndarray,
    low: float,
    high: float,
    edges: np.ndarray,
    guide: np.ndarray,
    first: int,
    last: int,
    rows: np.ndarray,
    bins: np.ndarray,
    values: np.ndarray,
) -> int:
    count, origin, scale = np.uint64(0), edges[0], _scale(edges, guide)
    longest = 0
    for spectrum in range(len(offsets) - 1):
        longest = max(longest, offsets[spectrum + 1] - offsets[spectrum])
    found = np.empty(longest, np.int32)
    above = np.nextafter(high, np.inf) if last == len(edges) - 1 else high
    for spectrum in range(len(rows) - 1):
        start, stop = offsets[spectrum], offsets[spectrum + 1]
        if start < stop and mz[start] < low:
            start = _below(mz, start, stop, low)
        if start < stop and mz[stop - 1] >= above:
            stop = _below(mz, start, stop, above)
        masses, heights = mz[start:stop], intensity[start:stop]
        for i in range(len(masses)):
            found[i] = _guess((masses[i] - origin) * scale, guide)
        for i in range(len(masses)):
            if found[i] < 0:  # on a shared axis, a point is in the bin after that of the last
                after = min(found[i - 1] + 1, last - 1) if i else first
                fits = edges[after] <= masses[i] < edges[after + 1]
                found[i] = after if fits else _locate(masses[i], edges, guide, scale)
        # No branches: whether two points share a bin is a toss-up. A sum is written until it is complete.
        total, current = 0.0, -1
        for i in range(len(masses)):
            count += np.uint64((found[i] != current) & (total != 0))
            total = _kept_if(total, found[i] == current) + heights[i]
            current = found[i]
            bins[count], values[count] = current, total
        count += np.uint64(total != 0)
        rows[spectrum + 1] = count
    return int(count)


@kernel
def _conservative(
    offsets: np.ndarray,
    mz: np.ndarray,
    intensity: np.ndarray,
    low: float,
    high: float,
    edges: np.ndarray,
    guide: np.ndarray,
    first: int,
    last: int,
    k: float,
    p: float,
    rows: np.ndarray,
    bins: np.ndarray,
    values: np.ndarray,
) -> int:
    """Returns the room needed. If `bins` has less, it is not filled."""
    count, scale = 0, _scale(edges, guide)
    for spectrum in range(len(rows) - 1):
        start, stop = offsets[spectrum], offsets[spectrum + 1]
        current, total, longest = -1, 0.0, 0.0
        i = _below(mz, start, stop, max(low, edges[0])) - 1
        while i + 1 < stop and mz[i + 1] <= min(high, edges[-1]):
            i += 1
            if intensity[i] == 0:
                continue
            m = mz[i]
            left, right = m - mz[i - 1] if i > start else np.inf, mz[i + 1] - m if i + 1 < stop else np.inf
            if min(left, right) > longest:  # it only grows, so the slow power is rarely needed
                longest = k * m**p
            step = min(left, right, longest)
            # A sample reaches halfway to a neighbour, but not into a gap where nothing was measured.
            a = max(edges[0], (mz[i - 1] + m) / 2 if left <= 1.5 * step else m - step / 2)
            b = min(edges[-1], (m + mz[i + 1]) / 2 if right <= 1.5 * step else m + step / 2)
            found = current
            if current < 0 or not edges[current] <= a < edges[current + 1]:
                found = max(first, _locate(a, edges, guide, scale))
            while found < last and (edges[found] < b or edges[found] == a):
                if found != current:
                    if total != 0:
                        if count < len(bins):
                            bins[count], values[count] = current, total
                        count += 1
                    current, total = found, 0.0
                share = (min(b, edges[found + 1]) - max(a, edges[found])) / (b - a) if b > a else 1.0
                total += intensity[i] * share
                found += 1
        if total != 0:
            if count < len(bins):
                bins[count], values[count] = current, total
            count += 1
        rows[spectrum + 1] = count
    return count


@kernel
def _window_sums(
    offsets: np.ndarray, mz: np.ndarray, intensity: np.ndarray, low: np.ndarray, high: np.ndarray, out: np.ndarray
) -> None:
    one = np.uint64(1)  # unsigned places need no check for a negative index
    for spectrum in range(len(offsets) - 1):
        masses = mz[offsets[spectrum] : offsets[spectrum + 1]] if len(mz) == offsets[-1] else mz
        heights = intensity[offsets[spectrum] : offsets[spectrum + 1]]
        at, stop, stride = np.uint64(0), np.uint64(len(masses)), np.uint64(max(1, len(masses) // (8 * len(low))))
        for window in range(len(low)):
            least, most = low[window], high[window]
            if window == 0 or least < low[window - 1]:
                at = np.uint64(_below(masses, np.int64(0), len(masses), least))
            while stride > one and at + stride <= stop and masses[at + stride - one] < least:
                at += stride
            while at < stop and masses[at] < least:
                at += one
            i, total = at, 0.0
            while i < stop and masses[i] <= most:
                total += heights[i]
                i += one
            out[spectrum, window] = total


@kernel
def _gated_sums(
    offsets: np.ndarray,
    mz: np.ndarray,
    intensity: np.ndarray,
    mobility: np.ndarray,
    windows: np.ndarray,
    threshold: float,
    divisor: np.ndarray,
    out: np.ndarray,
) -> None:
    for spectrum in range(len(offsets) - 1):
        stop = offsets[spectrum + 1]
        for window in range(len(windows)):
            low, high, lowest, highest = windows[window]
            i, total = _below(mz, offsets[spectrum], stop, low), 0.0
            while i < stop and mz[i] <= high:
                m, point = mz[i], 0.0
                while i < stop and mz[i] == m:
                    point += intensity[i] if lowest <= mobility[i] <= highest else 0.0
                    i += 1
                total += point / divisor[spectrum] if point >= threshold else 0.0
            out[window, spectrum] = total


@kernel
def _heat_sums(
    mz: np.ndarray,
    intensity: np.ndarray,
    mobility: np.ndarray,
    edges: np.ndarray,
    guide: np.ndarray,
    lines: np.ndarray,
    line_guide: np.ndarray,
    out: np.ndarray,
) -> None:
    scale = _scale(edges, guide)
    line_scale, line, latest = _scale(lines, line_guide), 0, np.nan
    for i in range(len(mz)):
        if edges[0] <= mz[i] <= edges[-1] and np.isfinite(intensity[i]) and np.isfinite(mobility[i]):
            if mobility[i] != latest:
                latest = mobility[i]
                line = _locate(min(max(latest, lines[0]), lines[-1]), lines, line_guide, line_scale)
            out[line, _locate(mz[i], edges, guide, scale)] += intensity[i]


@kernel
def _fill(offsets: np.ndarray, bins: np.ndarray, values: np.ndarray, first: int, out: np.ndarray) -> None:
    for spectrum in range(len(offsets) - 1):
        for i in range(offsets[spectrum], offsets[spectrum + 1]):
            out[spectrum, bins[i] - first] = values[i]


@kernel
def _add(bins: np.ndarray, values: np.ndarray, totals: np.ndarray) -> None:
    for i in range(len(bins)):
        totals[bins[i]] += values[i]
