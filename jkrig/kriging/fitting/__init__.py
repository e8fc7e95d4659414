"""The search for hyperparameters and trends."""
