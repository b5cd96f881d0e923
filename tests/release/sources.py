"""Seeded inputs. A change here, or to what tests/writers puts in a file, needs a new recording.

Those with digests use only + - * / and sqrt, which give the same bits on every processor.
"""

import numpy as np

from tests.writers import bruker, imzml, ions, samples, timstof

PLACES = samples.PLACES
MANY_PLACES = [(x, y) for y in range(15) for x in range(20)][1:-1]
MANY_POINTS = 4100  # in each of those, which makes several blocks of 400,000


def _uneven(rng, count):
    """Fractions of very different sizes, so that the order of a sum shows in its last bits."""
    return rng.random(count) * rng.choice([0.01, 1.0, 300.0, 1e5], count)


def _centroids(seed, places=PLACES, points=400):
    rng = np.random.default_rng(seed)
    return [
        imzml.Spectrum(x + 3, y + 7, np.sort(260 + 930 * rng.random(points)), _uneven(rng, points)) for x, y in places
    ]


def _with_mobility(spectra):
    """Ordered by mobility, with m/z values that recur, as converters write them."""
    rng = np.random.default_rng(2)
    for each in spectra:
        each.mz = rng.choice(each.mz[::3], len(each.mz))
        each.mobility = np.sort(0.6 + rng.random(len(each.mz)))[::-1]
    return spectra


def _imzml(folder, spectra, intensity="<f4", mz="<f8", **how):
    return imzml.write(folder / "run.imzML", spectra, types={"mz": mz, "intensity": intensity}, **how)


def processed(folder):
    return _imzml(folder, _centroids(1)[::-1], mz="<f4")


def processed_float64(folder):
    return _imzml(folder, _centroids(2), "<f8")


def processed_large(folder):
    return _imzml(folder, _centroids(3, MANY_PLACES, MANY_POINTS), "<f8")


def compressed(folder):
    return _imzml(folder, _centroids(4), compressed=("mz", "intensity"))


def unsorted(folder):
    rng, spectra = np.random.default_rng(5), _centroids(5)
    for each in spectra:
        each.mz = rng.choice(each.mz[::4], len(each.mz))
        each.mz[[3, 50, 90, 120]] = np.nan, 0, -5, np.inf
        each.intensity[[7, 60, 200]] = np.nan, np.inf, -40.25
    spectra[4].mz = spectra[4].intensity = np.empty(0)
    return _imzml(folder, spectra, "<f8")


def repeated_pixels(folder):
    first, second = _centroids(6), _centroids(7, PLACES[::2])
    for one, other in zip(first[::2], second, strict=True):
        other.mz[::2] = one.mz[::2]
    return _imzml(folder, first + second + _centroids(8, PLACES[::4]), "<f8")


def mobility(folder):
    return _imzml(folder, _with_mobility(_centroids(9, points=900)), "<f8")


def mobility_large(folder):
    return _imzml(folder, _with_mobility(_centroids(10, MANY_PLACES, MANY_POINTS)), "<f8")


def continuous(folder):
    rng, mz = np.random.default_rng(11), 260 + 0.75 * np.arange(1200)
    spectra = [imzml.Spectrum(x + 1, y + 1, mz, _uneven(rng, len(mz))) for x, y in PLACES]
    return _imzml(folder, spectra, shared=True, content=imzml.PROFILE)


def profiles(folder):
    """Each on its own axis, with gaps. The step is even, as the width beside a gap would else need a power."""
    rng, spectra = np.random.default_rng(12), []
    for x, y in PLACES:
        mz = (260 + rng.random() + 0.5 * np.arange(1800))[np.repeat(rng.random(90) < 0.8, 20)]
        spectra.append(imzml.Spectrum(x + 1, y + 1, mz, _uneven(rng, len(mz))))
    return _imzml(folder, spectra, "<f8", content=imzml.PROFILE)


def _tsf(folder, profile=False):
    rng = np.random.default_rng(13)
    with timstof.Run(folder / "run.d", "tsf", HasProfileSpectra=int(profile)) as run:
        for each in _centroids(13, PLACES[:5] if profile else PLACES):
            trace = rng.integers(1, 900, timstof.SAMPLES) * (rng.random(timstof.SAMPLES) < 0.05) if profile else None
            run.add_tsf(each.x, each.y, timstof.mz_to_index(each.mz), each.intensity, trace)
    return run


def _warming(run):
    timstof.sql(run.database, "UPDATE Frames SET T1 = T1 + 0.37 * Id")
    return run.folder


def _recalibrated(run):
    timstof.write_recalibration(run.folder, {1: {n + 1: timstof.C0 + n / 8 for n in range(len(run.frames))}})
    return run.folder


def tsf(folder):
    return _tsf(folder).folder


def tsf_recalibrated(folder):
    return _recalibrated(_tsf(folder))


def tsf_profile(folder):
    return _tsf(folder, profile=True).folder


def tsf_profile_warming(folder):
    return _warming(_tsf(folder, profile=True))


