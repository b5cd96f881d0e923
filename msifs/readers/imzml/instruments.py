"""The class of instrument that an imzML header describes, by the terms of the PSI-MS ontology.

In order of precedence:

1. The analyzer that is last by `order` measures; where that does not decide, the one that resolves best.
2. The model overrules an analyzer that it does not measure with: a quadrupole, or an ion trap that only stores ions.
   It also tells an Orbitrap from an ICR cell, and which kind a TOF is.
   Without a model, a TOF is orthogonal with a quadrupole and axial with a second TOF.
3. A model is known by its accession, or else by its name. A vendor's generic term says nothing.
4. Of several configurations, the one that resolves best counts, since its axis serves the others too.
"""

import re
from functools import cache
from typing import NamedTuple

from msifs.readers.description import Description
from msifs.readers.imzml.document import Document
from msifs.readers.imzml.parser import Section, Term


class _Class(NamedTuple):
    law: str
    name: str
    scans_trap: bool = False  # a hybrid whose ion trap records spectra of its own


_FTICR, _ORBITRAP = _Class("fticr", "FT-ICR"), _Class("orbitrap", "Orbitrap")
_TRAP_FTICR, _TRAP_ORBITRAP = _FTICR._replace(scans_trap=True), _ORBITRAP._replace(scans_trap=True)
_TIMS, _ORTHOGONAL = _Class("reflector-tof", "timsTOF"), _Class("reflector-tof", "orthogonal TOF")
_AXIAL, _CONSTANT = _Class("linear-tof", "axial TOF"), _Class("constant", "ion trap or quadrupole")

