"""A synthetic brain section in negative mode, for the demo. The m/z values are those of real lipids."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from msifs.names import built_in
from msifs.names.patterns import Resolution, pattern

WIDTH, HEIGHT, PITCH_UM = 120, 84, 50.0
STRUCTURES = ("cortex", "white matter", "hippocampus", "thalamus", "ventricle")
# Name, m/z, and the level in each structure.
LIPIDS = (
    ("FA 18:1", 281.2486, (500, 900, 450, 600, 60)),
    ("FA 20:4", 303.2330, (700, 250, 1100, 450, 60)),
    ("FA 22:6", 327.2330, (900, 200, 700, 550, 40)),
    ("PA 36:1", 701.5127, (200, 1200, 200, 500, 20)),
    ("PE P-36:2", 726.5443, (150, 1700, 150, 650, 20)),
    ("PE 38:4", 766.5392, (900, 400, 1700, 700, 60)),
    ("PS 36:1", 788.5447, (300, 1900, 300, 900, 30)),
    ("PE 40:6", 790.5392, (2100, 500, 1500, 1100, 50)),
    ("PS 40:6", 834.5291, (3000, 450, 1700, 1000, 50)),
    ("PI 36:4", 857.5186, (350, 100, 400, 250, 1900)),
    ("PI 38:4", 885.5499, (1900, 700, 4200, 1400, 200)),
    ("ST 42:2", 888.6240, (200, 4500, 200, 1300, 30)),
    ("ST 42:1;O", 906.6346, (150, 1300, 150, 2300, 20)),
)
IN_THE_LESION = {"FA 20:4": 4, "PS 40:6": 0.3, "PI 38:4": 0.5}  # factors
_MATRIX = 385.1459, 577.2146  # clusters of 9-aminoacridine
_LISTED_AS = {"PE P-36:2": "PE O-36:3", "ST 42:2": "SHexCer 42:2;O2", "ST 42:1;O": "SHexCer 42:1;O3"}


def structures() -> np.ndarray:
    """Each pixel's place in `STRUCTURES`, or -1 outside the section."""
    y, x = np.meshgrid(np.linspace(-1, 1, HEIGHT), np.linspace(-1, 1, WIDTH), indexing="ij")
    wobble = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((2, HEIGHT, WIDTH)), (0, 7, 7))
    x, y = np.abs(x + 0.4 * wobble[0]), y + 0.4 * wobble[1]

    def oval(cx: float, cy: float, rx: float, ry: float) -> np.ndarray:
        return np.hypot((x - cx) / rx, (y - cy) / ry)

    found = np.full((HEIGHT, WIDTH), -1)
    found[(oval(0.3, -0.03, 0.66, 0.9) < 1) | (oval(0, 0.42, 0.45, 0.52) < 1)] = 0
    found[(np.abs(oval(0.24, 0.02, 0.55, 0.66) - 1) < 0.075) & (y < 0.35)] = 1
    found[oval(0.13, 0.28, 0.3, 0.36) < 1] = 3
    found[(np.abs(oval(0.3, -0.27, 0.22, 0.17) - 0.85) < 0.3) & ((x > 0.2) | (y < -0.27))] = 2
    found[(oval(0.6, 0.02, 0.055, 0.19) < 1) | (oval(0, 0.62, 0.03, 0.2) < 1) | (oval(0, -0.1, 0.05, 0.07) < 1)] = 4
    return found


def lesion() -> np.ndarray:
    y, x = np.indices((HEIGHT, WIDTH))
    return np.hypot((x - 88) / 13, (y - 17) / 9) < 1


def planted(injured: bool = False) -> dict[float, np.ndarray]:
    """The image of each peak: the lipids, and their isotopes as a resolving power of 120,000 shows them."""
    place, rng, images = structures(), np.random.default_rng(1 + 10 * injured), dict[float, np.ndarray]()
    for name, mz, levels in LIPIDS:
        change = np.where(lesion() & injured, IN_THE_LESION.get(name, 1), 1)
        smooth = ndimage.gaussian_filter(np.array([*levels, levels[0]], float)[place] * change, 0.7)
        image = smooth * rng.lognormal(0, 0.12, place.shape) * (place >= 0)
        (atoms,) = (each.atoms for each in built_in.lipids() if _LISTED_AS.get(name, name) in each.names)
        masses, heights = pattern(atoms | {"H": atoms["H"] - 1}, -1, Resolution(120_000, 0.5))
        images |= {
            mz + shift: (image * height).round()
            for shift, height in zip((masses - masses[0]).tolist(), heights, strict=True)
            if height > 0.02
        }
    return images


def write(path: Path, injured: bool = False, animal: int = 0) -> None:
    """As processed imzML, with 1.5 ppm of jitter and noise peaks. An injured one was calibrated 2 ppm higher.

    Further animals differ a little in each lipid, and were measured coarsely, with the matrix around them.
    """
    from pyimzml.ImzMLWriter import ImzMLWriter

    images, rng = planted(injured), np.random.default_rng(2 + 10 * injured + 100 * animal)
    masses, levels = np.array(list(images)) * (1 + 2e-6 * injured), np.array(list(images.values()))
    measured, step = structures() >= 0, 3 if animal else 1
    if animal:
        amounts = rng.lognormal(0, 0.025, len(LIPIDS))[
            np.cumsum(np.isin(list(images), [mz for _, mz, _ in LIPIDS])) - 1
        ]
        levels = np.concatenate([(levels * amounts[:, None, None]).round(), [~measured * 9000.0] * len(_MATRIX)])
        masses, measured = np.r_[masses, _MATRIX] * (1 + 1e-6 * rng.uniform(-4, 4)), np.ones_like(measured)
    with ImzMLWriter(str(path), mode="processed", spec_type="centroid", polarity="negative") as writer:
        for y, x in (np.argwhere(measured[::step, ::step]) * step).tolist():
            mz = np.r_[masses * (1 + 1.5e-6 * rng.standard_normal(len(masses))), rng.uniform(250, 1000, 40)]
            intensity = np.r_[levels[:, y, x], np.ceil(rng.exponential(12, 40))]
            order = [at for at in np.argsort(mz) if intensity[at]]
            writer.addSpectrum(mz[order], intensity[order], (x // step + 1, y // step + 1))
    # pyimzML cannot write a pixel size.
    term = '<cvParam cvRef="IMS" accession="IMS:10000{}" name="pixel size {}" value="{}" unitAccession="UO:0000017"/>\n'
    sizes = term.format(46, "(x)", step * PITCH_UM) + term.format(47, "y", step * PITCH_UM)
    path.write_bytes(path.read_bytes().replace(b"</scanSettings>", f"{sizes}</scanSettings>".encode(), 1))


def write_study(folder: Path) -> None:
    """Three healthy animals and three injured ones, and beside their folder a sheet and a list of the lipids."""
    folder.mkdir(exist_ok=True)
    rows = ["dataset,group,animal"]
    for group in ("healthy", "injured"):
        for animal in range(3):
            write(folder / f"{(name := group + f'-{animal + 1}' * bool(animal))}.imzML", group == "injured", animal)
            rows.append(f"{name},{group},mouse {len(rows)}")
    (folder.parent / "samples.csv").write_text("\n".join([*rows, ""]))
    write_list(folder.parent / "lipids.csv")


def write_list(path: Path) -> None:
    rows = "".join(f"{mz},{name}\n" for name, mz, _ in LIPIDS)
    path.write_text(f"mz,name\n{rows}")
