"""rapifleX, flex and solariX datasets, and flexImaging's sequence files."""

import sqlite3
from contextlib import closing

import numpy as np

DELAY, DW, ML1, ML2, ML3 = 20000.5, 2.0, 5e5, 250.0, -0.02


def rapiflex(folder, spots, name="run", on_grid=True, skip=0, points=None, encoding="cp1252"):
    """`spots` holds (x, y, region, intensities) in the order measured. `skip` leaves room for that many spectra
    after the first, as a hole in the file."""
    folder.mkdir(parents=True, exist_ok=True)
    x, y = np.array([spot[:2] for spot in spots]).T
    width, height, points = np.ptp(x) + 1, np.ptp(y) + 1, points or len(spots[0][3])
    table = np.zeros(width * height if on_grid else len(spots), "<u4")
    with open(folder / f"{name}.dat", "wb") as file:
        for number, (*_, values) in enumerate(spots):
            offset = 48 + table.nbytes + 4 * points * (number + (skip if number else 0))
            table[(y[number] - y.min()) * width + x[number] - x.min() if on_grid else number] = offset % 2**32
            file.seek(offset)
            file.write(np.asarray(values, "<f4").tobytes())
        file.seek(0)
        file.write(np.array([48, 256, x.min(), y.min(), width, height, points, 0, 0, 0, 0, 0], "<u4").tobytes())
        file.write(table.tobytes())
    info = f"FlexImaging Info File\nName of Sample: Gehirn Ä\nMass Start: 100,5\nMass End: 600\nDataPoints: {points}\n"
    (folder / f"{name}_info.txt").write_text(info + "Raster: 20,20\nMethod: D:\\m.par\n", encoding, newline="\r\n")
    log = ["#Timestamp Pos X Y Z", "2023-03-03 15:49:59.100 __ 0 0 0"]
    log += [f"2023-03-03 15:50:00.000 R{r:02}X{x}Y{y} {20 * x},0 {-20 * y},0 0" for x, y, r, _ in spots]
    (folder / f"{name}_poslog.txt").write_text("\n".join(log) + "\n", encoding, newline="\r\n")
    return folder / f"{name}.dat"


def flex_mz(points, ml2=ML2):
    """By the quadratic formula, which msifs has in another form."""
    b, c = np.sqrt(1e12 / ML1), ml2 - (DELAY + DW * np.arange(points))
    return ((-b + np.sqrt(b * b - 4 * ML3 * c)) / (2 * ML3)) ** 2


def flex(run, spot, intensity, repeat=1, mode="1SRef", big_endian=False, **keys):
    folder = run / f"0_{spot}" / str(repeat) / mode
    folder.mkdir(parents=True)
    np.asarray(intensity, ">i4" if big_endian else "<i4").tofile(folder / "fid")
    keys = {
        "TD": len(intensity), "BYTORDA": int(big_endian), "DELAY": DELAY, "DW": DW, "ML1": ML1, "ML2": ML2, "ML3": ML3,
        "POLARI": 1, "SPOTNO": f"<{spot}>", "NoSHOTS": 500, "InstrID": "<Gerät 1>", **keys,
    }  # fmt: skip
    (folder / "acqu").write_text(
        "".join(f"##${key}= {value}\n" for key, value in keys.items()), "latin-1", newline="\r\n"
    )
    return folder


def solarix(folder, spectra):
    folder.mkdir(parents=True)
    with closing(sqlite3.connect(folder / "peaks.sqlite")) as db, db:
        columns = "XIndexPos, YIndexPos, RegionNumber, NumPeaks, PeakMzValues BLOB, PeakIntensityValues BLOB"
        db.execute(f"CREATE TABLE Spectra (Id INTEGER PRIMARY KEY, {columns})")
        for each in spectra:
            blobs = each.mz.astype("<f8").tobytes(), each.intensity.astype("<f4").tobytes()
            db.execute("INSERT INTO Spectra VALUES (NULL, ?, ?, 0, ?, ?, ?)", (each.x, each.y, len(each.mz), *blobs))
    return folder


class Sequence:
    """A slide whose photo has 10 pixels per raster step of 20 µm, and is turned by 2 degrees."""

    def __init__(self, first=(100, 200)):
        self.first = np.array(first)
        angle = np.radians(2)
        self.turn = 10 * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])

    def to_photo(self, x, y):
        return self.turn @ ([x, y] - self.first) + [40, 30]

    def write(self, path, areas, photo="slide.png", encoding="cp1252"):
        """`areas` maps a name to the raster's (left, top, right, bottom), all included."""

        def point(x, y):
            return ",".join(str(round(value, 3)) for value in self.to_photo(x, y))

        text = f"<ImagingSequence><ImageFile>{photo}</ImageFile>\n"
        for x, y in self.first + [[0, 0], [15, 1], [2, 9]]:
            text += f"<TeachPoint>{point(x, y)};{20 * x - 7000},{3000 - 20 * y}</TeachPoint>\n"
        text += f"<ReferencePoint>{point(*self.first)}</ReferencePoint>\n"
        for name, box in areas.items():
            left, top, right, bottom = np.add(box, [-0.4, -0.4, 0.4, 0.4])
            corners = (left, top), (right, top), (right, bottom), (left, bottom)
            points = "".join(f"<Point>{point(*corner)}</Point>" for corner in corners)
            text += f'<Area Type="3" Name="{name}"><Raster>20,20</Raster>{points}</Area>\n'
        path.write_text(text + "</ImagingSequence>\n", encoding, newline="\r\n")
