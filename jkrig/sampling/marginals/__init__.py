"""This package maps between a standard normal and any distribution, accurately in both tails."""
