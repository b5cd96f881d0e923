"""The built-in molecules, made from each class's formula and its range of chains."""

from collections import Counter
from collections.abc import Iterator
from functools import cache
from itertools import product

from msifs.documents.databases import Atoms, Molecule, atoms_of, by_formula

# What is left without the chains.
_PHOSPHOLIPIDS = {
    "PA": "C3H9O6P",
    "PC": "C8H20NO6P",
    "PE": "C5H14NO6P",
    "PG": "C6H15O8P",
    "PI": "C9H19O11P",
    "PS": "C6H14NO8P",
}
_GLYCEROL = "C3H8O3"
# That, the number of chains, and the range of their carbons together.
_ESTERS = {
    "FA": ("H2O", 1, 8, 30),
    "MG": (_GLYCEROL, 1, 12, 24),
    "DG": (_GLYCEROL, 2, 28, 44),
    "TG": (_GLYCEROL, 3, 42, 62),
    "CE": ("C27H46O", 1, 12, 24),
    "CAR": ("C7H15NO3", 1, 2, 24),
    "CL": ("C9H22O13P2", 4, 62, 82),
    "PIP": ("C9H20O14P2", 2, 32, 40),
    **{name: (core, 2, 28, 44) for name, core in _PHOSPHOLIPIDS.items()},
    **{f"L{name}": (core, 1, 12, 24) for name, core in _PHOSPHOLIPIDS.items()},
}
_WITH_ETHERS = "PA", "PC", "PE", "PS", "PI", "LPA", "LPC", "LPE"
# What each adds to a ceramide.
_SPHINGOLIPIDS = {
    "Cer": "",
    "CerP": "HPO3",
    "SM": "C5H12NO3P",
    "HexCer": "C6H10O5",
    "Hex2Cer": "C12H20O10",
    "SHexCer": "C6H10O8S",
    "GM3": "C23H37NO18",
}
# The formula, the most molecules in a cluster, and whether it is an acid, which loses water and forms salts.
_MATRICES = {
    "DHB": ("C7H6O4", 7, True),
    "CHCA": ("C10H7NO3", 5, True),
    "DAN": ("C10H10N2", 4, False),
    "9-AA": ("C13H10N2", 4, False),
}


@cache
def lipids() -> list[Molecule]:
    """Isomers with an even number of carbons come first, as they are the likelier."""
    return by_formula(iter(sorted(_lipids(), key=lambda each: int(each[0].split(":")[0][-1]) % 2)))


@cache
def matrices() -> list[Molecule]:
    return by_formula(_clusters(), is_matrix=True)


def _lipids() -> Iterator[tuple[str, Atoms]]:
    for name, (core, chains, least, most) in _ESTERS.items():
        for carbons in range(least, most + 1):
            for bonds in range(_most_double_bonds(carbons, chains) + 1):
                yield f"{name} {carbons}:{bonds}", _sum(core, C=carbons, H=2 * (carbons - bonds - chains), O=chains)
                if name in _WITH_ETHERS and carbons % 2 == 0:  # O-36:3 is the plasmalogen P-36:2 too
                    yield (
                        f"{name} O-{carbons}:{bonds}",
                        _sum(core, C=carbons, H=2 * (carbons - bonds - chains + 1), O=chains - 1),
                    )
    for (name, head), carbons, bonds, oxygens in product(_SPHINGOLIPIDS.items(), range(32, 45), range(4), (2, 3)):
        yield (
            f"{name} {carbons}:{bonds};O{oxygens}",
            _sum(head, C=carbons, H=2 * (carbons - bonds) + 1, N=1, O=oxygens + 1),
        )
    yield "ST 27:1;O", atoms_of("C27H46O")
    yield "ST 27:1;O;S", atoms_of("C27H46O4S")


def _most_double_bonds(carbons: int, chains: int) -> int:
    """As far as common fatty acids go: 18:4, 20:5 and 22:6. Odd chains have few."""
    each = carbons / chains
    most = 1 if each < 12 else min(6, each / 2 - 5) if each >= 18 else max(1, each - 14)
    return int(min(most * chains, 3 * chains if carbons % 2 else 18))


def _clusters() -> Iterator[tuple[str, Atoms]]:
    for name, (formula, most, is_acid) in _MATRICES.items():
        for count in range(1, most + 1):
            # DHB loses water from every molecule, and the amines lose hydrogen as they join.
            losses = range(count + 1 if name == "DHB" else 2 if is_acid else count)
            salts = [each for each in product(range(3), repeat=2) if sum(each) <= 2 * is_acid]
            for (sodium, potassium), lost in product(salts, losses):
                parts = (
                    ("-", lost, "H2O" if is_acid else "H2"),
                    ("-", sodium + potassium, "H"),
                    ("+", sodium, "Na"),
                    ("+", potassium, "K"),
                )
                words = "".join(f"{sign}{n if n > 1 else ''}{part}" for sign, n, part in parts if n)
                rest = {"H": -2 * lost - sodium - potassium, "O": -lost * is_acid, "Na": sodium, "K": potassium}
                yield f"{name} matrix {count if count > 1 else ''}M{words}", _sum(formula * count, **rest)


def _sum(formula: str, **more: int) -> Atoms:
    (atoms := Counter(atoms_of(formula))).update(more)
    return dict(+atoms)
