"""Fitting the model that all methods share."""
