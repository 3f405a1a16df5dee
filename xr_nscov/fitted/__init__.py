"""A fitted model with its labels: stations, times and CRS."""
