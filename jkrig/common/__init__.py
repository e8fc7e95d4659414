"""How public objects hold their inner ones, show themselves and name mistakes."""
