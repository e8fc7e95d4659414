"""`minimize` asks for the best design."""
