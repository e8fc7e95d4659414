"""This package turns simulations into a model of the responses."""
