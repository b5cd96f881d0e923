"""Which of a source's spectra are served, and as which pixels."""
