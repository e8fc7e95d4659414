"""A measure on a surrogate: its value, gradient, sampling error and model error."""
