"""This package holds what the user states: the simulator, its variables, and the task."""
