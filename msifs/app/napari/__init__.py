"""The napari plugin: a reader, and a dock widget that links spectra and ion images."""
