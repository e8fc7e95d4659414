"""Conservative and fully Bayesian kriging."""
