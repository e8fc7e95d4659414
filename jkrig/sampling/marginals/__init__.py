"""Maps between a standard normal and any distribution, accurate in both tails."""
