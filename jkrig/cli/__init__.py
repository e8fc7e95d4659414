"""The `jkrig` command."""
