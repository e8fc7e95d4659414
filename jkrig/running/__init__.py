"""The loop that all strategies share, and all that touches simulators and files."""
