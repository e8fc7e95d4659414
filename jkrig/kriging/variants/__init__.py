"""This package holds conservative and fully Bayesian kriging."""
