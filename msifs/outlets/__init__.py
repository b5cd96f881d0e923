"""The ways out for a tree: a FUSE mount, a zarr Store, SpatialData in memory, and a copy on disk."""
