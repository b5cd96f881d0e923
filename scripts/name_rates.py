"""How many names are found and how many are false, on a tissue of 300 listed and 400 unlisted lipids."""

import argparse
import os
import re
import tempfile
import warnings
from pathlib import Path

import pandas as pd

import msifs
from tests.writers import annotated


def rates(folder, formulas, instrument, seed, listed=300, unlisted=400, **how):
    """Of the listed ions whose second peak is above the noise the share found, and of the names the share false."""
    species, database = annotated.drawn(formulas, listed, unlisted, seed)
    _, images = annotated.write(folder / "a.imzML", species, instrument, seed=seed, **how)
    pd.DataFrame({"name": database, "formula": database}).to_csv(folder / "db.csv", index=False)
    with msifs.open(folder / "a.imzML") as dataset:
        found = dataset.annotate(folder / "db.csv")
    named = {(name, adduct[3:-2] + "1") for name, adduct in zip(found["name"], found["adduct"], strict=True)}
    clear = {
        each for each, own in zip(species[:listed], images, strict=False) if (own[1:] > 0).mean(axis=(1, 2)).max() > 0.5
    }
    return len(named & clear) / len(clear), len(named - set(species)) / len(named)


def formulas_of(path):
    """Those of common elements, with 15 to 60 carbons."""
    found = pd.read_csv(path, sep="\t")["formula"].dropna().unique()
    return [each for each in found if re.fullmatch(r"C(1[5-9]|[2-5]\d)H\d+([NOPS]\d*)*", each)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("database", type=Path, help="LIPID MAPS, as METASPACE's TSV")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for instrument in annotated.INSTRUMENTS:
        for seed in range(arguments.seeds):
            with tempfile.TemporaryDirectory() as folder:
                os.environ["MSIFS_CACHE_DIR"] = folder
                found, false = rates(
                    Path(folder), formulas_of(arguments.database), instrument, seed, ppm=8 * (seed % 2)
                )
            print(f"{instrument}, {8 * (seed % 2)} ppm off: {found:.0%} found, {false:.0%} false", flush=True)


if __name__ == "__main__":
    main()
