"""The report, and a dataset's summary in a notebook. Jinja escapes all text."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jinja2
import numpy as np

from msifs.analyses import quality
from msifs.analyses.essentials import essentials
from msifs.analyses.quality import Quality
from msifs.base.facts import facts
from msifs.base.options import as_flags
from msifs.base.text import printable
from msifs.base.version import __version__
from msifs.base.windows import JointIon, Window
from msifs.ions.catalogue import Catalogue
from msifs.outlets.figures import charts, panels, subjects
from msifs.outlets.figures.views import views_of
from msifs.places.on_tissue import lie_beside, tissue_rows
from msifs.samples.joint_ions import joint_ions, strongest
from msifs.samples.sections import Sections
from msifs.tree.layout import Layout

_IONS_SHOWN, SECTIONS_SHOWN = 9, 24
_MANY_EMPTY, _FADED = 0.02, 2.0
_PATIENCE_S = 30


class Check(NamedTuple):
    name: str
    value: str
    is_fine: bool | None  # None where it cannot be told
    advice: str = ""


def summary(sections: Sections) -> str:
    """Of one dataset, with the total ion current, unless that would keep a notebook waiting for long."""
    (layout,), picture = sections.values(), None
    if layout.engine.seconds_for_tic() < _PATIENCE_S:
        picture = panels.draw(views_of(sections), [subjects.total_ion_current(sections)], panels.Style()).as_uri()
    return render("summary.html", picture=picture, **_described(layout.ions))


def _strongest(layouts: Sections, ions: Sequence[JointIon]) -> list[JointIon]:
    """Going by the samples, so that their images can come from the one pass."""
    strength = np.zeros(len(ions))

    def add(name: str, layout: Layout) -> None:
        own = [at for at, ion in enumerate(ions) if name in ion.own]
        means = quality.strengths(layout.engine, [ions[at].own[name] for at in own])
        strength[own] += means / (means.max(initial=0) or 1)

    layouts.each(add)
    return [ions[at] for at in np.argsort(-strength, kind="stable")[: _IONS_SHOWN // min(len(layouts), 2)]]


def _section(ions: Catalogue, windows: Sequence[Window]) -> dict[str, Any]:
    engine, found = ions.engine, quality.assess(ions.engine, windows)
    drawn = {"spectrum": charts.mean_spectrum(ions), "baseline": charts.with_baseline(engine)}
    drawn |= {"errors": charts.mass_errors(engine), "run": charts.along_the_run(found)}
    return (
        {name: chart and chart.as_uri() for name, chart in drawn.items()}
        | {"quality": found, "tissue": tissue_rows(ions), "masses": charts.in_whole_masses(engine)}
        | {"median_tic": float(np.median(found.tic)), "settings": _flat(engine.description.metadata())}
        | {"checks": _checks(ions, found, sum(not each.unmeasured for each in ions.channels))}
        | _described(ions)
    )


def report(layouts: Sections) -> str:
    assessed = _strongest(layouts, joint_ions(layouts, strongest))
    sections = layouts.surveyed(
        _section, {name: [ion.own[name] for ion in assessed if name in ion.own] for name in layouts}
    )
    qualities, tissues, spectra = (
        {name: own[key] for name, own in sections.items()} for key in ("quality", "tissue", "masses")
    )
    quantity, sums = subjects.quantity_of(layouts.options.given()), {n: iter(q.ions) for n, q in qualities.items()}
    shown = []
    for ion in assessed:
        if values := {name: next(sums[name]) for name in ion.own if name in sections}:
            is_beside = 2 * sum(lie_beside(own[None], tissues[name])[0] for name, own in values.items()) > len(values)
            name = ion.window.name + " (off the tissue)" * bool(is_beside)
            shown.append(subjects.Channel(name.strip(), str(ion.window), quantity, values, ion.own))
    shown.sort(key=lambda each: -np.concatenate(list(each.values.values())).mean())
    mask = subjects.Channel("", "Taken to be tissue", "1 on it, 0 beside it", {n: 1.0 * t for n, t in tissues.items()})
    total = subjects.Channel("", "Total ion current", "intensity", {name: own.tic for name, own in qualities.items()})
    views, offsets = views_of(layouts, most=SECTIONS_SHOWN), layouts.relative_offsets()

    def picture(channels: list[subjects.Channel]) -> str:
        return panels.draw(views, channels, panels.Style()).as_uri()

    return render(
        "report.html",
        title=layouts.path.absolute().name,
        version=__version__,
        sections=[own | {"name": name, "offset": offsets.get(name)} for name, own in sections.items()],
        errors=layouts.errors,
        warnings=layouts.notes.with_alerts(),
        sections_shown=SECTIONS_SHOWN,
        tic=picture([total]),
        tissue=None if all(map(np.all, tissues.values())) else picture([mask]),
        ions=[{"channel": each, "means": {key: sums.mean() for key, sums in each.values.items()}} for each in shown],
        ion_images=picture(shown) if shown else None,
        comparison=charts.between_sections(spectra, qualities).as_uri() if len(sections) > 1 else None,
    )


def _checks(ions: Catalogue, found: Quality, peaks: int) -> list[Check]:
    engine = ions.engine
    empty, drift, fading, shape = found.is_empty.mean(), found.drift, found.fading, engine.peak_shape
    is_corrected = engine.alignment.shifts is not None
    window = float(np.median(shape.still_window(shape.clusters.mz))) if len(shape.clusters.mz) else ions.widths.ppm
    is_capped = peaks == engine.options.peaks and not ions.has_targets
    warnings = len(ions.notes()["warnings"])
    return [
        Check(
            "Targets" if ions.has_targets else "Peaks",
            f"{peaks:,}{' or more (the strongest)' * is_capped}",
            peaks > 0,
            "Nothing stands out of the noise.",
        ),
        Check(
            "Empty pixels",
            f"{found.is_empty.sum():,} ({empty:.1%})",
            bool(empty <= _MANY_EMPTY),
            "These were measured but hold no signal. In a row, they suggest a fault of the laser or the spray.",
        ),
        Check(
            "Mass drift",
            "unknown" if np.isnan(drift) else f"{drift:.1f} ppm{', corrected' * is_corrected}",
            None if np.isnan(drift) else is_corrected or drift <= window,
            f"That is more than the ± {window:.2g} ppm that a peak needs. --align corrects it.",
        ),
        Check(
            "Signal, end / start",
            "unknown" if np.isnan(fading) else f"{fading:.2f} ×",
            None if np.isnan(fading) else 1 / _FADED <= fading <= _FADED,
            "Either the tissue differs, or the source grew dirty. --normalize tic evens it out.",
        ),
        Check("Warnings about the file", str(warnings), not warnings, "They are listed below."),
    ]


def _described(ions: Catalogue) -> dict[str, Any]:
    engine, listed = ions.engine, facts(essentials(ions))
    if options := as_flags(engine.options.given()):
        listed.append(("options", options))
    return {"source": engine.description.path.name, "facts": listed, **ions.notes()}


def _flat(values: Any, name: str = "") -> list[tuple[str, str]]:
    if isinstance(values, dict | list):
        pairs = values.items() if isinstance(values, dict) else enumerate(values, 1)
        return [each for key, inner in pairs for each in _flat(inner, f"{name} › {key}" if name else str(key))]
    return [] if values in (None, "") else [(name, "" if values is True else str(values))]


def render(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("msifs.outlets.figures"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    environment.filters["amount"] = lambda value: f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"
    return environment.get_template(template).render(values)
