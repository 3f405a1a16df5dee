"""Where things are: map projections, grids, rasters, polygons and their discretisation."""
