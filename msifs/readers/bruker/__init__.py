"""Bruker's formats, without Bruker's library. docs/format-notes.md has the layouts and formulas."""
