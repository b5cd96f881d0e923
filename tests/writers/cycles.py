"""An LC run with PASEF."""

import numpy as np
import pandas as pd

from tests.writers import samples, timstof


def write(folder):
    """Four cycles of an MS1 frame and a frame with two windows, and all their events."""
    rows = []
    with timstof.Run(folder / "lc.d", "tdf") as written:
        for frame in range(1, 9):
            windows = [] if frame % 2 else [(0, 30, 400.0, 2.0), (30, 60, 600.0 + frame, 2.0)]
            written.add_tdf(None, None, *samples.events(frame), windows=windows)
            for scan, index, value in zip(*samples.events(frame), strict=True):
                centre = windows[int(scan >= 30)][2] if windows else np.nan
                mobility, mz = timstof.scan_to_mobility(scan), timstof.index_to_mz(index)
                rows.append((frame, scan, index, frame * 0.1, mobility, centre - 1, centre + 1, mz, float(value)))
    columns = ["frame", "scan", "tof_index", "time", "mobility", "isolation_low", "isolation_high", "mz", "intensity"]
    return written.folder, pd.DataFrame(rows, columns=columns)
