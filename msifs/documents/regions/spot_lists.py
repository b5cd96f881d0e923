"""flexImaging's spot lists: a line for each spot, with its stage position, its name and its region's name."""

import re
from pathlib import Path

import numpy as np

from msifs.base.errors import SourceError
from msifs.base.text import read_text
from msifs.documents.regions.place import Place

NAME = r"R(\d{1,9})X(\d{1,9})Y(\d{1,9})\b"


def read(path: Path) -> Place:
    numbers: dict[str, int] = {}
    spots = []
    for at, line in enumerate(read_text(path).split("\n"), 1):
        if line.lstrip().startswith("#") or not re.search(r"\d", line):
            continue
        if not (found := re.search(NAME + "(.*)", line)):
            raise SourceError(f"{path}: line {at} has no spot's name, such as R00X012Y034")
        name = found[4].strip(' \t,;"') or str(int(found[1]))
        spots.append((int(found[2]), int(found[3]), numbers.setdefault(name, len(numbers))))
    if not spots:
        raise SourceError(f"{path}: lists no spot")
    return Place(str(path), list(numbers), spots=np.array(spots), is_file=True)
