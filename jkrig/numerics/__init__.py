"""Precision, compilation, tiles, padding and triangular algebra. No statistics."""
