"""Labelled results at points, over polygons and on rasters."""
