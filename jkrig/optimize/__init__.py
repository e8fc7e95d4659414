"""This package searches for the best design on estimates, within a trust region."""
