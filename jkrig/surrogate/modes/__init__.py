"""This package finds failure modes in a response that is the least or greatest of their margins."""
