"""timsTOF folders, TSF and TDF, and the plain formulas that say what they hold."""

import sqlite3
import struct
from contextlib import closing

import numpy as np
import zstandard

DELAY, TIMEBASE, C0, C1, C2, C4, DC1, T1 = 40000.0, 0.2, 320.0, 155000.0, 0.001, -0.02, 20.0, 25.0
SAMPLES = 243_000  # m/z 244 to 1208
SCANS = 60
TIMS = (1, SCANS - 1, 210.0, 75.0, 3.0, 1, 0.0076, 132.5, 13.0, 2046.0)

SCHEMA = """
CREATE TABLE GlobalMetadata (Key TEXT PRIMARY KEY, Value TEXT);
CREATE TABLE MzCalibration (Id INTEGER PRIMARY KEY, ModelType INTEGER, DigitizerTimebase REAL, DigitizerDelay REAL,
    T1 REAL, T2 REAL, dC1 REAL, dC2 REAL, C0, C1, C2, C3, C4);
CREATE TABLE TimsCalibration (Id INTEGER PRIMARY KEY, ModelType INTEGER, C0, C1, C2, C3, C4, C5, C6, C7, C8, C9);
CREATE TABLE Frames (Id INTEGER PRIMARY KEY, Time REAL, Polarity CHAR(1), ScanMode INTEGER, MsMsType INTEGER,
    TimsId INTEGER, MaxIntensity INTEGER, SummedIntensities INTEGER, NumPeaks INTEGER, MzCalibration INTEGER,
    T1 REAL, T2 REAL, PropertyGroup INTEGER, NumScans INTEGER, TimsCalibration INTEGER, AccumulationTime REAL,
    RampTime REAL);
CREATE TABLE FrameMsMsInfo (Frame INTEGER PRIMARY KEY, Parent INTEGER, TriggerMass REAL, IsolationWidth REAL,
    PrecursorCharge INTEGER, CollisionEnergy REAL);
CREATE TABLE PasefFrameMsMsInfo (Frame INTEGER, ScanNumBegin INTEGER, ScanNumEnd INTEGER, IsolationMz REAL,
    IsolationWidth REAL, CollisionEnergy REAL, Precursor INTEGER);
CREATE TABLE MaldiFrameInfo (Frame INTEGER PRIMARY KEY, Chip INTEGER, SpotName TEXT, RegionNumber INTEGER,
    XIndexPos INTEGER, YIndexPos INTEGER, LaserPower REAL, NumLaserShots INTEGER, LaserRepRate REAL,
    MotorPositionX REAL, MotorPositionY REAL, MotorPositionZ REAL, LaserInfo INTEGER);
CREATE TABLE MaldiFrameLaserInfo (Id INTEGER PRIMARY KEY, LaserApplicationName TEXT, LaserParameterName TEXT,
    LaserBoost REAL, LaserFocus REAL, BeamScan INTEGER, BeamScanSizeX REAL, BeamScanSizeY REAL,
    WalkOnSpotMode INTEGER, WalkOnSpotShots INTEGER, SpotSize REAL);
"""


def index_to_mz(index, c0=C0, c1=C1, c2=C2, c3=0.0, c4=C4):
    """Solve the flight-time equation by iteration, which is not how msifs does it."""
    d = DELAY + TIMEBASE * np.asarray(index, float) - c0
    b = 1e6 / np.sqrt(c1)
    u = d / b
    for _ in range(12):
        u = d / (b + c2 * u + c3 * u * u)
    return u * u - c4


def mz_to_index(mz):
    u = np.sqrt(mz + C4)
    return (C0 + 1e6 / np.sqrt(C1) * u + C2 * u * u - DELAY) / TIMEBASE


def scan_to_mobility(scan, c=TIMS):
    v = np.abs(c[2] + (c[3] - c[2]) * (np.asarray(scan, float) - c[0] - c[4]) / c[1])
    return v / (c[7] + c[6] * v)


