"""What the columns of a target list mean. One that may matter is used, refused or warned of."""

import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from msifs.base.errors import OptionError
from msifs.base.text import from_cell
from msifs.documents import formulas
from msifs.documents.cell_tables import NUMBER

MISSING = "", "na", "n/a", "#n/a", "nan", "none", "null"

# Matched against headers reduced to letters and digits. Within a role, an earlier pattern wins.
_MZ = r"(target|exact|theoretical|theo|ion|peak|precursor|calc|calculated|observed|measured)?mz(value)?s?(da|th)?"
_KIND = r"(exact|accurate|mono|monoiso|monoisotopic|theoretical|theor?|calcd?|calculated|expected|target)"
_SEEN = r"(obs|observed|meas|measured|exp|experimental|found|detected)"
_MASS = r"(mass(es)?|weight|wt|mw)(da|u|amu|gmol)?"
_WIDTH = r"(tol|tolerance|window|intervalwidth|halfwidth)"
_ROLES = {
    "mz": (
        "mz",
        _MZ,
        r"masstocharge(ratio)?|moverz",
        "centroid",
        rf"{_KIND}*(adduct|ion){_KIND}*(mass|mz)(da)?|{_KIND}+mz|mz{_KIND}",
        rf"{_SEEN}mz|mz{_SEEN}",
    ),
    "neutral": (rf"{_KIND}*neutral{_KIND}*(molecular)?{_MASS}|{_KIND}*{_MASS}(neutral(form)?|m)|neutral|m",),
    "mass": (
        r"(exact|target)?mass(es)?(da)?",
        rf"{_KIND}+(molecular)?{_MASS}|mass{_KIND}?(u|amu)?|monoisotopic|{_SEEN}mass(da)?",
    ),
    "average": (rf"(average|avg|molecular|molar|mol|formula)+{_MASS}|(mw|mr)(da|gmol)?",),
    "formula": (
        r"(sum|molecular|mol|chemical|neutral|empirical|elemental)?formula[es]?|mf|elementalcomposition",
        "formula(and|with)?adduct",
    ),
    "adduct": (r"adducts?(type|ion|name)?|(ion|precursor)(type|form|species)",),
    "polarity": (r"(ion|scan)?polarity|(ion|ioni[sz]ation)mode",),
    "fdr": (r"fdr(level|percent)?",),
    "charge": (r"z|charge(state)?",),
    "mz_low": (r"mz(lo|low|lower|min|from|start)",),
    "mz_high": (r"mz(hi|high|upper|max|to|end)",),
    "ppm": (rf"(mz|mass)?{_WIDTH}?(in)?ppm{_WIDTH}?",),
    "mda": (rf"(mz|mass)?{_WIDTH}?(in)?(mda|mmu){_WIDTH}?",),
    "da": (rf"(mz|mass)?{_WIDTH}?(in)?(da|dalton|th){_WIDTH}?",),
    "tolerance": (rf"(mz|mass)?{_WIDTH}",),
    "unit": (r"(tol|tolerance)?units?",),
    "low": (r"(1k0|k0|mobility|ionmobility|im)(lo|low|lower|min|from|start)|(lo|low|min)(1k0|mobility)",),
    "high": (r"(1k0|k0|mobility|ionmobility|im)(hi|high|upper|max|to|end)|(hi|high|max)(1k0|mobility)",),
    "mobility": (r"1k0|(ion)?mobility",),
    "mobility_width": (r"(1k0|mobility)(tol|tolerance|intervalwidth|halfwidth)",),
}
_NAMES = (
    r"names?",
    r"(molecule|compound|metabolite|lipid|target|feature|analyte)s?(names?)?|label|annotation",
    r"(sum)?formula|id",
    r"(glycan)?composition|(glycan|peptide|protein|species|common|drug)s?(names?)?|assignment|identity|sequence",
)
_MASSES = "neutral", "mass", "average"
_WIDTHS = "ppm", "mda", "da", "tolerance"
_TRANSLATED = {
    "tolerance": r"tol[eé]r[aâ]n\w*|tolleranza|允[许許][误誤]差|[许許]容(誤差|値|幅|範囲)?|容[许許]?[误誤]?差|公差"
    r"|허용 ?(오차|범위)|공차|допуск|ανοχή",
    "error": r"[误誤偏]差|오차|편차|ошибк|погрешн|отклонен|похибк|σφάλμα|fehler|abweich|[eé]cart|desv[ií]|b[lł]ąd",
    "mz": "质荷比|質荷比|質量電荷比",
    "mw": "分子量|분자량|молекулярная масса|molmasse|molekulargewicht",
    "formula": "分子式|化学式|summenformel|формула",
    "adduct": "加合物|加合离子|付加体|addukt|аддукт",
    "polarity": "[极極]性|полярность|polarit[äéà]t?",
}
_MASS_ERROR = re.compile(r"[∆δ]|delta|err|diff|dev|accuracy")
_DOUBTFUL = (
    r"toleran|\btol\b|width|ppm|1/k0|mobility|m/?z.?(min|max|lo|hi)"
    r"|(interval|range|window|radius|margin|span)\W*(in )?(m?da|mmu|m/?z)\b"
)
_HARMLESS = re.compile(
    r"intens|abundan|count|freq|score|msm|rho|prob|snr|s/n|mean|median|area|height|time|ccs|charge|fold|ratio|log|auc"
    r"|correl|spectral|spatial|chaos|sections|isotope|offset|value|index|rank|chebi|pmid|(\b|_)(rt|id|no|nr|n|p|q|fc|ph7)(\b|_)"
)
_IF_WIDTHS = "if it holds half-widths, give it the header 'tolerance (ppm)' or 'tolerance (Da)'"
_POLARITIES = {
    "": r"unknown|both|any|mixed|\?|(\+|pos(itive)?)(and|or|[/,;&])?(-|neg(ative)?)|±|",
    "positive": r"\+1?|1\+?|p|pos(iti[vf][eoa]?)?\+?|cation(ic)?|正(离子)?(模式)?|полож\w*",
    "negative": r"-1?|1-|n|neg(ati[vf][eoa]?)?-?|anion(ic)?|[负負](离子)?(模式)?|отриц\w*",
}


