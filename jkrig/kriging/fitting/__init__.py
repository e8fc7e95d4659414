"""This package searches for hyperparameters and trends."""
