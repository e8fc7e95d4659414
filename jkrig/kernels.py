"""This module has the kernels, and the base classes for your own."""

from jkrig.kriging.kernel_algebra import Covariance, Kernel
from jkrig.kriging.kernels import (
    Additive,
    Blend,
    Gaussian,
    LearnedMetric,
    Linear,
    Matern32,
    Matern52,
    Periodic,
    PowerExponential,
    RationalQuadratic,
)

__all__ = [
    "Additive",
    "Blend",
    "Covariance",
    "Gaussian",
    "Kernel",
    "LearnedMetric",
    "Linear",
    "Matern32",
    "Matern52",
    "Periodic",
    "PowerExponential",
    "RationalQuadratic",
]
