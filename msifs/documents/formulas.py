"""Sum formulas and adducts. molmass weighs them; it also reads "PC" or "H3N2", so what is a formula is decided here."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from msifs.base.errors import OptionError

_ELEMENT = r"(?:M[gno]|[A-LN-Z][a-z]?)"
_COUNT = r"(?:[1-9]\d{0,4})?"
_ATOMS = rf"(?:{_ELEMENT}|\[\d{{1,3}}{_ELEMENT}{_COUNT}\]|\(\d{{1,3}}{_ELEMENT}{_COUNT}\)){_COUNT}"
_FORMULA = rf"{_ELEMENT}{_COUNT}(?: {_ELEMENT}{_COUNT})+(?!\w)|(?:{_ATOMS}|\((?:{_ATOMS})++\){_COUNT})++"
_CHARGE = r"[1-9]\d?[+-]|[+-][1-9]\d?|\++|-+"
_SALTS = r"Li|Na|Mg|Al|Si|Cl|Ca|Ti|Fe|Cu|Zn|Br|Ag|Cs|Pt|Au"  # others spell names, such as PCr and Ru5P

# The parts of adducts: the name that is written back, the formula, the charge, and other spellings.
_PARTS = (
    *((name, name, 1, "") for name in ("H", "D", "Li", "Na", "K", "Rb", "Cs", "Ag", "NH4", "CH3")),
    *((name, name, 2, "") for name in ("Mg", "Ca", "Ba", "Zn")),
    *((name, name, -1, "") for name in ("F", "Cl", "Br", "I", "OH", "NO3", "HCO3", "HSO4", "H2PO4", "HCOO", "CF3COO")),
    *((name, name, 0, "") for name in ("H2O", "NH3", "HF", "HCl", "HI", "NaCl", "KCl", "KOH", "H3PO4", "SO3")),
    ("OAc", "CH3COO", -1, "AcO acetate"),
    ("HCOO", "HCOO", -1, "formate"),
    ("FA", "HCOOH", 0, ""),
    ("HAc", "CH3COOH", 0, "Ac AcOH HOAc"),
    ("TFA", "CF3COOH", 0, ""),
    ("ACN", "CH3CN", 0, "MeCN"),
    ("MeOH", "CH3OH", 0, ""),
    ("EtOH", "C2H5OH", 0, ""),
    ("IPA", "C3H7OH", 0, "IsoProp"),
    ("DMSO", "C2H6OS", 0, ""),
    ("DHB", "C7H6O4", 0, ""),
    ("CHCA", "C10H7NO3", 0, "HCCA"),
)
_SPELLED = {each.lower(): formula for name, formula, _, others in _PARTS for each in (name, *others.split())}
_NO_ADDUCT = "is not understood; write it like [M+H]+, [M-H]- or [2M+Na]+"
_ACIDS = "FA", "HAc", "TFA"


class Species(NamedTuple):
    mz: float
    formula: str
    adduct: str
    polarity: str


class Molecule(NamedTuple):
    formula: str  # in Hill's order
    mass: float  # monoisotopic
    average: float
    atoms: dict[str, int]
    paired: bool  # an even number of electrons, as a whole molecule has and an ion's formula has not


class Adduct(NamedTuple):
    name: str
    molecules: int
    parts: tuple[tuple[int, Molecule], ...]  # a loss has a negative count
    charge: int

    @property
    def polarity(self) -> str:
        return "positive" if self.charge > 0 else "negative"

    def mz(self, of: Molecule | float) -> float:
        """Of a molecule, or of a neutral mass."""
        from molmass import ELECTRON

        if isinstance(of, Molecule):
            left: Counter[str] = Counter()
            for count, part in ((self.molecules, of), *self.parts):
                left.update({atom: count * each for atom, each in part.atoms.items()})
            if min(left.values()) < 0 or not left.total():
                raise OptionError(f"{of.formula} has too few atoms for the loss in {self.name}")
            of = of.mass
        mass = self.molecules * of + sum(count * part.mass for count, part in self.parts)
        return (mass - self.charge * ELECTRON.mass) / abs(self.charge)


def species(text: str, adducts: Sequence[str] = ()) -> Species | None:
    """The ion that "C42H82NO8P [M+H]+" stands for, or None for what is no formula. Its own adduct wins."""
    if not (found := formula_and_adduct(text)):
        return None
    molecule, own = found
    if own is None:
        if len(given := distinct_adducts(adducts)) != 1:
            raise OptionError(
                f"the formula {text.strip()} needs one adduct to have an m/z; write it like "
                f"'{molecule.formula} {given[0].name if given else '[M+H]+'}'"
            )
        own = given[0]
    return Species(own.mz(molecule), molecule.formula, own.name, own.polarity)


def distinct_adducts(texts: Sequence[str]) -> list[Adduct]:
    return list({each.name: each for each in map(adduct, texts)}.values())


def formula_and_adduct(text: str, declared: bool = False) -> tuple[Molecule, Adduct | None] | None:
    """`declared` is for a column of formulas, where C60 or P7 is no name."""
    text = _plain(text)
    if found := re.fullmatch(rf"\[ ?([2-9]?)({_FORMULA})((?: ?[+-].*)?\][^\]]*)", text):
        formula, rest = found[2], f"[{found[1]}M{found[3]}"
    elif found := re.fullmatch(rf"({_FORMULA})(?:[ ,;_]+|(?=[\[(+.M-])|$)(.*)", text):
        formula, rest = found[1], found[2]
    else:
        return None
    formula = formula.replace(" ", "")
    if not (molecule := _molecule(formula, declared)):
        return None
    if re.fullmatch(r"\.?([1-9][+-]|\++|-+)\.?", rest):  # the formula is the ion's
        if re.search(r"\d[2-4][+-]$" if _organic(formula) else r"\d[+-]$", text):
            raise OptionError(f"the last digit of {text} may be a count or the charge; write it like [SO4]2-")
        rest = f"[M]{rest}"
    return molecule, adduct(rest) if rest else None


@lru_cache(1024)
def adduct(text: str) -> Adduct:
    plain = re.sub(r"[ ^]|\.(?=[\])+-]|$)|(?<=[\])])\.|\*$", "", _plain(text))
    plain = re.sub(r"^\[(\d*M)([+-])\]$", r"[\1]\2", plain)
    try:
        if found := re.fullmatch(rf"[\[(](\d*[Mm].*)[\])]({_CHARGE})?", plain):
            return _adduct(found[1], found[2] or "", bracketed=True)
        if found := re.fullmatch(r"(.*\D)([1-9][+-])", plain):  # M+NH4+ ends in a count, M+2H2+ in a charge
            try:
                return _adduct(plain[:-1], plain[-1])
            except ValueError:
                return _adduct(found[1], found[2])
        found = re.fullmatch(r"(.+?)(\++|-+)?", plain)  # M+2 is an isotopologue, not a charge
        return _adduct(found[1], found[2] or "") if found else _adduct("?", "")
    except ValueError as error:
        raise OptionError(f"the adduct {text.strip()!r} {error}") from None


def _adduct(body: str, sign: str, bracketed: bool = False) -> Adduct:
    found = re.fullmatch(r"(?:([1-9]\d?)?[Mm](?![gno]|e[OC]))?([\w\[\]()+-]*)", body)
    terms = re.split(r"(?=[+-])", found[2]) if found else ["?"]
    counts: Counter[tuple[str, int | None]] = Counter()
    parts = {}
    for term in filter(None, terms):
        if not (written := re.fullmatch(r"([+-]?)([1-9]\d?)?([A-Za-z\[(].*)", term)):
            raise ValueError(_NO_ADDUCT)
        name, part, charge = _part(written[3])
        if not (written[1] or charge):
            raise ValueError(_NO_ADDUCT)
        if (count := int(written[2] or 1)) > 9 and charge and name != "H":
            raise ValueError(f"has {count} times {name}; an isotope is written like [37Cl]")
        parts[name] = part
        counts[name, charge] += -count if written[1] == "-" else count
    # One spelling for one adduct: gains before losses, and whole molecules before what carries the charge.
    ordered = sorted((n < 0, bool(charge), name, n) for (name, charge), n in counts.items() if n)
    molecules = int(found and found[1] or 1)
    stem = f"{molecules if molecules > 1 else ''}M"
    stem += "".join(f"{'-' if lost else '+'}{abs(n) if abs(n) > 1 else ''}{name}" for lost, _, name, n in ordered)
    known = all(charge is not None for _, charge in counts)
    own = sum(n * (charge or 0) for (_, charge), n in counts.items()) if known else 0
    charge = int(re.sub(r"\D", "", sign) or len(sign)) * (-1 if "-" in sign else 1) if sign else own
    if not charge or (not bracketed and charge != own and ordered):
        raise ValueError(f"has no clear charge; write it with brackets, like [{stem}]+ or [{stem}]-")
    if charge < 0 and not own and known and any(counts[acid, 0] > 0 for acid in _ACIDS):
        raise ValueError("may mean the acid or its anion; write it like [M+HCOO]-, [M+OAc]- or [M+FA-H]-")
    # The molecule may bring a charge of its own, as in [M+H]2+, or lose a hydride, as in [M-H]+.
    only_losses = all(lost for lost, *_ in ordered)
    if own and charge / own < 1 and not (only_losses and abs(charge) == 1):
        raise ValueError(f"would have the charge {own:+d}; for an unusual ion, give its own formula, like [C5H14NO]+")
    name = f"[{stem}]{abs(charge) if abs(charge) > 1 else ''}{'+' if charge > 0 else '-'}"
    return Adduct(name, molecules, tuple((n, parts[name]) for *_, name, n in ordered), charge)


def _part(text: str) -> tuple[str, Molecule, int | None]:
    """Its name, its atoms, and its charge where chemistry tells it."""
    part = None
    if text.lower() in _SPELLED:
        part = _weighed(_SPELLED[text.lower()])
    elif re.fullmatch(rf"{_ATOMS}|[CHNO]+|H[234]N", text):
        part = _weighed(text)
    elif re.fullmatch(_FORMULA, text):
        part = _molecule(text, False)
    if part is None:
        raise ValueError(f"is not understood: {text!r} is no formula and no known abbreviation")
    unlabelled = _weighed(re.sub(r"\[\d+|\]", "", part.formula))
    for exact, like in ((True, part), (False, unlabelled)):
        for name, formula, charge, _ in _PARTS:
            if _weighed(formula) == like:
                return name if exact else part.formula, part, charge
    whole = part.paired and sum(part.atoms.values()) > 1 and {"C", "H", "N", "O"} & set(part.atoms)
    return part.formula, part, 0 if whole and part.formula not in ("O4S", "CO3", "HO4P") else None


def _organic(formula: str) -> bool:
    """Carbon with counted hydrogen. C16OH and CD44 are names."""
    counted = r"(H|D|F|Cl|Br|I)\]?\d" if re.search(r"C\]?\d", formula) else r"(H|F|Cl|Br)\d"
    return bool(re.search(r"C(?![a-z])", formula) and re.search(counted, formula))


def _molecule(formula: str, declared: bool) -> Molecule | None:
    if re.search(r"H\d", formula) and re.search(r"N\d", formula) and not re.search(r"[CO](?![a-z])", formula):
        return None  # a glycan's hexoses and hexosamines
    if re.search(r"\d13C(?![a-z])", formula):
        return None  # a label whose raised digits were lost, as in C513CH12O6
    inorganic = re.search(rf"{_SALTS}|O[2-9](?!\d)|^(H2O|D2O|NH[34]|HCOOH?)$", formula)
    cluster = declared and re.fullmatch(r"[A-Z]\d+|[A-Z][a-z]\d*", formula)
    return _weighed(formula) if _organic(formula) or inorganic or cluster else None


@lru_cache(1024)
def _weighed(formula: str) -> Molecule | None:
    from molmass import ELEMENTS, Formula, FormulaError

    formula = re.sub(r"D(?![a-z])", "[2H]", formula)
    try:
        read = Formula(formula, parse_groups=False, parse_oligos=False, parse_fractions=False, parse_arithmetic=False)
        atoms = {symbol: each.count for symbol, each in read.composition().items()}
    except FormulaError:
        return None
    if read.formula != formula:  # the same bits, however it is written
        return _weighed(read.formula)
    elements = [(ELEMENTS[atom.lstrip("0123456789")], count) for atom, count in atoms.items()]
    # Ac, Ar and Pr are acetyl, aryl and propyl, and no tissue holds an element beyond bismuth but uranium.
    if any(each.symbol in ("Ar", "Pr") or (each.number > 83 and each.symbol != "U") for each, _ in elements):
        return None
    if atoms.get("H", 0) > 4 * (sum(atoms.values()) - atoms.get("H", 0)) + 2:  # no such molecule, as in C6H1315NO2
        return None
    electrons = sum(each.number * count for each, count in elements)
    return Molecule(read.formula, read.monoisotopic_mass, read.mass, atoms, electrons % 2 == 0)


def _plain(text: str) -> str:
    """Without the typography of papers. A raised number before an element is an isotope, not a count."""
    text = re.sub(r"(?<![\[(⁰¹²³⁴-⁹])([⁰¹²³⁴-⁹]+)([A-Z][a-z]?)", r"[\1\2]", text)
    text = unicodedata.normalize("NFKC", re.sub("[•·∙⋅˙●]", ".", text))
    return " ".join(re.sub("[‐-―−]", "-", text).split())
