"""The default for design under uncertainty."""
