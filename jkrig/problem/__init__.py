"""What the user states: the problem, its measures, and their estimator."""
