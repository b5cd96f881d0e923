"""The mass axis and resampling: pure functions on arrays."""
