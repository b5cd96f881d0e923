"""Any dataset as an imzML pair, made on read. docs/export.md describes it."""
