"""Covariance functions on the plane."""
