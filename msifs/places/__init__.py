"""Where things are: coordinate systems, each pixel's attributes, and the pixels that a region means."""
