"""Names for the peaks of a dataset, or of a study, with one false discovery rate."""

import os
from collections.abc import Iterable
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msifs.base.errors import OptionError
from msifs.documents.databases import Molecule, in_hills_order, read_database
from msifs.documents.formulas import Adduct, distinct_adducts
from msifs.names import built_in
from msifs.names.candidates import Ions, rates
from msifs.names.matches import matches
from msifs.names.patterns import Resolution
from msifs.samples.sections import Sections

_ADDUCTS = {"positive": ["[M+H]+", "[M+Na]+", "[M+K]+"], "negative": ["[M-H]-", "[M+Cl]-"]}
_COLUMNS = "name formula adduct mz measured_mz error_ppm spectral spatial chaos msm fdr isobars off_tissue"


def annotate(
    sections: Sections, database: Any, adducts: Iterable[str] | None, fdr: float, resolution: float | None
) -> pd.DataFrame:
    if not (isinstance(fdr, Real) and 0 < fdr <= 1):
        raise OptionError(f"a false discovery rate is a share above 0 and up to 1, such as 0.1, not {fdr!r}")
    if resolution is not None and not (isinstance(resolution, Real) and 1000 <= resolution <= 1e8):
        raise OptionError(f"a resolving power is a number such as 60000, not {resolution!r}")
    given = distinct_adducts([adducts] if isinstance(adducts, str) else list(adducts or ()))
    kinds = [(_adducts(sections, kind.polarity, names, given), names) for kind, names in sections.by_kind().items()]
    if unused := [each.name for each in given if not any(each in own for own, _ in kinds)]:
        sections.notes.alert(f"{', '.join(unused)} is of the other polarity, and is not used")
    molecules, tables, shown = _molecules(database, sections), [], list[Resolution]()
    for own, names in kinds:
        found = sections.surveyed(partial(matches, ions=(ions := Ions(molecules, own)), resolution=resolution), names)
        shown += [each.resolution for each in found.values() if each.resolution]
        tables.append(_named(ions, _pooled(ions, [each.table for each in found.values()], sections), fdr))
    table = pd.concat([each for each in tables if len(each)] or tables[:1], ignore_index=True)
    table = table[[*_COLUMNS.split(), *["sections"] * sections.is_study]]
    if table.empty:
        sections.notes.alert(f"no ion is named at a false discovery rate of {fdr:g}")
    asked = {
        "database": Path(database).name,
        "adducts": " ".join(each.name for own, _ in kinds for each in own),
        "fdr": str(fdr),
    }
    table = table.sort_values(["fdr", "msm", "mz"], ascending=[True, False, True], ignore_index=True)
    table.attrs["msifs"] = sections.provenance() | asked | ({"resolution": list(min(shown))} if shown else {})
    return table


def _molecules(database: Any, sections: Sections) -> list[Molecule]:
    if not isinstance(database, str | os.PathLike):
        raise OptionError(f"a database is 'lipids', 'matrices' or the path of a file, not {database!r}")
    if database in ("lipids", "matrices"):
        return built_in.lipids() * (database == "lipids") + built_in.matrices()
    return read_database(Path(database).expanduser(), sections.notes.alert)


def _adducts(sections: Sections, polarity: str, names: list[str], given: list[Adduct]) -> list[Adduct]:
    path, signs = sections.handles[names[0]].found.path, {each.polarity for each in given}
    if labelled := [
        each.name for each in given if any(atom[0].isdigit() for _, part in each.parts for atom in part.atoms)
    ]:
        raise OptionError(f"the adduct {labelled[0]} names an isotope, but a pattern has them all")
    if polarity not in _ADDUCTS:
        if len(signs) != 1:
            raise OptionError(
                f"{path}: {'has both polarities' if ' and ' in polarity else 'does not state its polarity'}, "
                'so give the adducts of one, as in --adduct "[M-H]-" or adducts=["[M+H]+", "[M+Na]+"]'
            )
        return given
    if given and polarity not in signs:
        raise OptionError(f"{path}: is in {polarity} mode, but the adduct {given[0].name} is not")
    return [each for each in given if each.polarity == polarity] or distinct_adducts(_ADDUCTS[polarity])


def _pooled(ions: Ions, tables: list[pd.DataFrame], sections: Sections) -> pd.DataFrame:
    """Ranked by the sum over the sections, as the best of many would pass by chance. The scores are the best's."""
    if any(each["msm"].notna().any() for each in tables) and any(each["msm"].isna().any() for each in tables):
        sections.notes.alert("the names are those of the datasets that have a false discovery rate")
        tables = [each for each in tables if each["msm"].notna().all()]
    every = pd.concat([each for each in tables if len(each)] or tables[:1])
    every = every.sort_values("msm", ascending=False, kind="stable")
    is_best = ~every.index.duplicated()
    by_ion, table = every[is_best | (every["msm"] != 0)].groupby(level=0), every[is_best]
    table = table.assign(sections=by_ion.size(), **(by_ion[["off_tissue", "is_beaten"]].mean() > 0.5))
    (adduct, _, decoy), scores, found = (
        np.unravel_index(table.index.to_numpy(int), ions.shape),
        by_ion["msm"].sum()[table.index].to_numpy(),
        np.full(len(table), np.nan),
    )
    for number in np.unique(adduct[scores > 0]):
        own = (adduct == number) & (scores > 0) & ~table["is_beaten"].to_numpy()
        found[own] = rates(scores[own], decoy[own] > 0)
    return table.assign(fdr=np.where(table["is_beaten"], 1.0, found))[decoy == 0]


def _named(ions: Ions, table: pd.DataFrame, fdr: float) -> pd.DataFrame:
    table, seen, kept = table.sort_index(), set(), []
    numbers, places, _ = np.unravel_index(table.index.to_numpy(int), ions.shape)
    for at in np.argsort(places, kind="stable").tolist():  # a salt of the matrix with a proton is the acid with sodium
        ion = in_hills_order(ions.atoms(int(table.index[at]))[0] or {}) if ions.molecules[places[at]].is_matrix else at
        if ion not in seen:
            seen.add(ion)
            kept.append(at)
    molecules, adducts = [ions.molecules[at] for at in places[kept]], [ions.adducts[at].name for at in numbers[kept]]
    table, sharing = table.iloc[kept], dict[float, list[int]]()
    mz, measured = ions.mz.flat[table.index.to_numpy(int)], table["measured_mz"].tolist()
    # In a study, two ions of one peak may have it from different sections.
    order = np.argsort(mz)
    close = np.split(order, np.flatnonzero(np.diff(np.log(mz[order])) > 2e-6) + 1)
    for at, peak in enumerate(measured):
        sharing.setdefault(peak, []).append(at)
    rivals = {at: sorted({*group.tolist(), *sharing[measured[at]]} - {at}) for group in close for at in group.tolist()}
    isobars = [
        "; ".join(f"{molecules[other].names[0]} ({molecules[other].formula} {adducts[other]})" for other in rivals[at])
        for at in range(len(mz))
    ]
    texts = {
        "name": ["; ".join(each.names) for each in molecules],
        "formula": [each.formula for each in molecules],
        "adduct": adducts,
        "isobars": isobars,
    }
    table = table.assign(
        **{name: np.array(each, object) for name, each in texts.items()},
        mz=mz,
        error_ppm=(table["measured_mz"] / mz - 1) * 1e6,
    )
    return table[~(table["fdr"] > fdr) & (table["msm"] != 0)]  # the others are still isobars
