"""This package is the `jkrig` command."""