class Columns(NamedTuple):
    at: dict[str, int]  # by role; the role of a column of one adduct's m/z is that adduct
    ions: list[formulas.Adduct]
    titles: dict[str, str]


def heads(cell: str) -> bool:
    return _role(cell)[0] in ("mz", "ion", "formula", *_MASSES) and cell not in ("M", "m")


def is_known(cell: str) -> bool:
    return bool(_role(cell)[0]) or _key(cell) == "ion" or any(re.fullmatch(each, _key(cell)) for each in _NAMES)


def polarity(cell: str) -> str | None:
    """Empty where the cell names both or neither, and None where it is not understood."""
    text = re.sub("[‐-―−]", "-", unicodedata.normalize("NFKC", from_cell(cell)).lower())
    text = re.sub(r"[\s().]|\b(ions?|mode|scan|esi|maldi|desi)\b|ve$(?<=[+-]ve)", "", text)
    return next((name for name, pattern in _POLARITIES.items() if re.fullmatch(pattern, text)), None)


def holds_formulas(cells: list[str]) -> bool:
    return _all(cells, formulas.formula_and_adduct)


def holds_adducts(cells: list[str]) -> bool:
    return _all(cells, lambda cell: re.search("[+-]", cell) and formulas.adduct(from_cell(cell)))


def named_columns(header: list[str], rows: list[list[str]], warn: Callable[[str], None]) -> Columns:
    """Raises ValueError."""

    def cells(at: int) -> list[str]:
        return [row[at] for row in rows if at < len(row) and row[at].lower() not in MISSING]

    roles, keys = [_role(cell) for cell in header], [_key(cell) for cell in header]
    kinds = {role for role, _ in roles}
    columns: dict[str, int] = {}
    for role in _ROLES:
        best = min((each for each in roles if each[0] == role), default=None)
        found = [at for at, each in enumerate(roles) if each == best]
        spare = role in (*_MASSES, "formula", "adduct") and bool(kinds & {"mz", "ion"})
        spare = spare or role in ("average", "fdr", "charge") or (role == "formula" and "mass" in kinds)
        if len(found) > 1 and not spare:
            raise ValueError(f"the columns {header[found[0]]!r} and {header[found[1]]!r} could each be meant")
        if len(found) == 1:
            columns[role] = found[0]
    ions = {}
    for at, cell in enumerate(header):
        if roles[at][0] == "ion" and "mz" not in columns and (ion := _ion(cell)):
            if ion.name in ions:
                raise ValueError(f"the columns {header[columns[ion.name]]!r} and {cell!r} could each be meant")
            ions[ion.name], columns[ion.name] = ion, at
    stated = "mz" in columns or bool(ions)
    if stated:
        columns.pop("mass", None)
    if stated or columns.keys() & {"mass", "neutral"}:
        columns.pop("average", None)
    if named := [at for pattern in _NAMES for at, key in enumerate(keys) if re.fullmatch(pattern, key)]:
        columns["name"] = named[0]
    for at, key in enumerate(keys):
        if key in ("precursormz", "measuredmz") and columns.get("mz") != at:
            columns[key.removesuffix("mz")] = at
        # These headers mean many things, so their cells decide.
        elif key in ("mode", "ionization", "ionisation", "pol", "posneg", "sign") and _all(cells(at), polarity):
            columns.setdefault("polarity", at)
        elif key in ("ion", "ions", "species", "type", "ionization", "ionisation") and holds_adducts(cells(at)):
            columns.setdefault("adduct", at)
        elif key in ("ion", "ions", "species", "composition") and holds_formulas(cells(at)):
            columns.setdefault("formula", at)
    if not columns.keys() & {"formula", "mz", *ions, *_MASSES}:
        raise ValueError("it is not clear which column holds the m/z values; give it the header 'mz'")

    for at, cell in enumerate(header):
        text, values = _translated(cell), cells(at)
        if at == columns.get("ppm", columns.get("mda")) and keys[at] in ("ppm", "mda") and "±" not in text:
            if len(set(values)) > 2 and any(re.search(r"[.,]\d*[1-46-9]", each) for each in values):
                warn(f"the column {cell!r} was read as tolerances; if it holds mass errors, name it '{cell} error'")
        elif at in columns.values() or roles[at][0] or not values:
            continue
        elif _MASS_ERROR.search(text) and not re.search(r"toleran|\btol\b|window|width", text):
            limit = re.search("±|max|allow", text) or (len(values) > 1 and len(set(values)) == 1)
            # In several languages one word is both the error that was found and the one that is allowed.
            if (limit or not cell.isascii() or re.search("delta|accuracy", text)) and _like_widths(values):
                warn(f"the column {cell!r} was taken for mass errors, and ignored; {_IF_WIDTHS}")
        elif len(header) == 2 and columns.keys() <= {"name", "formula"} and _may_be_masses(text, values, cells(1 - at)):
            columns["mass"] = at
        elif re.search(_DOUBTFUL + ("" if stated else r"|m/?z|\[m"), text) or _role_by_letters(keys[at])[0] in _WIDTHS:
            raise ValueError(
                f"the column {cell!r} is not understood, and may matter; remove it, or give it one of the headers "
                "'mz', 'tolerance (ppm)', 'tolerance (Da)', 'error (ppm)', '1/K0 low' and '1/K0 high'"
            )
        elif _may_be_widths(text, values, numbering=at == 0):
            warn(f"the column {cell or at + 1!r} is not understood, and was ignored; {_IF_WIDTHS}")
    return Columns(columns, list(ions.values()), {role: header[at] for role, at in columns.items()})


