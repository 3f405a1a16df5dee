"""Projections, grids and polygons."""
