"""The kernels, and the base class for your own."""

from jkrig.kriging.kernels import (
    Blend,
    Gaussian,
    Kernel,
    LearnedMetric,
    Matern32,
    Matern52,
    PowerExponential,
)

__all__ = [
    "Blend",
    "Gaussian",
    "Kernel",
    "LearnedMetric",
    "Matern32",
    "Matern52",
    "PowerExponential",
]
