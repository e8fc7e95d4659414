"""This package is kriging for many rows, each conditioned only on its nearest neighbours.

Neighbours are nearest in the kernel's own metric: the scaled Vecchia approximation of Katzfuss,
Guinness and Lawrence (2022).
"""