def shuffled(words):
    return np.asarray(words, "<u4").view("u1").reshape(-1, 4).T.tobytes()


def sql(database, script):
    with closing(sqlite3.connect(database)) as db:
        db.executescript(script)


class Run:
    """Add frames inside a `with` block; `folder` is then a complete run."""

    def __init__(self, folder, kind, pitch=20.0, **metadata):
        folder.mkdir(parents=True)
        self.folder, self.kind, self.pitch = folder, kind, pitch
        self.database = folder / f"analysis.{kind}"
        self.binary = (folder / f"analysis.{kind}_bin").open("wb")
        self.binary.write(bytes(64))
        self.frames, self.spots, self.pasef, self.msms = [], [], [], []
        self.compress = zstandard.ZstdCompressor(level=1).compress
        self.metadata = {
            "SchemaType": kind.upper(), "SchemaVersionMajor": 3, "SchemaVersionMinor": 4, "ClosedProperly": 1,
            "TimsCompressionType": 3 if kind == "tsf" else 2, "DigitizerNumSamples": SAMPLES,
            "MzAcqRangeLower": 250.0, "MzAcqRangeUpper": 1200.0, "InstrumentName": "timsTOF fleX",
            "InstrumentVendor": "Bruker", "AcquisitionSoftware": "timsTOF", "MaldiApplicationType": "Imaging",
            "HasLineSpectra": 1, "HasProfileSpectra": 0, "HasLineSpectraPeakWidth": 0,
            "PeakListIndexScaleFactor": 1, **metadata,
        }  # fmt: skip

    def __enter__(self):
        return self

    def _add(self, block, intensity, x, y, region=0, name=None, msms=0, accumulation=100.0):
        frame = len(self.frames) + 1
        self.frames.append((
            frame, frame * 0.1, "+", 20, msms, self.binary.tell(), int(np.max(intensity, initial=0)),
            int(np.sum(intensity, dtype=float)), len(intensity), 1, T1, T1, 1, SCANS, 1, accumulation, 100.0,
        ))  # fmt: skip
        self.binary.write(block)
        if x is not None:
            name = name or f"R{region:02}X{x:03}Y{y:03}"
            self.spots.append((frame, 0, name, region, x, y, 50.0, 10, 1e3, x * self.pitch, -y * self.pitch, 0.0, 1))
        return frame

    def add_tsf(self, x, y, index, intensity, profile=None, precursor=None, **frame):
        line = np.asarray(index, "<f8").tobytes() + np.asarray(intensity, "<f4").tobytes()
        if self.metadata["HasLineSpectraPeakWidth"]:
            line += np.full(len(index), 3.0, "<f4").tobytes()
        line = self.compress(line) if len(index) else b""
        rest = b"" if profile is None else self.compress(shuffled(profile))
        block = struct.pack("<II", 8 + len(line) + len(rest), len(line)) + line + rest
        number = self._add(block, intensity, x, y, msms=2 if precursor else 0, **frame)
        if precursor:
            self.msms.append((number, None, precursor, 2.0, 1, 30.0))

    def add_tdf(self, x, y, scan, index, intensity, windows=(), **frame):
        """Points are in (scan, index) order. `windows` holds (first scan, end scan, m/z, width)."""
        scan, index = np.asarray(scan, int), np.asarray(index, int)
        if self.metadata["TimsCompressionType"] == 1:
            payload = _type_1(scan, index, np.asarray(intensity, int))
        else:
            first = np.diff(scan, prepend=-1) != 0
            delta = np.where(first, index + 1, np.diff(index, prepend=0))
            counts = 2 * np.bincount(scan, minlength=SCANS)[:-1]
            payload = self.compress(shuffled(np.r_[SCANS, counts, np.c_[delta, intensity].ravel()]))
        block = struct.pack("<II", 8 + len(payload), SCANS) + payload
        number = self._add(block, intensity, x, y, msms=8 if windows else 0, **frame)
        self.pasef += [(number, *window, 30.0, None) for window in windows]

    def __exit__(self, *_):
        self.binary.close()
        if self.spots:
            for axis, column in (("X", 4), ("Y", 5)):
                self.metadata.setdefault(f"ImagingAreaMin{axis}IndexPos", min(s[column] for s in self.spots))
                self.metadata.setdefault(f"ImagingAreaMax{axis}IndexPos", max(s[column] for s in self.spots))
        tables = {
            "GlobalMetadata": [(key, str(value)) for key, value in self.metadata.items()],
            "MzCalibration": [(1, 1, TIMEBASE, DELAY, T1, T1, DC1, 0.0, C0, C1, C2, 0.0, C4)],
            "TimsCalibration": [(1, 2, *TIMS)],
            "Frames": self.frames,
            "FrameMsMsInfo": self.msms,
            "PasefFrameMsMsInfo": self.pasef,
            "MaldiFrameInfo": self.spots,
            # The beam is smaller than the raster, as it is in real runs.
            "MaldiFrameLaserInfo": [(1, "Custom", "Single", 0.0, 88.0, 0, 14.0, 14.0, 0, 200, self.pitch)],
        }
        with closing(sqlite3.connect(self.database)) as db, db:
            db.executescript(SCHEMA)
            for table, rows in tables.items():
                if rows:
                    db.executemany(f"INSERT INTO {table} VALUES ({','.join('?' * len(rows[0]))})", rows)


