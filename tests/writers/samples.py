"""One small dataset of every format, each with what it holds: {(x, y): (m/z, intensity)}, x and y from 0."""

import numpy as np
import pandas as pd
from PIL import Image

from tests.writers import bruker, imzml, other_formats, timstof

PLACES = [(x, y) for y in range(3) for x in range(5)][1:-1]


def _centroids():
    spectra = imzml.random_spectra(low=260, high=1190)
    return spectra, {(each.x - 3, each.y - 7): (each.mz, each.intensity) for each in spectra}


def _profiles(mz):
    rng = np.random.default_rng(1)
    return {place: (mz, rng.integers(0, 1000, len(mz)).astype(float)) for place in PLACES}


def processed(folder, **how):
    spectra, truth = _centroids()
    return imzml.write(folder / "run.imzML", spectra[::-1], **how), truth


def compressed(folder):
    return processed(folder, compressed=("mz", "intensity"))


def continuous(folder):
    truth = _profiles(np.linspace(300, 400, 201))
    spectra = [imzml.Spectrum(x + 1, y + 1, *spectrum) for (x, y), spectrum in truth.items()]
    return imzml.write(folder / "run.imzML", spectra, shared=True, content=imzml.PROFILE), truth


def tsf(folder, **metadata):
    _, truth = _centroids()
    with timstof.Run(folder / "run.d", "tsf", **metadata) as run:
        for (x, y), (mz, intensity) in truth.items():
            run.add_tsf(x + 100, y + 200, timstof.mz_to_index(mz), intensity)
    return run.folder, truth


def events(seed):
    """Sorted scans, indices and intensities, in which indices recur across scans."""
    rng = np.random.default_rng(seed)
    pool = rng.choice(np.arange(2000, 240_000), 30, replace=False)
    key = np.unique(rng.integers(timstof.SCANS, size=120) * timstof.SAMPLES + rng.choice(pool, 120))
    return *np.divmod(key, timstof.SAMPLES), rng.integers(1, 500, len(key))


def summed(index, intensity):
    totals = {}
    for at, value in sorted(zip(index.tolist(), intensity.tolist(), strict=True)):
        totals[at] = totals.get(at, 0) + value
    return timstof.index_to_mz(list(totals)), np.array(list(totals.values()), float)


def tdf(folder, **metadata):
    truth = {}
    with timstof.Run(folder / "run.d", "tdf", **metadata) as run:
        for seed, (x, y) in enumerate(PLACES):
            run.add_tdf(x + 100, y + 200, *events(seed))
            truth[x, y] = summed(*events(seed)[1:])
    return run.folder, truth


def tdf_type_1(folder):
    return tdf(folder, TimsCompressionType=1)


def rapiflex(folder, **how):
    truth = _profiles(np.linspace(100.5, 600, 150))
    spots = [(x + 50, y + 70, 0, values) for (x, y), (_, values) in sorted(truth.items())]
    return bruker.rapiflex(folder, spots, **how), truth


def flex(folder):
    truth = {}
    for (x, y), (_, intensity) in _profiles(np.arange(300)).items():
        bruker.flex(folder / "run", f"R00X{x + 10:03}Y{y + 20:03}", intensity, ML2=bruker.ML2 + x / 3)
        truth[x, y] = bruker.flex_mz(300, bruker.ML2 + x / 3), intensity
    return folder / "run", truth


def solarix(folder):
    spectra, truth = _centroids()
    return bruker.solarix(folder / "run.d", spectra), truth


def lines(folder):
    _, truth = _centroids()
    for row in range(3):
        scans = [(0.5 * x, *spectrum) for (x, y), spectrum in truth.items() if y == row]
        other_formats.mzml(folder / f"run/line{row + 9}.mzML", scans, is_zipped=row > 0, is_indexed=row == 1)
    return folder / "run", truth


def _cube(mz):
    cube = np.random.default_rng(2).integers(1, 1000, (3, 5, len(mz))).astype(float)
    return cube, {(x, y): (mz, cube[y, x]) for y, x in np.ndindex(3, 5)}


def analyze(folder):
    cube, truth = _cube(mz := np.arange(300, 400, 0.5))
    return other_formats.analyze(folder / "run.hdr", cube, mz), truth


def waters(folder):
    cube, truth = _cube(np.array([184.25]))
    return other_formats.waters(folder / "run.raw", cube, [(703.5, 184.25)]), truth


def table(folder, suffix=".csv"):
    truth = _profiles(mz := np.sort(np.random.default_rng(3).uniform(300, 900, 40)))
    frame = pd.DataFrame([[*place, *values] for place, (_, values) in truth.items()], columns=["x", "y", *map(str, mz)])
    folder.mkdir(parents=True, exist_ok=True)
    if suffix == ".h5ad":
        import anndata

        anndata.AnnData(frame.iloc[:, 2:].rename(index=str), frame[["x", "y"]].rename(index=str)).write_h5ad(
            folder / "run.h5ad"
        )
    else:
        getattr(frame, f"to_{suffix[1:]}")(folder / f"run{suffix}", index=False)
    return folder / f"run{suffix}", truth


def parquet(folder):
    return table(folder, ".parquet")


def h5ad(folder):
    return table(folder, ".h5ad")


def hdi_text(folder):
    cube, truth = _cube(np.array([184.25]))
    rows = [f"{5 * y + x + 1}\t{19.2925 + x / 20:.4f}\t{y / 20 - 6.5:.4f}\t{cube[y, x, 0]}\t1\t1\n" for x, y in truth]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "run.txt").write_text("\n5\t\t\t0\t\n\t\t\t1\t\n\t\t\t703.5\t\n\t\t\t184.25\t\n" + "".join(rows))
    return folder / "run.txt", truth


AREAS = {"Großhirn links": (100, 200, 106, 204), "2": (110, 201, 113, 208)}
MARKS = [(101, 201), (105, 203), (112, 207)]


def slide(folder, photo="slide.png", size=(220, 160), areas=AREAS):
    """A TSF run of two regions. The photo has a white mark at each spot that has m/z 500."""
    with timstof.Run(folder / "run.d", "tsf") as run:
        for region, (left, top, right, bottom) in enumerate(AREAS.values()):
            for y in range(top, bottom + 1):
                for x in range(left, right + 1):
                    mz = np.array([400.0, 500.0] if (x, y) in MARKS else [400.0])
                    run.add_tsf(x, y, timstof.mz_to_index(mz), np.full(len(mz), x + 1000 * region), region=region)
    sequence = bruker.Sequence()
    sequence.write(folder / "run.mis", areas, photo)
    picture = Image.new("RGB", size, (120, 40, 90))
    for mark in MARKS:
        x, y = sequence.to_photo(*mark).round().astype(int).tolist()
        picture.paste((255, 255, 255), (x - 3, y - 3, x + 3, y + 3))
    picture.save(folder / photo)
    return run.folder


ALL = [processed, compressed, continuous, tsf, tdf, tdf_type_1, rapiflex, flex, solarix]
NAMED = [table, parquet, h5ad, hdi_text]  # these are datasets only when they are named themselves
OTHERS = [lines, analyze, waters, *NAMED]
