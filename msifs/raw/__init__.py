"""What the instrument recorded, not summed into pixels: detector events and MS/MS spectra."""
