"""Peaks that hold a lighter ion's isotope too, as a lipid's does that of its neighbour with one more double bond."""

from typing import NamedTuple

import numpy as np

from msifs.names.candidates import Calibration
from msifs.names.isotopes import CARBON

_SECOND_PER_DA, _OXYGEN = 5.9e-4, 0.016  # a lipid's heights over its first peak
_POTASSIUM = 1.9981, 0.072  # how far, and how high
_MERGED_PPM, _PULLING_PPM, _MOST_FOREIGN = 30, 14, 0.4
_APART = 0.4  # of its height, where it has a peak of its own


class OwnPart(NamedTuple):
    """Of each peak, what is left without such isotopes, whose heights are only roughly known."""

    mz: np.ndarray
    doubt: np.ndarray  # ppm to either side
    least: np.ndarray  # as a share of the peak


def own_parts(mz: np.ndarray, means: np.ndarray, is_first: np.ndarray) -> OwnPart:
    """Such an isotope is taken to lie in the nearest first peak, or to pull on it if it has a peak of its own."""
    firsts, found = np.flatnonzero(is_first), []
    second = _SECOND_PER_DA * mz[firsts]
    for merged, apart, potassium in (0.25, 0.0, 0.0), (1.15, _APART, _POTASSIUM[1]):
        foreign, moment = np.zeros(len(mz)), np.zeros(len(mz))
        for shift, height in (CARBON, second), (2 * CARBON, second**2 / 2 + _OXYGEN), (_POTASSIUM[0], potassium):
            places, within = mz[firsts] + shift, Calibration(0, _MERGED_PPM)
            near = within.nearest(mz[firsts], places)
            hosts, is_apart = firsts[near], firsts[near] != within.nearest(mz, places)
            is_close = np.abs(mz[hosts] / places - 1) < 1e-6 * _PULLING_PPM
            amounts = np.where(is_apart, apart * is_close, merged) * height * means[firsts] * (near >= 0)
            np.add.at(foreign, hosts, amounts)
            np.add.at(moment, hosts, amounts * (places - mz[hosts]))
        share = np.minimum(foreign / np.maximum(means, 1e-300), _MOST_FOREIGN)
        found.append(mz - moment / np.maximum(foreign, 1e-300) * share / (1 - share))
    return OwnPart(np.mean(found, axis=0), np.ptp(found, axis=0) / mz * 5e5, 1 - share)
