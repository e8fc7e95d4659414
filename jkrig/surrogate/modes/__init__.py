"""Failure modes hidden in one response, which is the least or the greatest of their margins."""
