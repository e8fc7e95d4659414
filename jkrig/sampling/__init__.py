"""Designs of experiments, random inputs, densities and rare-event samplers."""
