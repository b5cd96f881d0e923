"""What people use: the command line, the demo and the napari plugin."""