# Accessions less MS:1000000, best resolution first: models, classes of model, and series of a single class.
# Bruker's "flex series" is absent because exporters write it for the timsTOF fleX too. Sectors have no law.
_MODELS = {
    _FTICR: "141-142 158 162-163 181-182 200 695 1548-1549 1556 3459 3465 3478 3766 3948 3994-3995",
    _TRAP_FTICR: "448 557 3971",
    _ORBITRAP: "649 1911 2523 2526 2634 2877 2992-2994 3028 3094-3095 3245 3378 3395 3423 3442 3769 3771 3953 3990",
    _TRAP_ORBITRAP: (
        "449 555-556 639 643 1742 1910 2416-2417 2732 2835 3029 3096 3112 3356 3411 3496-3497 3499 3768 3770 3987"
    ),
    _TIMS: "3005 3123-3124 3229-3231 3383 3397 3404 3412 3479-3482 3970",
    _ORTHOGONAL: (
        "151-152 159 178 188-190 196 472 604 632 655-657 660 675-677 702-704 932 1535-1541 1547 1770-1785 1801-1804 "
        "1945 2077 2275-2276 2278-2280 2299 2533 2583-2584 2666-2667 2674 2719 2726-2729 2783-2793 2796-2798 2998 "
        "3004 3183-3185 3252 3293 3380-3381 3443-3444 3456 3462-3464 3471-3472 3506 3508-3511 3525 3527-3528 "
        "3532-3537 3542-3551 3568 3763 3767 3804-3805 3988-3989"
    ),
    _AXIAL: (
        "140 148-149 170-171 177 183 201-204 607-612 652 658 696 701 705 1482 1543-1544 1550 1553-1555 2382 3122 "
        "3460 3473-3477 3552 3555-3561 3946"
    ),
    _CONSTANT: (
        "139 143-147 156-157 160-161 167-169 184-185 187 191-193 197 199 447 450 467-471 473-478 554 558 578 "
        "605-606 634-638 641-642 644 651 653-654 697-700 743 748-751 854-856 870 931 935-937 1510 1533 1542 "
        "1545-1546 1786-1792 1908-1909 2274 2293-2298 2300-2301 2418-2419 2444-2446 2525 2577-2582 2585-2595 "
        "2730-2731 2794-2795 2799-2805 2874-2876 2999-3003 3144 3152 3292 3409 3445 3449 3457-3458 3461 3466-3470 "
        "3483-3495 3498 3500-3503 3505 3507 3512-3524 3526 3529-3531 3538-3541 3553-3554 3562-3567 3569-3575 3762 "
        "3765 3800 3950 3952 3972 3991-3993"
    ),
}
# Models and their families, less case and punctuation. The first that fits wins: an LTQ Orbitrap is no LTQ.
# IONTOF is the one vendor here, since its name is used for its TOF.SIMS instruments.
_NAMES = {
    _TRAP_FTICR: "ltqft ltqftultra ltqfticr iontrapfouriertransformioncyclotronresonanceinstrument",
    _TRAP_ORBITRAP: (
        "ltqorbitrap tribrid orbitrapelite orbitrapvelos orbitrapfusion fusionlumos orbitrapeclipse orbitrapascend "
        "orbitrapidx orbitrapiqx iontraporbitrap"
    ),
    _ORBITRAP: "orbitrap exactive qexactive qexactivehf qexactiveplus exploris excedion astral",
    _FTICR: (
        "cyclotron fticr fticrms solarix solarixxr scimax apex apexq apexqe timsmrms hiresesi hiresmaldi omega2001"
    ),
    _TIMS: "timstof timstofflex timstofpro timsmetabo timsultra timsomni",
    _AXIAL: (
        "rapiflex ultraflex ultraflextreme autoflex microflex omniflex smartflex neoflex biotyper axima toftof "
        "tandemtimeofflight iontof tofsims voyagerde proteomicsanalyzer mldil mldilr maldi7090 maldi8020 maldi8030"
    ),
    _ORTHOGONAL: (
        "qtof qqtof quadrupoletimeofflight quadrupoleionmobilitytimeofflight timeofflightlcms synapt xevog2 xevog3 "
        "mrt selectseries cyclicims vion gct lct acquityrda maxis microtof microtofq biotof ultrotof ectof impactii "
        "impacthd brukerimpact brukercompact qstar tripletof zenotof lcmsittof lcms9030 lcms9050 cetofms tempus "
        "pegasus citius trutof ptrtof accutof j105 jseriesiii"
    ),
    _CONSTANT: (
        "triplequadrupole triplequad quadrupolelcms quadrupoleicpms iontraplcms gcmsiontrap qtrap xevotq xevotqd "
        "xevotqs quattro acquitysqd acquitytqd qda sqdetector platformicp ltq lxq lcq itq tsq isq dsq ssq msq "
        "velospro velosplus polarisq gcquantum thermoquestvoyager thermostellar hct hctplus hctultra esquire amazon "
        "toxtyper scion evoq msd 4000gcms proiq turbomass sciex7500 novusv55 gcmsqp gcmstq api100 api150 api165 "
        "api300 api350 api365 api2000 api3000 api3200 api4000 api5000 lcms2010 lcms2020 lcms2050 lcms8030 lcms8040 "
        "lcms8045 lcms8050 lcms8060 lcms8065"
    ),
}
# Models named by everyday words, which count only as the whole of a model's name.
_PLAIN_NAMES = {
    _FTICR: "explorer omega ultima",
    _ORTHOGONAL: "compact impact",
    _CONSTANT: "3100 stellar",
}
# Accessions, as above, and names; best resolution first.
_ANALYZERS = {
    "icr": ("79", "cyclotron fticr"),
    "orbitrap": ("484", "orbitrap"),
    "astral": ("3379", "astral asymmetrictracklossless"),
    "tof": ("84", "timeofflight tof"),
    "sector": ("80", "magneticsector"),
    "trap": ("78 82-83 264 291", "iontrap"),
    "quadrupole": ("81", "quadrupole"),
}
_SERIAL_NUMBER = "MS:1000529"


def describe_instrument(document: Document, description: Description) -> None:
    configurations: list[list[Section]] = [[]]
    for section in document.sections:
        if section.tags[-1] == "instrumentConfiguration":
            configurations.append([])
        if "instrumentConfiguration" in section.tags:
            configurations[-1].append(section)
    classes = set(map(_classify, configurations))
    if best := next((each for each in _MODELS if each in classes), None):
        description.law, description.instrument = best.law, best.name


