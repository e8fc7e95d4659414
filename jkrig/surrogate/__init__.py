"""From simulations to a model of the responses."""
