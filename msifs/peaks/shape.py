"""What a sample of spectra shows of its peaks: their width or scatter, the drift, and how strong noise gets."""

from dataclasses import dataclass

import numpy as np

from msifs.peaks import apexes, scatter
from msifs.peaks.curves import Trend, levelled_ends
from msifs.peaks.scatter import NO_SCATTER_PPM, Clusters
from msifs.readers.protocol import Batch
from msifs.spectra.axis import Axis
from msifs.spectra.binning import Binning
from msifs.spectra.recalibration import factors
from msifs.spectra.sampling import Sampling

# A window reaches so many sigmas. A centroid outside it would leave its pixel empty, and a profile's tail only dims it.
_CENTROID_REACH, _PROFILE_REACH = 5.0, 3.0
_MOST_CELLS, _MOST_CENTROIDS = 4_000_000, 200_000
_ENOUGH_POINTS, _WIDEST_SCATTER_PPM = 60, 300.0
_APART = 2.1  # half-widths between two values, so that their windows do not meet
_SIGMA_IN_STEPS = 0.7  # of centroids that scatter by less than the steps that they were rounded to
_FEW_WIDTHS = 8
_SPARSE = 0.03  # apexes in a sigma; the noise of a baseline has about 0.2
_STRETCHES, _UNUSUAL = 40, 2.5  # a width that differs by this factor is not that of a single peak
_NOISE_QUANTILES, _NO_NOISE = (0.5, 0.975), Trend.level(1e-300)


@dataclass(frozen=True)
class PeakShape:
    """Widths are in ppm."""

    sigma: Trend  # of a profile peak, or of a centroid's scatter, without the drift
    step: Trend | None  # between a profile's points; None for centroids
    drift: tuple[float, float]  # the lowest and the highest shift of a spectrum
    noise: Trend  # the median of the points that do not recur
    strong: Trend  # noise seldom exceeds this: a centroid's intensity, or an apex's sum
    clusters: Clusters  # the recurring peaks, to align by
    peaks_used: int  # for `sigma`; 0 where that is only assumed
    is_sparse: bool = False  # profiles that are mostly empty, so that even a weak apex is an event
    lattice: Trend | None = None  # the step, where centroids were rounded or lie on a digitizer's steps

    @property
    def drift_range(self) -> float:
        return self.drift[1] - self.drift[0]

    @property
    def is_aligned(self) -> bool:
        """Centroids recur without any scatter, as another program has left them."""
        return not (self.step or self.peaks_used) and len(self.clusters.mz) > 0

    @property
    def is_narrowed(self) -> bool:
        """The window is the assumed one, but less at close neighbours."""
        return not (self.step or self.peaks_used) and len(self.sigma.mz) > 2

    def spread(self, mz: np.ndarray) -> np.ndarray:
        """The sigma of a peak in all spectra together."""
        return np.hypot(self.sigma(mz), self.drift_range / 4)

    def still_window(self, mz: np.ndarray | float) -> np.ndarray:
        """The half-width that would hold a peak if nothing drifted."""
        return self.sigma(mz) * (_PROFILE_REACH if self.step else _CENTROID_REACH)

    def window(self, mz: np.ndarray | float) -> np.ndarray:
        """The half-width that holds a peak from its middle, or from wherever the drift has taken it."""
        from_an_end = self.drift_range + _PROFILE_REACH * self.sigma(mz)
        return np.maximum(self.still_window(mz) + max(-self.drift[0], self.drift[1]), from_an_end)

    def centroids(self, batch: Batch, only_strong: bool = False) -> Batch:
        """Clean spectra as centroids."""
        return apexes.apexes(batch, self.sigma, self.step, self.strong if only_strong else None) if self.step else batch

    def arrays(self) -> dict[str, np.ndarray]:
        trends = {
            "sigma": self.sigma,
            "step": self.step or np.empty((2, 0)),
            "lattice": self.lattice or np.empty((2, 0)),
            "noise": self.noise,
            "strong": self.strong,
        }
        rest = {"drift": self.drift, "clusters": self.clusters, "peaks_used": self.peaks_used, "sparse": self.is_sparse}
        return {name: np.array(value) for name, value in (trends | rest).items()}

    @classmethod
    def from_arrays(cls, found: dict[str, np.ndarray]) -> "PeakShape":
        step, lattice = (Trend(*found[name]) if found[name].size else None for name in ("step", "lattice"))
        low, high = found["drift"].tolist()
        rest = Trend(*found["noise"]), Trend(*found["strong"]), Clusters(*found["clusters"]), int(found["peaks_used"])
        return cls(Trend(*found["sigma"]), step, (low, high), *rest, bool(found["sparse"]), lattice)


