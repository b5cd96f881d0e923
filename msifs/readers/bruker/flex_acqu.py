"""A flex spectrum's parameter files, acqu and proc, and the calibration in them."""

import re
from pathlib import Path

from msifs.base.text import number, read_text
from msifs.readers.bruker import tof

_PARAMETER = re.compile(r"^##\$?([^=\n]+)=([^\n]*)", re.M)
_CONSTANTS = re.compile(r"V3\.0CTOFCalibrationConstants|V1\.0CTOF2CalibrationConstants")


def read_parameters(path: Path) -> dict[str, str]:
    """Single values by their key in capitals. Arrays, which nothing here needs, lose their later lines."""
    values = {key.strip().upper(): value.strip() for key, value in _PARAMETER.findall(read_text(path))}
    return {key: value[1:-1].strip() if value[:1] + value[-1:] == "<>" else value for key, value in values.items()}


def is_lift(acqu: dict[str, str]) -> bool:
    sptype, time, first, second = (number(acqu.get(key) or "0") for key in ("SPTYPE", "TLIFT", "LIFT1", "LIFT2"))
    return sptype == 2 or time != 0 or (first != 0 and second != 0)


def calibration(acqu: dict[str, str]) -> list[float]:
    """Raises KeyError, IndexError or ValueError."""
    stored = acqu.get("NTBCAL", "")
    if marker := _CONSTANTS.search(stored):
        count = 7 if "CTOF2" in marker[0] else 5
        words = stored[marker.end() :].split()
        constants = [number(words[i]) for i in range(count)]
    else:
        constants = [number(acqu[key]) for key in ("DELAY", "DW", "ML2", "ML1", "ML3")]
    delay, step, c0, c1, c2, c3, shift = (*constants, 0.0, 0.0)[:7]
    if acqu.get("HPCLUSE", "").lower() != "yes" or number(acqu.get("HPCLORD") or "0") <= 0:
        return tof.calibration(delay, step, c0, c1, c2, c3, shift)
    words = acqu["HPCSTR"].split()
    first = words.index("V1.0VectorDouble") + 2
    polynomial = [number(words[first + i]) for i in range(int(words[first - 1]))]
    low, high = (number(words[words.index(key) + 1]) for key in ("minMass", "maxMass"))
    return tof.calibration(delay, step, c0, c1, c2, c3, shift, low, high, polynomial)
