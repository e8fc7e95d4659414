"""This module has the kernels, and the base class for your own."""

from jkrig.kriging.kernels import (
    Additive,
    Blend,
    Gaussian,
    Kernel,
    LearnedMetric,
    Matern32,
    Matern52,
    PowerExponential,
)

__all__ = [
    "Additive",
    "Blend",
    "Gaussian",
    "Kernel",
    "LearnedMetric",
    "Matern32",
    "Matern52",
    "PowerExponential",
]
