"""The published methods live here, each to be read beside its paper."""
