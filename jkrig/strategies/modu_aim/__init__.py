"""Pareto fronts under uncertainty (Zhang and Taflanidis)."""