def _events(rng, count):
    """Indices recur across scans."""
    pool = rng.integers(2000, 240_000, count // 3)
    key = np.unique(rng.integers(timstof.SCANS, size=count) * timstof.SAMPLES + rng.choice(pool, count))
    return *np.divmod(key, timstof.SAMPLES), rng.integers(1, 3000, len(key))


def _tdf(folder, places=PLACES, count=900, compression=2, **frame):
    rng = np.random.default_rng(14)
    with timstof.Run(folder / "run.d", "tdf", TimsCompressionType=compression) as run:
        for x, y in places:
            run.add_tdf(x + 100, y + 200, *_events(rng, count), **frame)
    return run


def tdf(folder):
    return _tdf(folder).folder


def tdf_type_1(folder):
    return _tdf(folder, compression=1).folder


def tdf_accumulation(folder):
    run = _tdf(folder, accumulation=73.0)
    # The stated total is that of the scaled intensities.
    timstof.sql(run.database, "UPDATE Frames SET SummedIntensities = CAST(SummedIntensities * 100 / 73.0 AS INTEGER)")
    return run.folder


def tdf_warming(folder):
    return _warming(_tdf(folder))


def tdf_recalibrated(folder):
    return _recalibrated(_tdf(folder))


def tdf_large(folder):
    return _warming(_tdf(folder, MANY_PLACES, MANY_POINTS))


def tdf_msms(folder):
    rng = np.random.default_rng(15)
    with timstof.Run(folder / "run.d", "tdf") as run:
        for x, y in PLACES:
            run.add_tdf(x, y, *_events(rng, 900))
            run.add_tdf(x, y, *_events(rng, 900), windows=[(2, 25, 500.0, 2.0), (30, 58, 700.0, 3.0)])
    return run.folder


def rapiflex(folder):
    rng = np.random.default_rng(16)
    return bruker.rapiflex(folder, [(x + 50, y + 70, 0, _uneven(rng, 1000)) for x, y in sorted(PLACES)])


def flex(folder):
    """Its calibration differs along x."""
    rng = np.random.default_rng(17)
    for x, y in PLACES:
        bruker.flex(folder / "run", f"R00X{x + 10:03}Y{y + 20:03}", rng.integers(0, 1000, 3000), ML2=bruker.ML2 + x / 3)
    return folder / "run"


def solarix(folder):
    return bruker.solarix(folder / "run.d", _centroids(18))


# What follows has whole intensities, whose sums are exact in any order.


def _counted(seed, places=PLACES, **more):
    rng = np.random.default_rng(seed)
    mzs = [np.sort(260 + 930 * rng.random(200)) for _ in places]
    return [
        imzml.Spectrum(x + 3, y + 7, mz, rng.integers(1, 5000, len(mz)).astype(float), **more)
        for (x, y), mz in zip(places, mzs, strict=True)
    ]


def counted(folder):
    return _imzml(folder, _counted(20))


def small_tdf(folder):
    return _tdf(folder, count=120).folder


def planes(folder):
    return _imzml(folder, _counted(21, z=1) + _counted(22, PLACES[2:], z=2))


def repeated(folder):
    return _imzml(folder, _counted(23) + _counted(24, PLACES[::2]))


def damaged(folder):
    spectra = _counted(25)
    spectra[5].places = {"intensity": (10**9, 200, 800)}
    return _imzml(folder, spectra)


def _two_kinds(folder, first, second):
    return _imzml(folder, _counted(26, terms=first) + _counted(27, terms=second))


def _isolated(tag, mz):
    return f"<{tag}><isolationWindow>{imzml.cv('MS:1000827', '', mz)}</isolationWindow></{tag}>"


def polarities(folder):
    return _two_kinds(folder, ions.POLARITY["positive"], ions.POLARITY["negative"])


def precursors(folder):
    return _two_kinds(folder, *(imzml.cv("MS:1000511", "", 2) + _isolated("precursor", mz) for mz in (760.6, 734.6)))


def products(folder):
    terms = imzml.cv("MS:1000511", "", 2) + _isolated("precursor", 760.6)
    return _two_kinds(folder, *(terms + _isolated("product", mz) for mz in (384.1, 504.1)))


def scan_ranges(folder):
    ends = [imzml.cv("MS:1000501", "", low) + imzml.cv("MS:1000500", "", 1200) for low in (200, 250)]
    return _two_kinds(folder, *(f"<scanWindow>{each}</scanWindow>" for each in ends))


def regions(folder):
    """A TSF run of two regions, which are named in its .mis file."""
    places = [(x + 100, y + 200) for x, y in PLACES] + [(x + 108, y + 201) for x, y in PLACES]
    with timstof.Run(folder / "run.d", "tsf") as run:
        for (x, y), each in zip(places, _counted(28, places), strict=True):
            run.add_tsf(x, y, timstof.mz_to_index(each.mz), each.intensity, region=int(x >= 108))
    bruker.Sequence().write(folder / "run.mis", {"left": (100, 200, 104, 202), "right": (108, 201, 112, 203)})
    return run.folder


def study(folder):
    """Two formats, and both polarities."""
    imzml.write(folder / "a.imzML", _counted(29, terms=ions.POLARITY["positive"]))
    imzml.write(folder / "deeper/b.imzML", _counted(30, PLACES[3:], terms=ions.POLARITY["negative"]))
    ions.tsf(folder / "c.d", _counted(31))
    return folder


def clear_ions(folder):
    """For automatic choices, which are not pinned to the bit: strong ions, of which one is weak and one rare."""
    heights = ions.HEIGHTS * np.random.default_rng(32).uniform(1, 1.2, (len(ions.PLACES), len(ions.SPECIES)))
    heights[:, 0] /= 10
    heights[np.arange(len(heights)) % 4 > 0, 1] = 0
    return _imzml(folder, ions.centroids(heights=heights, jitter=2, noise=40))


def drifting_ions(folder):
    """Strong ions that read 4 ppm high, with 20 ppm from the first row to the last."""
    return _imzml(folder, ions.centroids(jitter=0.2, shift=4 + ions.ramp(20), noise=40))
