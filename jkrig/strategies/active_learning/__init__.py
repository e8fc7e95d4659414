"""A failure probability by active learning."""
