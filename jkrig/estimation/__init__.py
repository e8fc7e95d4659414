"""This package estimates a measure on a surrogate, with its gradient, sampling and model errors."""
