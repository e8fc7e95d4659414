"""This package holds designs of experiments, random inputs, densities and rare-event samplers."""
