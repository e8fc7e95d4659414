"""A study as one HTML file. The first report imports this, which brings in matplotlib."""
