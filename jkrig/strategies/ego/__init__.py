"""Efficient global optimisation."""
