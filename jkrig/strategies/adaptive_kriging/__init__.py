"""Adaptive kriging in a trust region (Taflanidis and Medina 2014)."""
