"""Prediction from a fitted model, on plain arrays."""
