"""`propagate` asks how the responses scatter at one design."""
