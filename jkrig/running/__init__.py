"""This package runs studies: it has the stepper, the executors, commands and results."""
