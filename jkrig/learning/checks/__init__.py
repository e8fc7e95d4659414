"""Simulations chosen to contradict the surrogate, before its answer is trusted."""
