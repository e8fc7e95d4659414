"""Model files, the study store and tables."""
