"""What the terms of the PSI-MS and imaging ontologies mean for a spectrum's numbers. Checked against PSI-MS 4.1.258."""

from enum import IntEnum


def _ms(*numbers: int) -> list[str]:
    return [f"MS:{1_000_000 + number}" for number in numbers]


FLOAT32, FLOAT64 = "MS:1000521", "MS:1000523"
TYPES = {
    FLOAT32: "<f4", FLOAT64: "<f8", "MS:1000520": "<f2", "MS:1000519": "<i4", "MS:1000522": "<i8",
    "IMS:1100000": "<i1", "IMS:1100001": "<i2", "IMS:1000141": "<i4", "IMS:1000142": "<i8",
}  # fmt: skip
DTYPES = list(dict.fromkeys(TYPES.values()))  # an array's "types" field has one bit for each


class Packing(IntEnum):
    """An array's "compression" field."""

    PLAIN = 0
    ZLIB = 1
    ZSTD = 2
    SHUFFLED_ZSTD = 3
    XZ = 4
    REFUSED = 5


PACKINGS = {
    "MS:1000576": Packing.PLAIN, "MS:1000574": Packing.ZLIB, "MS:1003088": Packing.ZLIB, "MS:1003780": Packing.ZSTD,
    "IMS:1005003": Packing.ZSTD, "MS:1003781": Packing.SHUFFLED_ZSTD, "IMS:1005001": Packing.XZ,
}  # fmt: skip
REFUSED_PACKINGS = {
    **dict.fromkeys(_ms(2312, 2313, 2314, 2746, 2747, 2748, 3783, 3784, 3785), "MS-Numpress"),
    **dict.fromkeys(_ms(3089, 3090), "predictive coding"),
    **dict.fromkeys(_ms(3822, 3824, 3825, 3826), "coordinate grid encoding"),
    "MS:1003782": "dictionary-encoded zstd compression",
    "MS:1001479": "null-terminated ASCII string",
    "IMS:1005002": "lz4 compression",
}

# Which of linear, pic and slof, from 1, and whether zlib follows. Only mzML may have them.
NUMPRESS = {key: (at % 3 + 1, at > 2) for at, key in enumerate(_ms(2312, 2313, 2314, 2746, 2747, 2748))}

ARRAY_VALUES = {"IMS:1000102": "offset", "IMS:1000103": "length", "IMS:1000104": "bytes"}
ARRAY_KINDS = {"MS:1000514": "mz", "MS:1000515": "intensity", **dict.fromkeys(_ms(3006, 3008, 3155), "mobility")}
ANY_MOBILITY = set(_ms(2893, 2816, 3007, 3154))  # 1/K0 or a drift time, as the unit says
INVERSE_MOBILITY_UNIT = "MS:1002814"
TIME_UNITS = {"UO:0000010", "UO:0000028", "UO:0000029", "UO:0000031", "UO:0000150"}
RELATIVE_UNITS = set(_ms(132, 905))  # percent of the base peak
HARMLESS_ON_ARRAYS = {"IMS:1000101", *_ms(40, 43, 131, 814, 127, 128, 518, 572, 513)}

_TOTAL = "MS:1000285"
VALUES = {
    "IMS:1000050": "x", "IMS:1000051": "y", "IMS:1000052": "z", "IMS:1000055": "tile x", "IMS:1000056": "tile y",
    "IMS:1000057": "tile z", "3DPositionX": "place x", "3DPositionY": "place y", "3DPositionZ": "depth",
    "MS:1000511": "level", "MS:1000528": "lowest", "MS:1000527": "highest", "MS:1000501": "scan low",
    "MS:1000500": "scan high", "MS:1000744": "precursor", "MS:1002234": "precursor", "MS:1000827": "target",
    "MS:1000828": "below", "MS:1000829": "above", "MS:1000794": "isolation low", "MS:1000793": "isolation high",
    "MS:1000041": "charge", "MS:1002815": "inverse mobility", "MS:1000016": "seconds", _TOTAL: "total",
}  # fmt: skip
OF_PRECURSOR = "precursor", "target", "below", "above", "isolation low", "isolation high"
MINUTES = {"UO:0000031", "MS:1000038"}
FLAGS = {
    "MS:1000127": ("profile", 0), "MS:1000128": ("profile", 1), "MS:1000129": ("polarity", -1),
    "MS:1000130": ("polarity", 1), "MS:1000579": ("msn", 0), "MS:1000580": ("msn", 1), "MS:1000583": ("srm", 1),
    **dict.fromkeys(_ms(620, 804, 805, 806, 928), ("foreign", 1)),  # spectra of light, and of a calibrant
}  # fmt: skip
BY_PRECURSOR = set(_ms(325, 326, 341))  # neutral gain, neutral loss and precursor ion scans
# A stray character in the value of one of these is damage, and not free text. A total may just be missing.
NUMERIC = {*VALUES, *ARRAY_VALUES, *(f"IMS:10000{number}" for number in (42, 43, 44, 45, 46, 47, 53, 54))} - {_TOTAL}

# Writers are known to give these names the wrong accession.
NAME_WINS = {
    (FLOAT64, "32-bit float"): FLOAT32,
    (FLOAT32, "64-bit float"): FLOAT64,
    ("MS:1000128", "positive scan"): "MS:1000130",
}
UNDECIDED = {("MS:1000127", "profile spectrum"), ("MS:1000128", "centroid spectrum")}
