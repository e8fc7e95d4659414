"""This package handles precision, compilation, tiling and triangular algebra, but no statistics."""
