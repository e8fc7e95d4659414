"""`calibrate` asks what the uncertain inputs are, given measurements of the responses."""
