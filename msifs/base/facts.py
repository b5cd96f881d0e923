"""A dataset's essentials in plain words, for the terminal and for pages."""

from typing import Any


def facts(metadata: dict[str, Any], with_bins: bool = True) -> list[tuple[str, str]]:
    """From `Dataset.metadata`."""
    axis, size = metadata["axis"], metadata["pixel_size_um"]
    grid = " x ".join(f"{side:,}" for side in reversed(metadata["shape"].values()))
    pitch = "" if not size else f", {size[0]:g} µm" if size[0] == size[1] else f", {size[0]:g} x {size[1]:g} µm"
    pitch += " each" if size else ", of unknown size"
    polarity = f"{metadata['polarity']} mode" if metadata["polarity"] else "polarity not stated"
    found = [
        ("data", f"{metadata['format']}, {metadata['spectrum_type']}, {polarity}, MS{metadata['ms_level']}"),
        ("pixels", f"{metadata['pixels']:,} measured on a grid of {grid}{pitch}"),
        ("m/z", f"{axis['range'][0]:g} to {axis['range'][1]:g}" + f" in {axis['bins']:,} bins" * with_bins),
    ]
    if window := metadata.get("window"):
        (first, *_, last), (low, *_, high) = window["ppm"], window["mz"]
        widths = f"± {first:g} ppm" + ("" if first == last else f" at m/z {low:.0f} to ± {last:g} ppm at {high:.0f}")
        option = " (--ppm sets it)" * ("--ppm" not in window["reason"])
        found.append(("ion window", f"{widths}: {window['reason']}{option}"))
    if len(regions := metadata.get("regions", {})) > 1:
        found.append(("regions", some([key if name == key else f"{key} ({name})" for key, name in regions.items()])))
    return found


def some(names: list[str]) -> str:
    return ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")
