"""Waters DESI in reaction monitoring: the raw folder, and the text export of HDI. See docs/format-notes.md."""