def assumed(window: Trend) -> PeakShape:
    """Centroids that this window is taken to hold."""
    sigma = Trend(window.mz, window.values / _CENTROID_REACH)
    return PeakShape(sigma, None, (0.0, 0.0), _NO_NOISE, _NO_NOISE, Clusters(*np.empty((4, 0))), 0)


def kept_apart(mz: np.ndarray, ppm: float) -> Trend:
    """This half-width, but less around those of some ascending values whose windows would meet."""
    places = np.log(mz) * 1e6
    gaps = np.diff(places, prepend=-np.inf, append=np.inf)
    own = np.maximum(np.minimum(gaps[:-1], gaps[1:]) / _APART, 1e-3)
    if not (is_close := own < ppm).any():
        return Trend.level(ppm)
    close, reach = places[is_close], _APART * ppm
    beside = np.concatenate([close - reach, close + reach])
    beside = beside[scatter.within(close, beside, 0.999 * reach) == 0]
    knots, first = np.unique(np.concatenate([mz[is_close], np.exp(beside / 1e6)]), return_index=True)
    return Trend(knots, np.concatenate([own[is_close], np.full(len(beside), ppm)])[first])


def of_centroids(batch: Batch, fallback_ppm: float) -> PeakShape:
    batch = _thinned(whole := batch.where(batch.intensity > 0))
    found, guess = scatter.measure(batch), assumed(Trend.level(fallback_ppm))
    # A handful of points can seem to recur at any distance.
    widest = max(4 * fallback_ppm, _WIDEST_SCATTER_PPM * (len(batch) > 3))
    if found and found.clusters.points.sum() < _ENOUGH_POINTS and np.median(found.clusters.sigma) > widest:
        found = None
    if found is None:
        return PeakShape(guess.sigma, None, (0.0, 0.0), *_noise(batch, guess.clusters), guess.clusters, 0)
    clusters = found.clusters
    noise = _noise(batch.scaled(factors(found.shifts)), clusters)
    scattering = clusters.sigma > NO_SCATTER_PPM
    if scattering.mean() < 0.5:  # aligned by another program: any window holds a peak, but it must hold only one
        if not found.shifts.any() and (hops := scatter.hops(whole)):
            sigma = Trend.of_widths(hops[0], _SIGMA_IN_STEPS * hops[1], 0.7)
            return PeakShape(sigma, None, (0.0, 0.0), *noise, clusters, len(hops[0]))
        values = clusters.mz if found.shifts.any() else _repeated(whole.mz)
        sigma = assumed(kept_apart(values, fallback_ppm)).sigma
        return PeakShape(sigma, None, _drift(found.shifts), *noise, clusters, 0)
    # The weakest peaks are single ions, which scatter over the whole width. The picker widens their windows.
    scattering &= clusters.total >= (np.quantile(clusters.total[scattering], 0.6) if scattering.sum() > 40 else 0)
    sigma = Trend.of_widths(clusters.mz[scattering], clusters.sigma[scattering], 0.7)
    if len(batch) < scatter.MANY_SPECTRA:  # a few points tell each peak's scatter badly, and its trend worse
        sigma = Trend(sigma.mz, np.maximum(sigma.values, np.median(clusters.sigma[scattering])))
    return PeakShape(sigma, None, _drift(found.shifts), *noise, clusters, int(scattering.sum()))


def steps_of(batch: Batch, sampling: Sampling) -> Trend:
    knots = np.geomspace(batch.mz.min(), batch.mz.max() * (1 + 1e-9), 16)
    return Trend(knots, sampling.step_at(knots) / knots * 1e6)


def of_profiles(batch: Batch, sampling: Sampling, fallback_ppm: float) -> PeakShape:
    step = steps_of(batch, sampling)
    knots = step.mz
    guess = Trend(knots, np.maximum(fallback_ppm / _PROFILE_REACH, step.values / 2))
    sigma, used = _widths(batch, sampling) or (guess, 0)
    centroids = _thinned(apexes.apexes(batch, sigma, step))
    found = scatter.measure(centroids)
    if 0 < used < _FEW_WIDTHS and not (found and found.shifts.any()):
        # The sum of sections that read differently has shoulders, which pass for narrow peaks and hide the drift.
        wider = Trend(sigma.mz, _UNUSUAL * sigma.values)
        again = scatter.measure(others := _thinned(apexes.apexes(batch, wider, step)))
        if again and np.ptp(_drift(again.shifts)) > np.median(wider(again.clusters.mz)):
            sigma, centroids, found = wider, others, again
    clusters, shifts = found or (Clusters(*np.empty((4, 0))), np.zeros(len(centroids)))
    noise, drift = _noise(centroids.scaled(factors(shifts)), clusters, sigma), _drift(shifts)
    if found and drift[1] - drift[0] > np.median(sigma(clusters.mz)):  # less is part of the width anyway
        aligned = batch.scaled(factors(clusters.anchors().shifts(apexes.apexes(batch, sigma, step))))
        sigma, used = _widths(aligned, sampling) or (sigma, used)
    else:
        drift = 0.0, 0.0
    sigmas = np.sum(np.diff(np.log(knots)) * 1e6 / sigma(knots[1:]))
    is_sparse = bool(len(centroids.mz) < _SPARSE * sigmas * len(centroids))
    return PeakShape(sigma, step, drift, *noise, clusters, used, is_sparse)


