"""mzML as msconvert writes it, Waters DESI in reaction monitoring, and Analyze 7.5."""

import base64
import struct
import zlib

import numpy as np

from tests.writers.imzml import CENTROID, KINDS, TYPES, cv

NUMPRESS = {"linear": 2312, "pic": 2313, "slof": 2314}


def _array(kind, values, dtype, is_zipped, numpress):
    values = np.asarray(values, float)
    data = values.astype(dtype).tobytes()
    terms = cv("MS:1000574", "zlib compression") if is_zipped else cv("MS:1000576", "no compression")
    if numpress:
        import pynumpress

        fixed = [] if numpress == "pic" else [getattr(pynumpress, f"optimal_{numpress}_fixed_point")(values)]
        data = getattr(pynumpress, f"encode_{numpress}")(values, *fixed).tobytes()
        words = {"linear": "linear prediction", "pic": "positive integer", "slof": "short logged float"}[numpress]
        name = f"MS-Numpress {words} compression" + " followed by zlib compression" * is_zipped
        terms = cv(f"MS:100{NUMPRESS[numpress] + 434 * is_zipped}", name)
    text = base64.b64encode(zlib.compress(data) if is_zipped else data).decode()
    terms = cv(*TYPES[dtype]) + terms + cv(*KINDS[kind])
    return f'<binaryDataArray encodedLength="{len(text)}">{terms}\n<binary>{text}</binary></binaryDataArray>\n'


def mzml(path, scans, types=("<f8", "<f4"), is_zipped=True, numpress=(None, None), is_indexed=False, content=CENTROID):
    """A scan is (seconds, m/z, intensity), and perhaps its terms."""
    space = 'xmlns="http://psi.hupo.org/ms/mzml"'
    text = '<?xml version="1.0" encoding="utf-8"?>\n' + f"<indexedmzML {space}>\n" * is_indexed
    text += (
        f'<mzML {space} version="1.1.0"><fileDescription><fileContent>{content}</fileContent></fileDescription>\n'
        '<instrumentConfigurationList count="1"><instrumentConfiguration id="i"/></instrumentConfigurationList>\n'
        '<dataProcessingList count="1"><dataProcessing id="p"/></dataProcessingList>\n'
        '<run id="r" defaultInstrumentConfigurationRef="i">'
        f'<spectrumList count="{len(scans)}" defaultDataProcessingRef="p">\n'
    )
    offsets = ""
    for number, (seconds, mz, intensity, *terms) in enumerate(scans):
        offsets += f'<offset idRef="scan={number + 1}">{len(text)}</offset>'
        if len(mz):
            terms += cv("MS:1000528", "lowest observed m/z", mz[0]), cv("MS:1000527", "highest observed m/z", mz[-1])
        arrays = "".join(map(_array, KINDS, (mz, intensity), types, [is_zipped] * 2, numpress))
        time = cv("MS:1000016", "scan start time", seconds / 60, "UO:0000031")
        text += (
            f'<spectrum index="{number}" id="scan={number + 1}" defaultArrayLength="{len(mz)}">'
            f'{content}{"".join(terms)}<scanList count="1"><scan>{time}</scan></scanList>\n'
            f'<binaryDataArrayList count="2">{arrays}</binaryDataArrayList></spectrum>\n'
        )
    text += "</spectrumList></run></mzML>\n"
    if is_indexed:
        text += f'<indexList count="1"><index name="spectrum">{offsets}</index></indexList>\n'
        text += f"<indexListOffset>{text.index('<indexList')}</indexListOffset></indexedmzML>\n"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text.encode())
    return path


def waters(folder, cube, pairs, planned=None, kind=9):
    """`cube` is (y, x, transition) of whole numbers, in pixels of 50 µm."""
    (height, width, count), flat = cube.shape, cube.reshape(-1, cube.shape[2]).astype(np.uint32)
    folder.mkdir(parents=True)
    (folder / "_FUNC001.DAT").write_bytes((flat | 21 << 22).astype("<u4").tobytes())
    scans = (
        struct.pack("<IIff6x", 4 * count * at, count | 1 << 27, own.sum(), (at + 3 * (at // width)) / 100)
        for at, own in enumerate(flat)
    )
    (folder / "_FUNC001.IDX").write_bytes(b"".join(scans))
    masses = np.pad(np.transpose(pairs), [(0, 0), (0, 32 - count)]).astype("<f4")
    (folder / "_FUNCTNS.INF").write_bytes(struct.pack("<H158x", kind | 9 << 5) + masses.tobytes())
    stage = {
        "XLength": 0.05 * width + 0.01,
        "XStep": 0.05 / count,
        "YLength": 0.05 * (planned or height) + 0.02,
        "YStep": 0.05,
    }
    (folder / "_extern.inf").write_text(
        "".join(f"Desi{name}\t\t{each:.4f}\n" for name, each in stage.items()) + "Polarity\tES-\n"
    )
    return folder


def analyze(path, cube, mz, dtype="<i2"):
    header = bytearray(348)
    struct.pack_into(f"{dtype[0]}5h", header, 40, 4, len(mz), cube.shape[1], cube.shape[0], 1)
    struct.pack_into(f"{dtype[0]}h", header, 70, {"i2": 4, "i4": 8, "f4": 16}[dtype[1:]])
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(header)
    path.with_suffix(".t2m").write_bytes(mz.astype(f"{dtype[0]}f4").tobytes())
    path.with_suffix(".img").write_bytes(cube.astype(dtype).tobytes())
    return path
