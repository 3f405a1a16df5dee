"""Real example data."""