def _widths(batch: Batch, sampling: Sampling) -> tuple[Trend, int] | None:
    low, high = batch.mz.min(), batch.mz.max()
    if not low < high:
        return None
    axis = Axis.regular(sampling.law, low, high, min(_MOST_CELLS, sampling.finest(sampling.law, low, high)))
    total, positive = np.zeros(len(axis)), batch.intensity[batch.intensity > 0]
    Binning(axis, np.float64, sampling.envelope())(batch).add_to(total)
    is_sparse = 0 < len(positive) < 0.2 * len(batch) * len(axis) and np.quantile(positive, 0.05) > 0.02 * np.median(
        positive
    )
    places, sigmas, heights = apexes.blobs(levelled_ends(total, 2), float(np.median(positive)) if is_sparse else 0.0)
    if not len(places):
        return None
    # Only the tallest few of each stretch, so that a ringing detector cannot outvote the peaks.
    stretch = (places * _STRETCHES // len(axis)).astype(int)
    kept = np.tril(stretch == stretch[:, None]).sum(axis=1) <= 4
    cells, sigmas, stretch = places[kept].round().astype(int).clip(0, len(axis) - 1), sigmas[kept], stretch[kept]
    mz = axis.centres[cells]
    ppm = sigmas * np.diff(axis.edges)[cells] / mz * 1e6
    # Peaks that are not resolved look wide, so the instrument's width is the narrowest that several stretches have.
    # Single ions look narrow, so the faintest have no say.
    voters = (heights[kept] >= 0.02 * heights[0]) | (np.arange(len(cells)) < 5)
    typical = np.sort(
        [np.quantile(sigmas[voters & (stretch == each)], 0.5, method="lower") for each in np.unique(stretch[voters])]
    )
    usual = np.abs(np.log(sigmas / typical[max(len(typical) // 4, int(len(typical) > 2))])) <= np.log(_UNUSUAL)
    for _ in range(4):  # and it changes along m/z
        usual |= np.abs(np.log(ppm / Trend.of_widths(mz[usual], ppm[usual], 0.5)(mz))) <= np.log(_UNUSUAL) * 0.8
    return Trend.of_widths(mz[usual], ppm[usual], 0.4), int(usual.sum())


def _repeated(mz: np.ndarray) -> np.ndarray:
    """The distinct values of aligned spectra. Those that only one has are rare ions, unless they are many."""
    mz = np.sort(mz)
    starts = np.flatnonzero(np.diff(np.log(mz), prepend=-np.inf) * 1e6 > 5 * NO_SCATTER_PPM)
    is_single = np.diff(starts, append=len(mz)) == 1
    return mz[starts[~is_single] if is_single.sum() > 0.02 * len(mz) else starts]


def _thinned(batch: Batch) -> Batch:
    """Fewer spectra, where each has very many points."""
    every = min(1 + len(batch.mz) // _MOST_CENTROIDS, max(1, len(batch) // 32))
    return batch.spectra(np.arange(0, len(batch), every))


def _drift(shifts: np.ndarray) -> tuple[float, float]:
    """Without the very ends, so that one spectrum that was matched wrongly does not widen all windows."""
    known = np.sort(shifts[np.isfinite(shifts)])
    skipped = int(len(known) > 20)
    return (float(known[skipped]), float(known[-1 - skipped])) if len(known) else (0.0, 0.0)


def _noise(batch: Batch, clusters: Clusters, width: Trend | None = None) -> tuple[Trend, Trend]:
    """Its median and its top. Noise is what does not recur; rare ions are too few to move a quantile far."""
    order = np.argsort(batch.mz)
    places, heights = np.log(batch.mz[order]) * 1e6, batch.intensity[order]
    reach: np.ndarray | float = 4 * np.median(clusters.sigma) if len(clusters.mz) else 0.0
    usual: np.ndarray | float = max(1, 0.05 * len(batch))
    if width:  # a profile's noise has apexes all along, so that any of them has company
        reach = 0.5 * width(batch.mz[order])
        usual = np.maximum(usual, 1.5 * scatter.within(places, places, 100 * reach) / 100)
    lonely = scatter.within(places, places, reach) <= usual
    if lonely.sum() < 40:
        return _NO_NOISE, _NO_NOISE
    median, top = (Trend.by_zones(batch.mz[order][lonely], heights[lonely], each, 1000) for each in _NOISE_QUANTILES)
    return median, top
