"""`failure_probability` asks how likely one design is to fail."""
