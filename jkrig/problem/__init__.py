"""What the user states: variables, measures and constraints."""
