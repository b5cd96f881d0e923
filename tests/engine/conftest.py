import pytest

from msifs.base import read_speed
from msifs.engine.index import cells, segments
from msifs.engine.reading import router, source


@pytest.fixture
def large(monkeypatch):
    """Small files behave as large ones do: many blocks and segments, and too many points to keep."""
    monkeypatch.setattr(source, "BLOCK_POINTS", 100)
    monkeypatch.setattr(source, "_SAMPLE_SPECTRA", 4)
    monkeypatch.setattr(source, "_MEMORY_SHARE", 0)
    monkeypatch.setattr(segments, "_SEGMENT_BLOCKS", 2)
    monkeypatch.setattr(segments, "BLOCK_POINTS", 100)
    monkeypatch.setattr(cells, "CELLS", 64)
    monkeypatch.setattr(router, "_BAND_BYTES", 0)
    monkeypatch.setattr(source, "CHEAP_VALUES", 100)
    monkeypatch.setattr("msifs.engine.binned.CHEAP_VALUES", 100)
    monkeypatch.setattr(read_speed, "measure", lambda _: read_speed.IN_MEMORY)


@pytest.fixture
def slow(large, monkeypatch):
    monkeypatch.setattr(read_speed, "measure", lambda _: read_speed.Speed(1e8, 1e-2))
    monkeypatch.setattr(read_speed, "UNKNOWN", read_speed.Speed(1e8, 1e-2))
    monkeypatch.setattr(read_speed, "is_cached", lambda _: False)
