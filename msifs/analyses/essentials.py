"""What is known of a dataset when it opens, as plain values."""

from typing import Any

from msifs.ions.catalogue import Catalogue


def essentials(ions: Catalogue) -> dict[str, Any]:
    engine, description, pixels = ions.engine, ions.engine.description, ions.engine.pixels
    found = {
        "format": description.format,
        "shape": dict(zip(pixels.dimensions, pixels.shape, strict=True)),
        "pixels": len(pixels),
        "origin": dict(zip("xy", pixels.origin, strict=True)),
        "pixel_size_um": description.pixel_size and list(description.pixel_size),
        "spectrum_type": "profile" if engine.measured.traces_profiles else "centroid",
        "treated_as": "profile" if engine.choice.profile else "centroid",
        "polarity": engine.selection.polarity(),
        "ms_level": engine.selection.ms_level(),
        "axis": engine.choice.summary(),
        "ppm": ions.widths.ppm,
        "window": ions.widths.summary(),
    }
    if description.z_spacing and len(pixels.shape) == 3:
        found["z_spacing_um"] = description.z_spacing
    if regions := engine.selection.regions:
        found["regions"] = {str(number): name for number, name in regions.names.items()}
    if len(pixels.shape) == 3:
        names, planes = description.plane_names, pixels.planes.tolist()
        found["planes"] = [names[plane] for plane in planes] if names else planes
    return found
