"""The one stepper, executors, commands and results."""
