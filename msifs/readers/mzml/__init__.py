"""mzML: a folder of line scans, or one run. Its XML is that of imzML, with the arrays inside."""
