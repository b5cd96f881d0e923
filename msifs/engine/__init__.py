"""Passes over a source, the index and the caches: from a reader to any value."""
