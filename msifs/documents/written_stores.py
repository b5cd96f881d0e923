"""What a mount or a materialized copy says of itself: the root's attribute `msifs`."""

import json
from pathlib import Path
from typing import Any


def report_of(path: Path) -> dict[str, Any] | None:
    """As `Dataset.metadata` has it. None if the folder is no store of ours."""
    try:
        report = dict(json.loads((path / "zarr.json").read_bytes())["attributes"]["msifs"])
        return dict(report.pop("metadata")) | report
    except (OSError, ValueError, KeyError, TypeError):
        return None
