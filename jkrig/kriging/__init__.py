"""This package is kriging in pure JAX: kernels, trends, likelihood, fitting and prediction."""
