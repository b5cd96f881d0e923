"""Pure functions on spectra: cleaning, the mass axis, binning, and the arithmetic of corrections."""
