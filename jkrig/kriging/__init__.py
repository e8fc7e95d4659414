"""Kriging in pure JAX: kernels, trends, likelihood, fitting and prediction."""
