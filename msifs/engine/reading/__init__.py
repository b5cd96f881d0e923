"""From the source to blocks of points, by the cheapest route: the index, memory, slices or the pass."""