def _type_1(scan, index, intensity):
    streams = []
    for s in range(SCANS):
        values, cursor = [], 0
        for i, value in zip(index[scan == s], intensity[scan == s], strict=True):
            values += [cursor - i, value] if i > cursor else [value]
            cursor = i + 1
        raw = np.array(values, "<i4").tobytes()
        runs = [raw[i : i + 32] for i in range(0, len(raw), 32)]
        streams.append(b"".join(bytes([len(run) - 1]) + run for run in runs))
    offsets = 8 + 4 * (SCANS + 1) + np.cumsum([0] + [len(stream) for stream in streams])
    return offsets.astype("<u4").tobytes() + b"".join(streams)


def write_recalibration(folder, states, model=1, per_frame=1):
    """`states` maps a state's id to {frame: C0}. Each state also moves the mobility calibration."""
    script = """
    CREATE TABLE CalibrationState (Id, Key, DateTime, Source, HasFrameCalibrators);
    CREATE TABLE DigitizerConstants (CalibrationState, DigitizerTimebase, DigitizerDelay);
    CREATE TABLE FrameMzCalibrationMapping (CalibrationState, FrameId, FrameMzCalibrationId);
    CREATE TABLE FrameMzCalibration (CalibrationState, Id, ModelType, C0, C1, C2, C3, C4);
    CREATE TABLE TimsCalibrationMapping (CalibrationState, FrameId, TimsCalibrationId);
    CREATE TABLE TimsCalibration (CalibrationState, Id, ModelType, C0, C1, C2, C3, C4, C5, C6, C7, C8, C9);
    """
    for state, frames in states.items():
        script += f"""
        INSERT INTO CalibrationState VALUES ({state}, 'k', '2024-01-0{state}T10:00:00', 'lock mass', {per_frame});
        INSERT INTO DigitizerConstants VALUES ({state}, {TIMEBASE}, {DELAY});
        INSERT INTO TimsCalibration VALUES {(state, 1, 2, *recalibrated_tims(state))};"""
        for frame, c0 in frames.items():
            script += f"""
            INSERT INTO FrameMzCalibrationMapping VALUES ({state}, {frame}, {frame});
            INSERT INTO FrameMzCalibration VALUES ({state}, {frame}, {model}, {c0}, {C1}, {C2}, 0, {C4});
            INSERT INTO TimsCalibrationMapping VALUES ({state}, {frame}, 1);"""
    sql(folder / "calibration.sqlite", script)


def recalibrated_tims(state):
    return (*TIMS[:7], TIMS[7] + state, *TIMS[8:])
