"""Lays an image of a section on its ion images. docs/places.md has the method."""
