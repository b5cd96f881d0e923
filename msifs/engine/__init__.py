"""From a reader to sums of windows and bins, knowing nothing of what they are for. Rooms import only from here."""

from msifs.engine.front import Engine
from msifs.engine.reading.blocks import Block
from msifs.engine.reading.source import BLOCK_POINTS
from msifs.engine.reading.survey import Collector, RowCollector
from msifs.engine.sums import window_bounds

__all__ = ["BLOCK_POINTS", "Block", "Collector", "Engine", "RowCollector", "window_bounds"]
