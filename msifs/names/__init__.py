"""What a peak is: another's isotope, or an ion of a listed molecule. docs/names.md has the methods."""
