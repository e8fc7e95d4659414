"""The one loop, executors, commands and results."""
