"""The filter and smoother of a conditionally Gaussian model, without an ensemble."""
