"""A path is a draw of the prior, less its own kriging error (Matheron's rule)."""
