"""Vendors' raw data that msifs cannot read: what it is, and how to get imzML from it."""

import os
import re
from pathlib import Path

_BRUKER = "export it as imzML from flexImaging (File > Export) or SCiLS Lab"
_TWO_STEPS = "convert it to mzML with ProteoWizard's msconvert, a file for each line"
# A pattern for a name within the folder, what the folder then is, and the way on.
_FOLDERS = (
    (
        r"analysis\.baf",
        "a Bruker BAF run (maXis, impact, or a timsTOF in its QTOF mode)",
        f"{_BRUKER}, or with timsconvert",
    ),
    (
        r"ser|imaginginfo\.xml|apexacquisition\.method|.*\.mcf",
        "a solariX or scimaX run without peaks.sqlite, the peak lists that msifs reads",
        _BRUKER,
    ),
    (
        r"_func\d+\.(dat|idx)|_header\.txt|_extern\.inf",
        "Waters raw data, of which only DESI images in reaction monitoring are read, and apart from other formats",
        f"export it as imzML from Waters HDI, or {_TWO_STEPS}",
    ),
    (r"acqdata", "Agilent raw data", _TWO_STEPS),
)
_FILES = {
    ".raw": ("Thermo raw data", f"export it as imzML from ImageQuest, or {_TWO_STEPS}"),
    ".wiff": ("SCIEX raw data", _TWO_STEPS),
    ".imdx": ("Shimadzu imaging data", "export it as imzML with IMDX Converter"),
    ".slx": ("a SCiLS Lab project", "export it as imzML from SCiLS Lab"),
    ".mzml": ("mzML", ""),
}
_ZIPPED = ".mzml.gz", ".csv.gz", ".tsv.gz"
_DEEPEST = 3
_BINS = {"$recycle.bin", "recycler", "recycled", "#recycle", "@recycle", "@recycle.bin", "network trash folder"}
_BINS |= {
    "#snapshot",
    "~snapshot",
    "@recently-snapshot",
    "@eadir",
    "__macosx",
    "system volume information",
    "lost+found",
}


def explain(path: Path) -> str | None:
    """Of a file or folder that is such data, or lies within it."""
    if path.is_file() and (known := _FILES.get(path.suffix.lower())):
        return _sentence(path, *known)
    if path.is_file() and path.name.lower().endswith(_ZIPPED):
        return _sentence(path, "compressed", "unpack it")
    folder = path if path.is_dir() else path.parent
    names = [name.lower() for name in entries(folder)]
    is_vendors = folder.suffix.lower() in (".d", ".raw")
    for pattern, what, way in _FOLDERS:
        if any(re.fullmatch(pattern, name) for name in names) and (is_vendors or pattern != _FOLDERS[-1][0]):
            return _sentence(folder, what, way)
    if folder.suffix.lower() == ".raw":
        return _sentence(folder, *_FOLDERS[2][1:])
    return _sentence(folder, *_FOLDERS[1][1:]) if is_vendors and "fid" in names else None


def below(folder: Path, depth: int = _DEEPEST) -> dict[Path, str]:
    """Each such dataset in a folder, with its explanation."""
    found = {}
    for path in (folder / name for name in entries(folder) if not name.endswith(".zarr")):
        if (path.is_dir() or path.suffix.lower() in _FILES) and (text := explain(path)):
            found[path] = text
        elif depth > 1 and path.is_dir():
            found |= below(path, depth - 1)
    return found


def _sentence(path: Path, what: str, way: str) -> str:
    return (
        f"{path}: is {what}; to open it, {way}"
        if way
        else f"{path}: is {what}, which is read only apart from imzML and Bruker data"
    )


def entries(folder: Path) -> list[str]:
    """Without hidden files, such as the ._name that macOS leaves beside each, and without bins and snapshots."""
    try:
        return sorted(name for name in os.listdir(folder) if name[0] != "." and name.lower() not in _BINS)
    except OSError:
        return []
