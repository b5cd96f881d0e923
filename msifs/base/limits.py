"""Sizes past which input is refused before anything is allocated for it. docs/filesystem.md lists them."""

BINS = 5_000_000
AUTOMATIC_BINS = 500_000
POINTS_PER_SPECTRUM = 20_000_000
GRID_CELLS = 500_000_000
COORDINATE = 100_000_000
MOBILITY_SCANS = 65_535
CHANNELS = 10_000  # peaks or targets
XML_DEPTH = 64
XML_HEADER_ITEMS = 1_000_000
TEXT_FILE_BYTES = 1 << 30
PHOTO_PIXELS = 2_000_000_000
QUERY_NAME_LENGTH = 100

LIKELY_PIXEL_UM = 0.01, 10_000  # beyond these, a pixel size gets a warning
SMOOTHING, SNIP_WIDTH = 500, 10_000  # half-widths, in points
