"""This package reads uncertain inputs as users state them, into one map from standard normals."""
