"""Reliability-based design on conservative surrogates (Zhao et al. 2011)."""
