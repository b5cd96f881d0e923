"""Regions as other programs save them. Each kind of file becomes a `Place`."""
