"""The one learning loop fits a surrogate, assesses it, checks it, stops, or chooses runs."""
