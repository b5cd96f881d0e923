import random
import subprocess
import sys

import pytest
from molmass import Formula

import msifs
from msifs.documents.formulas import adduct, species

PC = "C42H82NO8P"
SPELLINGS = {
    "[M+H]+": "+H|H|H+|M+H|MH+|M+H+|[M+H]|(M+H)+|[ M + H ] +|[M+H]⁺|[M+H]1+|[M+H]+1|[m+h]+|［M＋H］＋",
    "[M-H]-": "-H|M-H|M-H-|[M−H]−|[M–H]⁻|[M - H]-",
    "[M+Na]+": "+Na|Na|Na+|M+Na|MNa+|[M+NA]+",
    "[M+NH4]+": "+NH4|NH4+|M+NH4+|[M+NH₄]⁺|[M+H4N]+",
    "[M+Cl]-": "+Cl|Cl-|M+Cl",
    "[M+2H]2+": "[M+2H]++|M+2H|M+2H2+|M+2H++|[M+2H]+2|[M+2H]²⁺|[M+H+H]2+|[M+2H] 2+",
    "[M-2H]2-": "M-2H|[M-2H]--",
    "[M+Mg]2+": "+Mg|Mg2+|M+Mg",
    "[2M+Na]+": "2M+Na",
    "[M+H-H2O]+": "[M-H2O+H]+|-H2O+H|M+H-H2O",
    "[M+2Na-H]+": "M-H+2Na",
    "[M]+": "[M.]+|[M+•]|M+|M+.|M•+|[M]+•|[M]·+|[M]+*",
    "[M]-": "M-|[M]-.",
    "[M+OAc]-": "M+CH3COO|+C2H3O2|[M+AcO]-",
    "[M+HCOO]-": "M+CHO2|[M+COOH]-|M+formate",
    "[M+FA-H]-": "M+HCOOH-H|M-H+FA",
    "[M+ACN+H]+": "M+H+CH3CN",
    "[M+MeOH+H]+": "M+CH3OH+H",
    "[M-CH3]-": "M-CH3",
    "[M+[37Cl]]-": "+[37Cl]",
}


@pytest.mark.parametrize(
    ("text", "mz"),
    [  # as LIPID MAPS, SwissLipids and tables of calibrants give them
        (f"{PC} [M+H]+", 760.58508),
        (f"{PC} [M+K]+", 798.54096),
        ("C47H83O13P [M-H]-", 885.54985),
        ("C18H28O2 [M.]+", 276.20838),
        ("C18H28O2 [M+OAc]-", 335.22278),
        ("C18H28O2 [M+Cl]-", 311.17833),
        ("C8H10N4O2+H", 195.08765),
        ("C66H95N19O26 [M+2H]2+", 785.84206),
        ("C10H7NO3 [2M+H]+", 379.09246),
        ("C7H6O4 [M+H-H2O]+", 137.02332),
        ("C5H14NO+", 104.10699),
    ],
)
def test_published_masses(text, mz):
    assert species(text).mz == pytest.approx(mz, abs=2e-5)


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_of_an_adduct(name):
    for text in [name, *SPELLINGS[name].split("|")]:
        assert adduct(text).name == name, text
        assert species(f"{PC} {text}") == species(PC, [text]) == species(PC + name), text
    assert species(PC, [name]).polarity == ("positive" if name[-1] == "+" else "negative")


@pytest.mark.parametrize(
    "text", [f"{PC}+H", f"{PC}+H+", f"[{PC} + H]+", f"{PC}, M+H", "C42 H82 N O8 P [M+H]+", "C₄₂H₈₂NO₈P [M+H]⁺"]
)
def test_spellings_of_an_ion(text):
    assert species(text, ["+K"]) == (pytest.approx(760.58508, abs=1e-5), PC, "[M+H]+", "positive")


@pytest.mark.parametrize(
    ("text", "ion"),
    [
        ("C42H75D7NO8P+H", "[C42H76[2H]7NO8P]+"),
        ("[13C]6H12O6-H", "[[13C]6H11O6]-"),
        ("C5¹³CH12O6-H", "[C5[13C]H11O6]-"),
        ("C4(13C2)H12O6+Na", "[C4[13C]2H12O6Na]+"),
        ("CH3(CH2)14COOH-H", "[C16H31O2]-"),
        ("C27H46O [M-H]+", "[C27H45O]+"),
        ("CsI [3M+Cs]+", "[Cs4I3]+"),
        ("[SO4]2-", "[SO4]2-"),
        ("H3PO4-H", "[H2PO4]-"),
    ],
)
def test_labels_and_unusual_ions(text, ion):
    found = species(text)
    assert found.mz == pytest.approx(Formula(ion).monoisotopic_mass / abs(Formula(ion).charge), abs=1e-9)
    assert species(f"{found.formula} {found.adduct}") == found