def _classify(sections: list[Section]) -> _Class | None:
    model, analyzers = _model(sections), _analyzers(sections)
    match analyzers[-1] if analyzers else None:
        case "icr":
            # Older converters call every Fourier transform analyzer an ICR cell.
            return _ORBITRAP if model in (_ORBITRAP, _TRAP_ORBITRAP) else _FTICR
        case "orbitrap":
            return _ORBITRAP
        case "astral":
            return _ORTHOGONAL
        case "tof":
            if model in (_TIMS, _ORTHOGONAL, _AXIAL):
                return model
            if "quadrupole" in analyzers:
                return _ORTHOGONAL
            if sum(section.tags[-1] == "analyzer" and _analyzers([section]) == ["tof"] for section in sections) > 1:
                return _AXIAL
            return None if model == _CONSTANT else model
        case "trap":
            return model if model and not model.scans_trap else _CONSTANT
        case "quadrupole":
            return model or _CONSTANT
    return model


def _model(sections: list[Section]) -> _Class | None:
    terms = [term for section in sections for term in section.terms]
    accessions = {term.accession for term in terms}
    phrases = {phrase for term in terms for text in _texts(term) for phrase in _phrases(text)}
    whole = {
        "".join(_words(term.value or term.name))
        for term in terms
        if not term.value or re.search(r"model|series|instrument( name)?$|^$", term.name, re.IGNORECASE)
    }
    for found, table, split in (
        (accessions, _MODELS, _accessions),
        (phrases, _NAMES, str.split),
        (whole, _PLAIN_NAMES, str.split),
    ):
        for model, entries in table.items():
            if not found.isdisjoint(split(entries)):
                return model
    return None


def _analyzers(sections: list[Section]) -> list[str]:
    """The kinds of analyzer, with the one that measures last."""
    found = [
        (section.attributes.get("order", "").strip(), kind)
        for section in sections
        if section.tags[-1] not in ("source", "detector")
        for term in section.terms
        if (kind := _analyzer(term, section.tags[-1] == "analyzer"))
    ]
    ordered = all(re.fullmatch(r"[0-9]{1,9}", order) for order, _ in found)
    found.sort(key=lambda each: (int(each[0]) if ordered else 0, -list(_ANALYZERS).index(each[1])))
    return [kind for _, kind in found]


def _analyzer(term: Term, in_analyzer: bool) -> str | None:
    for kind, (numbers, _) in _ANALYZERS.items():
        if term.accession in _accessions(numbers):
            return kind
    phrases = {phrase for text in _texts(term) for phrase in _phrases(text)}
    # "Orbitrap Fusion" does not say that the Orbitrap measured.
    if not in_analyzer and any(not phrases.isdisjoint(names.split()) for names in _NAMES.values()):
        return None
    return next((kind for kind, (_, names) in _ANALYZERS.items() if not phrases.isdisjoint(names.split())), None)


def _texts(term: Term) -> list[str]:
    """What a term says beyond an accession that is known here."""
    if term.accession == _SERIAL_NUMBER or any(term.accession in _accessions(each) for each in _MODELS.values()):
        return []
    if any(term.accession in _accessions(numbers) for numbers, _ in _ANALYZERS.values()):
        return [term.value]
    return [term.name, term.value]


def _words(text: str) -> list[str]:
    return re.findall(r"[a-z]+|[0-9]+", text[:500].lower())


def _phrases(text: str) -> set[str]:
    """Runs of whole words, joined, so that "Q-Tof", "Q TOF" and "qTOF" agree."""
    words = _words(text)
    return {"".join(words[start : start + length]) for start in range(len(words)) for length in range(1, 9)}


@cache
def _accessions(numbers: str) -> frozenset[str]:
    ranges = [[int(end) for end in each.split("-")] for each in numbers.split()]
    return frozenset(f"MS:{1_000_000 + number}" for ends in ranges for number in range(ends[0], ends[-1] + 1))
