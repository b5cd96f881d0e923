"""imzML: `parser` and `fastpath` turn the XML into a table, `header` and `arrays` judge it, `reader` reads the .ibd."""
