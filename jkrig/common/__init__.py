"""This package helps public objects to hold inner ones, display themselves and report mistakes."""
