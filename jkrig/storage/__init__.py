"""This package reads and writes model files, stored studies and tables."""