def test_a_name_never_becomes_a_mass():
    names = "PC|PI|PS|ATP|UDP|DHB|CHCA|PC 34:1|PC(34:1)|PC O-34:1|PC34|H3N2 (Man3)|H3N2|H5N4F1S2|H5N4S1Na1|Hex5HexNAc2"
    names += "|S1P|PIP2|F6P|Ru5P|PCr|Cr|CoA|Cer|C16|C16:0|C16OH|C5DC|CD44|B12|Gly|GlyGly|DRVYIHPF|ACGT|AcCa|760.58|Et2O"
    for name in [*names.split("|"), "", "C2H5OAc", "C513CH12O6", "C6H1315NO2", "C6H0O6", "C6H12[99O]6"]:
        assert [species(name, ["+H"]), species(f"{name} [M+H]+"), species(f"{name}+Na")] == [None] * 3, name


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (PC, "needs one adduct"),
        (f"{PC} M", "no clear charge"),
        (f"{PC}-H2O", "no clear charge"),
        (f"{PC} M+Fe-H", "no clear charge"),
        (f"{PC} MH2+", "no clear charge"),
        (f"{PC} [M+PC]+", "'PC' is no formula"),
        (f"{PC} M+2", "not understood"),
        (f"{PC}+1", "not understood"),
        (f"{PC} [M+H", "not understood"),
        (f"{PC} [M+FA]-", "acid or its anion"),
        (f"{PC} [M+H]-", r"charge \+1"),
        (f"{PC} [M+2Na]+", r"charge \+2"),
        (f"{PC}+37Cl", "isotope"),
        (f"{PC}-Cl", "too few atoms"),
        ("C6H12O62+", "count or the charge"),
        ("Ca2+", "count or the charge"),
    ],
)
def test_what_is_unclear_is_refused(text, cause):
    with pytest.raises(msifs.OptionError, match=cause):
        species(text, ["+H", "+Na"])


def test_random_ions_weigh_what_their_own_formulas_weigh():
    rng = random.Random(0)
    parts = [("H", 1), ("Na", 1), ("K", 1), ("NH4", 1), ("Cl", -1), ("HCOO", -1), ("H2O", 0), ("CO2", 0)]
    for _ in range(300):
        formula = f"C{rng.randint(30, 90)}H{rng.randint(12, 62)}O{rng.randint(9, 20)}" + rng.choice(["", "NP", "S2"])
        molecules, ion, terms, charge = rng.randint(1, 3), Formula(formula), "", 0
        ion *= molecules
        for part, each in rng.sample(parts, rng.randint(1, 3)):
            count = rng.randint(1, 3)
            lost = part in ("H", "H2O", "CO2") and rng.random() < 0.5
            ion = ion - Formula(part) * count if lost else ion + Formula(part) * count
            terms, charge = terms + f"{'-' if lost else '+'}{count}{part}", charge + each * (-count if lost else count)
        if charge:
            sign = f"{abs(charge)}{'+' if charge > 0 else '-'}"
            found = species(f"{formula} [{molecules}M{terms}]{sign}")
            expected = Formula(f"[{ion.formula}]{sign}").monoisotopic_mass / abs(charge)
            assert found.mz == pytest.approx(expected, abs=1e-9)
            assert species(formula, [f"{molecules}M{terms}"]) == species(formula, [found.adduct]) == found


def test_random_text_gives_no_other_error():
    rng, pieces = random.Random(0), [*"[]()+-.M2H0 •,", "Na", "13C", "H2O", "e", "²", PC]
    for _ in range(3000):
        try:
            found = species(rng.choice([PC, ""]) + "".join(rng.choices(pieces, k=rng.randint(0, 7))))
        except msifs.OptionError:
            continue
        assert found is None or species(f"{found.formula} {found.adduct}") == found


def test_the_library_is_imported_only_for_a_formula():
    code = "import sys, msifs.documents.target_lists as t; t.formulas.species('7'); assert 'molmass' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