def _may_be_masses(header: str, values: list[str], beside: list[str]) -> bool:
    """The only other column beside formulas without adducts, which can then tell what kind of mass it is."""
    numbers = all(NUMBER.fullmatch(each) and float(each.replace(",", ".")) > 50 for each in values)
    return numbers and not _HARMLESS.search(header) and all(map(str.isalnum, beside))


def _may_be_widths(header: str, values: list[str], numbering: bool) -> bool:
    """Mostly by its cells, as no list of words knows every language."""
    if any(re.fullmatch(r"(±|\+/?-) ?[\d.,]+.*|[\d.,]+ ?(ppm|m?da|mmu)", each, re.I) for each in values):
        return True
    if _HARMLESS.search(header) or (numbering and not header and all(map(str.isdigit, values))):
        return False
    if values == [str(number + 1) for number in range(len(values))]:
        return False
    ends = re.search(r"(\b|_)(min|max|low(er)?|high|upper|from|to|start|end|left|right|range)(\b|_)", header)
    return _like_widths(values) or bool(ends and all(each[0].isdigit() for each in values))


def _like_widths(values: list[str]) -> bool:
    numbers = [float(each.replace(",", ".")) for each in values if NUMBER.fullmatch(each)]
    return 2 * len(numbers) > len(values) and min(numbers) >= 0 and 0 < max(numbers) <= 500


def _all(cells: list[str], test: Callable[[str], object]) -> bool:
    with suppress(OptionError):
        return bool(cells) and all(map(test, cells[:100]))
    return False


def _translated(cell: str) -> str:
    text = re.sub(r"\+/?[-−]", "±", unicodedata.normalize("NFKC", cell).lower())
    for word, pattern in _TRANSLATED.items():
        text = re.sub(pattern, word, text)
    return text


def _key(cell: str) -> str:
    """Letters and digits. A header in two languages says its word twice."""
    return re.sub(rf"({'|'.join(_TRANSLATED)})\1", r"\1", re.sub(r"[^a-z0-9]", "", _translated(cell)))


def _ion(cell: str) -> formulas.Adduct | None:
    """The adduct of a header like "M+H" or "Exact m/z of [M+Na]+"."""
    found = re.search(r"(?<![A-Za-z])([\[(]\d?M[^\])]*[\])](?:\d?[+−⁺⁻-]+)?|\d?M(?: ?[+−–-] ?\w+)+[+−-]?|MH\+)", cell)
    if found and re.fullmatch(rf"({_KIND}|{_SEEN}|mz|mass|of|for|ion|da)*", _key(cell.replace(found[0], ""))):
        with suppress(OptionError):
            return formulas.adduct(found[0])
    return None


@lru_cache(1024)
def _role(cell: str) -> tuple[str, int]:
    if len(cell) > 200 or _MASS_ERROR.search(text := _translated(cell)):
        return "", 0
    if _ion(cell):
        return "ion", 0
    key = _key(cell)
    found = ("tolerance", 0) if "±" in text and key in ("", "mz", "mass") else _role_by_letters(key)
    # Beside a unit, a word in another script may say "error" as well as "tolerance".
    foreign = re.search(r"[^\W\d_a-z]", text) and not re.search(_WIDTH, key)
    return ("", 0) if foreign and found[0] in _WIDTHS else found


def _role_by_letters(key: str) -> tuple[str, int]:
    for role, patterns in _ROLES.items():
        for rank, pattern in enumerate(patterns):
            if re.fullmatch(pattern, key):
                return role, rank
    return "", 0
