"""This package maps between standard normals and several inputs that share one law."""
