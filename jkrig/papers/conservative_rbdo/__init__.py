"""This package is the reliability-based design on conservative surrogates of Zhao et al. (2011)."""
