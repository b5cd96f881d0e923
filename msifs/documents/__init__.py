"""What users bring beside the spectra: target lists, regions, and a slide with its photographs."""
